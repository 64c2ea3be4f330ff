"""The exported page in Chromium, against the Python that its shader mirrors."""

import dataclasses
import functools
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest

from plnerf_jax import config, export, runs
from plnerf_jax.evaluation.metrics import psnr
from plnerf_jax.geometry.cameras import Lens
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import Model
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


@functools.cache
def made_up(kind):
    """A run with random parameters, so that every level, proposal and layer shows in its pictures."""
    space, bindings = SCENES[kind]
    settings = config.load("instant.gin", [*SMALL, *bindings])
    cameras, model = ring_of_cameras(), Model(settings.field, settings.renderer, space)
    if kind == "forward":
        cameras = [camera.moved(np.c_[np.eye(3), [*(camera.centre[:2] / 30), 2]]) for camera in cameras]

    model = model.limited_to(cameras)

    def random(path, shape):
        draw = np.random.default_rng(zlib.crc32(str(path).encode()))
        table = draw.choice([-2.1, -0.7, 0.7, 2.1], shape.shape)  # These lose nothing in 8 bits.
        return np.float32({"opened": 1, "cap": 1e4, "table": table}.get(path[-1].key, draw.normal(0, 0.3, shape.shape)))

    shapes = model.trial()[0] | jax.eval_shape(lambda: parameters.initial(settings.training, len(cameras)))
    return runs.Run(Path(kind), settings, cameras, model, jax.tree.map_with_path(random, shapes), None, 0, 0.0)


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

    def open_it(run, title=None):
        runs.export_page(run, tmp_path / "scene.html", title)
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
    ("kind", "rule", "sampler"),
    [
        ("unbounded", "constant", "precise"),
        ("bounded", "midpoint", "precise"),
        ("bounded", "linear", "surrogate"),
        ("bounded", "linear_emission", "precise"),
        ("bounded", "log_linear", "precise"),
    ],
)
def test_each_rule_and_sampler_is_mirrored(kind, rule, sampler, opened):
    run = made_up(kind).with_bindings([f"Renderer.sampler = @{sampler}"])
    wanted = run.with_bindings([f"Renderer.quadrature = @{rule}", "Renderer.num_fine = 2"]).render(run.cameras[2]).rgb
    page = opened(run)
    assert_alike(chromium.rendered(page, run.cameras[2], rule=rule, samples=4), wanted)
    assert psnr(chromium.rendered(page, run.cameras[2], samples=4), wanted) < 48  # So the rules can be told apart.


def test_what_the_shader_lacks_is_refused_with_the_remedy(trained):
    with pytest.raises(UserError, match="a NeRF .* python -m plnerf_jax.train --gin_configs=instant.gin --data_dir="):
        export.main([f"--run={trained.folder}"])
    with pytest.raises(UserError, match="--gin_bindings='Renderer.sampler = @surrogate'"):
        runs.web_page(made_up("bounded").with_bindings(["Renderer.sampler = @l0"]))
    with pytest.raises(UserError, match="End --out with .html"):
        runs.export_page(made_up("bounded"), "scene.ply")
