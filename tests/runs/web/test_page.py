"""The exported page in Chromium, against the Python that its shader mirrors."""

import dataclasses
import functools
import logging
import re
import tempfile
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest
from playwright.sync_api import Error

from plnerf_jax import config, export, runs
from plnerf_jax.evaluation.metrics import psnr
from plnerf_jax.geometry.cameras import Lens
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import Model
from plnerf_jax.runs.web import network, packing
from plnerf_jax.system.errors import UserError
from plnerf_jax.training.capture import parameters
from tests import chromium
from tests.helpers import ring_of_cameras

SMALL = ["FeatureGrid.levels = 3", "FeatureGrid.coarsest = 3", "FeatureGrid.resolution = 20", "FeatureGrid.width = 10"]
SMALL += ["FeatureGrid.table_bits = 11", "deferred.coarse_resolution = 5", "deferred.resolution = 9"]
SMALL += ["Renderer.num_coarse = 12", "deferred.num_between = 8", "Renderer.num_fine = 3"]
FORWARD = Space("forward", 1, 1000, centre=(0, 0, 2), ndc_zoom=(2.8, 3.7), ndc_reach=(1.5, 1.5), background=(0, 0, 0))
SCENES = {
    "bounded": (Space(isolated=True), []),
    "forward": (FORWARD, ["FeatureGrid.body_centred = False", "FeatureGrid.features = 6", "FeatureGrid.depth = 3"]),
    "unbounded": (Space("unbounded", 1, 200, knee=5), ["Training.fit_exposure = True", "FeatureGrid.view_octaves = 2"]),
}

BAKES = tempfile.TemporaryDirectory()


@functools.cache
def made_up(kind):
    """A baked run with random parameters, so that every level and layer shows in its pictures."""
    space, bindings = SCENES[kind]
    settings = config.load("instant.gin", [*SMALL, *bindings])
    cameras, model = ring_of_cameras(), Model(settings.field, settings.renderer, space)
    if kind == "forward":
        cameras = [camera.moved(np.c_[np.eye(3), [*(camera.centre[:2] / 30), 2]]) for camera in cameras]

    model = model.limited_to(cameras)

    def random(path, shape):
        draw = np.random.default_rng(zlib.crc32(str(path).encode()))
        table = draw.choice([-2.1, -0.7, 0.7, 2.1], shape.shape)
        return np.float32({"opened": 1, "cap": 1e4, "table": table}.get(path[-1].key, draw.normal(0, 0.3, shape.shape)))

    shapes = model.trial()[0] | jax.eval_shape(lambda: parameters.initial(settings.training, len(cameras)))
    params = jax.tree.map_with_path(random, shapes)
    return runs.Run(Path(BAKES.name, kind), settings, cameras, model, params, None, 0, 0.0).baked()


@pytest.fixture(scope="module")
def browser():
    with chromium.launched() as one:
        yield one


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a run's page from disk. A fault in its script, or a request for anything else, fails the test."""
    context, faults = browser.new_context(viewport={"width": 420, "height": 300}, offline=True, has_touch=True), []
    page = context.new_page()
    page.set_default_timeout(180_000)
    page.on("pageerror", faults.append)
    page.on("request", lambda request: request.url.endswith("scene.html") or faults.append(request.url))

    def open_it(run, **options):
        runs.export_page(run, tmp_path / "scene.html", **options)
        page.goto((tmp_path / "scene.html").as_uri())
        return page

    yield open_it
    context.close()
    assert faults == []


def assert_alike(found, expected):
    assert expected.std(axis=(0, 1)).mean() > 0.02 and psnr(found, expected) > 52


@pytest.mark.slow
@pytest.mark.parametrize("kind", SCENES)
def test_the_page_renders_as_python_does(kind, opened):
    page, run = opened(made_up(kind)), made_up(kind).roaming()
    between = run.cameras[1].moved(run.cameras[1].camera_to_world + np.outer([0.1, -0.2, -0.1], [0, 0, 0, 1]))
    small = between.moved(between.camera_to_world * [1, 1, 1, 1.2]).reduced(8)  # Its cones are past the limit.
    for camera in (run.cameras[0], between, between.reduced(2), small):  # The last two take several rays a pixel.
        assert_alike(chromium.rendered(page, camera), run.render(camera).rgb)
    if kind == "bounded":
        bent = dataclasses.replace(between, lens=Lens(k1=-0.3, p1=0.02, p2=-0.01, fisheye=1.0), skew=0.1)
        assert_alike(chromium.rendered(page, bent), run.render(bent).rgb)
        finer = made_up(kind).with_bindings(["Renderer.min_supersample = 2"])
        assert_alike(chromium.rendered(opened(finer), between), finer.roaming().render(between).rgb)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "rule", "sampler", "reweight"),
    [
        ("unbounded", "constant", "precise", True),
        ("bounded", "midpoint", "surrogate", False),
        ("bounded", "linear_emission", "precise", True),
        ("forward", "log_linear", "precise", False),
    ],
)
def test_each_setting_is_mirrored(kind, rule, sampler, reweight, opened):
    run, page = made_up(kind), opened(made_up(kind))
    bindings = [f"Renderer.quadrature = @{rule}", f"Renderer.sampler = @{sampler}", f"baked.reweight = {reweight}"]
    wanted = run.with_bindings([*bindings, "baked.step = 5", "baked.quantiles = 3"]).render(run.cameras[2]).rgb
    settings = {"rule": rule, "sampler": sampler, "reweight": reweight, "step": 5, "quantiles": 3}
    assert_alike(found := chromium.rendered(page, run.cameras[2], **settings), wanted)
    other = {
        "rule": "linear" if rule == "constant" else "constant",
        "reweight": not reweight,
        "step": 4,
        "quantiles": 4,
    }
    for name, value in (other | {"sampler": "precise" if sampler == "surrogate" else "surrogate"}).items():
        changed = chromium.rendered(page, run.cameras[2], **settings | {name: value})
        assert psnr(changed, wanted) < psnr(found, wanted) - 3, name
    with pytest.raises(Error, match="There is no setting samples"):
        chromium.rendered(page, run.cameras[2], samples=4)


@pytest.mark.slow
def test_a_page_fits_its_size_and_draws_what_is_left_of_the_run(opened, tmp_path, caplog):
    run, camera = made_up("unbounded"), made_up("unbounded").cameras[1]
    whole = len(runs.web_page(run).text) / 1e6
    with pytest.raises(UserError, match="does not fit into 0.01 MB") as refusal:
        runs.web_page(run, megabytes=0.01)
    least = float(re.search(r"--megabytes=([\d.]+) or more", str(refusal.value))[1])
    scores = []
    for megabytes in (least, (least + whole) / 2):
        with caplog.at_level(logging.INFO):
            page = opened(run, megabytes=megabytes, title="é" * 5000 * (megabytes > least))
        assert 0.85 * megabytes < (tmp_path / "scene.html").stat().st_size / 1e6 <= megabytes < whole
        assert f"to fit the page into {megabytes:g} MB" in caplog.text
        page.wait_for_selector("body[data-state=resting]")  # So it has passed its check against the reduced run.
        scores.append(psnr(chromium.rendered(page, camera), run.render(camera).rgb))
    assert scores[0] > 30 and scores[1] > scores[0] + 6


def test_rows_lose_bits_as_they_matter_less():
    values = np.random.default_rng(0).integers(-100, 101, (200_000, 4)).astype(np.int8)
    importance = np.repeat([1, 4.0**-2, 4.0**-4, 0], 50_000)
    rows = packing.Rows(values, importance)
    errors = ((rows.rounded(1 / 12)[1] - values.astype(float)) ** 2).reshape(4, -1).mean(axis=1)
    np.testing.assert_allclose(errors, [0, 4**2 / 12, 16**2 / 12, 100**2 / 3], rtol=0.2)
    assert rows.error(1 / 12) == pytest.approx(200_000 * errors @ importance[::50_000], rel=1e-3)
    np.testing.assert_array_equal(rows.rounded(0.0)[1], values)
    assert len(rows.blocks(1 / 12)[0]) * 0.8 == pytest.approx(200_000 * np.log2([201, 51, 13]).sum() / 8, rel=0.1)


@pytest.mark.slow
def test_units_that_never_fire_leave_the_shader(opened):
    run = made_up("forward")
    params = jax.tree.map(np.array, run.params)
    params["fine"]["hidden"]["bias"][1:4] = params["fine"]["trunk"]["layer_1"]["bias"][[0, 5]] = -100
    run = dataclasses.replace(run, params=params)
    whole, narrow = (network.source(run.model.field, one.params["fine"]) for one in (run, network.narrowed(run)))
    assert narrow.count("mat4") < 0.8 * whole.count("mat4")
    assert_alike(chromium.rendered(opened(run), run.cameras[0]), run.render(run.cameras[0]).rgb)


@pytest.mark.slow
def test_a_run_with_no_density_yet_shows_its_background(opened):
    run = made_up("bounded").unbaked
    params = jax.tree.map(np.array, run.params)
    params["fine"]["density"]["bias"][:] = -30
    page = opened(dataclasses.replace(run, params=params))
    page.wait_for_selector("body[data-state=resting]")
    assert (chromium.rendered(page, run.cameras[0]) == 1).all()


def refused_by_phones(shader):
    """Adreno keeps a struct's members in 16 bits. Mali refuses an array that is not declared with a precision."""
    code, types = re.sub("//.*", "", shader), r"(?:float|u?int|[iu]?vec\d|mat\d(?:x\d)?)"
    unqualified = rf"(?<!highp )\b{types} (?:\w+, )*\w+\["
    return re.findall(rf"\bstruct\b|\b{types}\s*\[|{unqualified}", code)


def test_what_phones_refuse_is_recognised():
    for line in ("struct Level {", "x = vec3[](a, b);", "float[2] x;", "float x, y[2];", "void f(out vec4 x[N]) {"):
        assert refused_by_phones(line)
    assert not refused_by_phones("uniform highp float x[2]; vec4 y = z[1]; // struct")


@pytest.mark.slow
def test_the_shader_has_nothing_that_phones_get_wrong(opened):
    page = opened(made_up("forward"))
    page.add_init_script("""{
        const { prototype } = WebGL2RenderingContext, plain = prototype.shaderSource;
        window.sources = [];
        prototype.shaderSource = function (shader, text) { sources.push(text); plain.call(this, shader, text); };
    }""")
    page.reload()
    page.wait_for_selector("body[data-state=resting]")
    sources = "\n".join(page.evaluate("sources"))
    assert "2654435761u" in sources and "mat4(" in sources and refused_by_phones(sources) == []


def test_another_model_is_refused_with_the_remedy_before_it_is_baked(trained):
    with pytest.raises(UserError, match="a NeRF .* python -m plnerf_jax.train --gin_configs=instant.gin --data_dir="):
        export.main([f"--run={trained.folder}", "--gin_bindings=baked.step = 2"])
    with pytest.raises(UserError, match="End --out with .html"):
        runs.export_page(trained, "scene.ply")
    for megabytes in (0, -1, np.nan):
        with pytest.raises(UserError, match="--megabytes is"):
            runs.web_page(trained, megabytes=megabytes)


@pytest.mark.slow
def test_a_sampler_that_the_shader_lacks_is_refused_with_the_remedy():
    with pytest.raises(UserError, match="--gin_bindings='Renderer.sampler = @precise'"):
        runs.web_page(made_up("bounded").with_bindings(["Renderer.sampler = @l0"]))
