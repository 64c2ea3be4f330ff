"""The code in the docs, run as it is written."""

import functools
import importlib
import inspect
import json
import re
import shlex
import shutil
import sys
import types
from pathlib import Path
from unittest import mock

import gin
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from docs.tools import hooks, reference
from plnerf_jax import config, diagnostics, pose, runs, sweep, sweeps, train
from plnerf_jax.config.registry import SECTIONS, registered, settings_of
from plnerf_jax.rendering import Model, Renderer
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.runs.scoring import lpips_weights
from plnerf_jax.scenes import builtin
from plnerf_jax.scenes.prepared import download
from plnerf_jax.sweeps import local
from plnerf_jax.sweeps.design import Sweep
from plnerf_jax.sweeps.estimate import Estimate
from plnerf_jax.system.errors import UserError
from plnerf_jax.training.trainer import initial_state
from plnerf_jax.viewer import Viewer
from tests.converting import checkpoints
from tests.helpers import AS_USERS, ROOT, TINY, Balls, command, make_rays, start, tiny_config
from tests.posing import phone

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_drop_in_renders_fog():
    def fog(points):
        return jnp.full(len(points), 0.5), jnp.zeros_like(points)

    names = {}
    exec(blocks("../README.md", "python")[0], names)
    render = jax.jit(jax.vmap(lambda key: names["render_ray"](fog, jnp.zeros(3), jnp.eye(3)[0], key)))
    np.testing.assert_allclose(render(jax.random.split(jax.random.key(0), 2)), np.exp(-2), atol=1e-5)


@pytest.fixture
def saved_examples(tmp_path, monkeypatch):
    for text in ((ROOT / "docs" / page).read_text() for page in ("extending.md", "recipes.md")):
        for name, content in re.findall(r"(?:as|in) `(\w+\.(?:py|gin))`.*?```\w+\n(.*?)```", text, re.DOTALL):
            (tmp_path / name).write_text(content)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])


@pytest.fixture
def recipe(saved_examples, scene_dir, monkeypatch):
    """A function that runs the commands of the recipe with this gin file as they are typed, but tiny."""
    monkeypatch.setattr(builtin, "folder", lambda name: scene_dir)

    def run(file, *bindings, steps=100):
        (script,) = (block for block in blocks("recipes.md", "sh") if f"--gin_configs={file}" in block)
        for _, first, *rest in map(shlex.split, script.splitlines()):
            if first != "-m":
                exec(rest[0] if first == "-c" else Path(first).read_text(), {})
                continue
            module, *flags = (word for word in rest if not word.startswith(("--steps", "--downscale")))
            if module.endswith("train"):
                flags += [f"--gin_configs={TINY}", f"--steps={steps}", *(f"--gin_bindings={one}" for one in bindings)]
            assert not importlib.import_module(module).main(flags)

    return run


@pytest.mark.slow
def test_the_recipe_of_appearance_codes_learns_each_photos_tint(recipe):
    larger = (
        "FeatureGrid.features = 4",
        "FeatureGrid.width = 32",
        "Renderer.num_fine = 12",
    )  # Or it misses more than tint.
    recipe("appearance.gin", *larger, "Training.learning_rate = 0.02", "Training.warmup_steps = 0", steps=300)
    coded = runs.Run.open("coded")
    seen = np.array([coded.render(coded.cameras[0], photo=i).rgb.mean(axis=(0, 1)) for i in range(12)])
    names = sorted(f"r_{i}.png" for i in range(12))
    gains = np.random.default_rng(0).uniform(0.6, 1.4, (12, 3))[[names.index(f"r_{i}.png") for i in range(12)]]
    assert np.corrcoef((seen - seen.mean(axis=0)).ravel(), (gains - gains.mean(axis=0)).ravel())[0, 1] > 0.6


@pytest.mark.slow
def test_the_recipe_of_a_semantic_head_labels_the_test_views(recipe, capsys):
    recipe("semantic.gin", "Training.learning_rate = 0.03", "Training.warmup_steps = 0", steps=300)
    everywhere, on_solids = map(float, re.search(r"Accuracy: (.*)%, and (.*)%", capsys.readouterr().out).groups())
    assert everywhere > 80 and on_solids > 65
    assert np.load("labelled/eval/test/000_r_0_extra_label.npy").shape == (24, 24, 5)


@pytest.mark.slow
def test_the_recipe_of_depth_smoothness_trains_on_three_views(recipe, scene_dir):
    Path("fern").symlink_to(scene_dir)
    recipe("smooth_depth.gin", steps=20)
    smooth, unsmooth = (read_metrics(Path(name)) for name in ("smooth", "unsmooth"))
    assert all(0 < row["loss/smooth_depth"] < 1 for row in smooth) and smooth[-1]["psnr"] != unsmooth[-1]["psnr"]
    assert len(runs.Run.open("smooth").cameras) == 3


@pytest.mark.slow
def test_the_recipe_of_the_orientation_loss_trains_and_penalises_only_back_faces(recipe):
    recipe("orientation.gin", steps=20)
    assert all(0 < row["loss/orientation"] < 0.1 for row in read_metrics(Path("oriented")))
    assert read_metrics(Path("oriented"))[-1]["psnr"] != read_metrics(Path("unoriented"))[-1]["psnr"]

    def penalty(params, peak):
        """Along a diameter of a soft ball. A thin one has half of its weight past the middle."""
        model, rays = (
            Model(Balls(peak=peak, edge=1.4), Renderer(num_coarse=512, num_fine=0)),
            make_rays([[0.002, 0, -4]], [0, 0, 1]),
        )
        inputs = types.SimpleNamespace(model=model, rays=rays, params=params, passes=model.render(params, rays))
        return importlib.import_module("orientation").orientation(inputs, weight=1) / inputs.passes[-1].opacity

    thin, dense = (jax.jit(penalty, static_argnums=1)({"fine": {"gain": 1.0}}, peak) for peak in (0.02, 50.0))
    np.testing.assert_allclose([thin[0], dense[0]], [0.5, 0], atol=0.02)


@pytest.mark.slow
def test_the_strategy_losses_optimiser_and_rule_train_and_open(scene_dir, saved_examples):
    train.main(["--gin_configs=mine.gin", f"--gin_configs={TINY}", f"--data_dir={scene_dir}", "--out_dir=run"])
    run = runs.Run.open("run")
    first, *_, last = read_metrics(run.folder)
    assert last["loss/photometric"] < first["loss/photometric"] and 0 < last["loss/haze"] < 0.025 / 4
    assert run.model.strategy.rounds == 1 and run.model.renderer.quadrature.__name__ == "plateaus"
    assert "haze.weight = 0.025" in (run.folder / "config.gin").read_text() and last["loss/small_weights"] > 0
    assert run.config.training.optimiser.keywords == {"most": 0.5}
    assert config.load("lion.gin").training.optimiser.keywords == {"b1": 0.95}


@pytest.mark.slow
def test_the_guide_learns_through_the_sampler_under_a_loss_on_patches(scene_dir, saved_examples):
    files = ["blender_linear.gin", "small.gin", TINY, "my_guide.gin", "my_patches.gin"]
    settings = config.load(files, f"Data.dir = {str(scene_dir)!r}")
    run = runs.train(settings, "run")
    assert all(row["loss/edges"] > 0 for row in read_metrics(run.folder))
    first = initial_state(run.model, settings.training).params["guide"]
    moved = {
        name: not np.array_equal(first[name]["kernel"], run.params["guide"][name]["kernel"])
        for name in ("opacity", "rgb")
    }
    assert moved == {"opacity": True, "rgb": False}


@pytest.mark.slow
def test_the_training_loop_learns_and_under_pmap_equals_our_trainer(scene_dir, tmp_path, monkeypatch):
    load, names = config.load, {}
    monkeypatch.setattr(config, "load", lambda files, bindings: load([*files, TINY], bindings))
    monkeypatch.setattr(builtin, "folder", lambda name: scene_dir)
    exec(next(code for code in blocks("extending.md", "python") if "loss_fn" in code), names)
    assert names["losses"][-1] < 0.7 * names["losses"][0]
    exec(next(code for code in blocks("extending.md", "python") if "jax.pmap" in code), names)
    trained = runs.train(names["settings"], tmp_path)
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-4), names["params"], trained.params)


def test_the_examples_of_other_layouts():
    names = {}
    exec("\n".join(blocks("library.md", "python")), names)
    np.testing.assert_allclose(names["pixel"].weights.sum(), 1 - np.exp(-2), atol=1e-6)
    np.testing.assert_allclose(names["left"], np.exp([-1, -2]), atol=1e-6)
    np.testing.assert_allclose(names["absorbed"], [[1, 2, 4], [2, 4, 8]], atol=1e-6)
    assert (names["new_edges"].shape, names["features"].shape) == ((1, 17), (2, 64))


@pytest.mark.slow
def test_the_curve_passes_its_check_and_plans_a_sweep(saved_examples, capsys):
    exec(next(code for code in blocks("extending.md", "python") if "check_rule" in code), {})
    assert "'sampler': " in capsys.readouterr().out and len(sweeps.plan("rules.gin").trials) == 6


def test_the_logging_example_starts_one_wandb_run_for_each_of_ours(no_training, scene_dir, tmp_path, monkeypatch):
    wandb, names = mock.Mock(run=None), {}
    wandb.init.side_effect = lambda name, **_: setattr(wandb, "run", types.SimpleNamespace(name=name))
    monkeypatch.setitem(sys.modules, "wandb", wandb)
    exec(blocks("runs.md", "python")[0], names)
    for name in "ab":
        runs.train(tiny_config(scene_dir), tmp_path / name, on_log=names["to_wandb"])
    assert [call.kwargs["name"] for call in wandb.init.mock_calls] == ["a", "b"]
    assert wandb.init.call_args.kwargs["config"]["Renderer.quadrature"] == "@linear"
    assert [call.kwargs | call.args[0] for call in wandb.log.mock_calls] == 2 * read_metrics(tmp_path / "a")


def test_the_numbers_in_the_methods_example():
    code, names = blocks("method.md", "python")[0], {}
    exec(code, names)
    stated = re.findall(r"^(\w+) = .*# (\[.*\])", code, re.M)
    assert len(stated) == 3
    for name, values in stated:
        np.testing.assert_allclose(names[name], json.loads(values), atol=1e-3)


def test_the_reference_is_current():
    stale = [page for page, text in reference.pages().items() if (ROOT / "docs" / page).read_text("utf-8") != text]
    assert stale == [], "Run make docs."


@pytest.mark.slow
def test_the_site_builds_with_no_broken_link(tmp_path):
    command("mkdocs", "build", f"--site-dir={tmp_path}", cwd=ROOT)
    method = (tmp_path / "method.html").read_text("utf-8")
    assert "<math" in method and "$" not in method.partition("<article")[2].partition("</article>")[0]


def test_the_example_with_gins_own_bindings(request):
    request.addfinalizer(gin.clear_config)
    names = {}
    exec(blocks("configuration.md", "python")[1], names)
    assert names["settings"] == config.load("blender_linear.gin", ["Training.seed = 1", "Renderer.num_fine = 32"])


@pytest.mark.slow
def test_the_new_field_trains_and_opens(scene_dir, saved_examples):
    train.main(
        ["--gin_configs=siren.gin", "--steps=40", f"--data_dir={scene_dir}", "--gin_bindings=Training.log_every=1"]
    )
    run = runs.Run.open("runs/tiny-siren")
    losses = [row["loss"] for row in read_metrics(run.folder)]
    assert run.model.field.width == 48 and losses[-1] < 0.7 * losses[0]
    assert "import my_field" in (run.folder / "config.gin").read_text()


@pytest.mark.slow
def test_the_python_example(scene_dir, tmp_path, monkeypatch):
    load = config.load
    monkeypatch.setattr(config, "load", lambda file, bindings: load([file, "small.gin", TINY], bindings[:1]))
    monkeypatch.setattr(builtin, "folder", lambda name: scene_dir)
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("configuration.md", "python")[0], names)
    assert names["picture"].rgb.shape == (24, 24, 3) and len(names["scores"]["views"]) == 2


def test_the_sweep_file_example(tmp_path):
    (tmp_path / "mine.gin").write_text(blocks("experiments.md", "gin")[0])
    assert len(sweeps.plan(tmp_path / "mine.gin").trials) == 2 * 2 * 2 * 2 * 3


def commands(page):
    """The package's commands on a page, without their [optional] flags."""
    text = re.sub(r"\\\n\s*| \[--[^]]*\]", " ", page.read_text())
    return [shlex.split(line, comments=True) for line in re.findall(r"^    python -m (plnerf_jax\..*)", text, re.M)]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_the_commands_run(page, trained, scene_dir, tmp_path, monkeypatch):
    """As typed and in order, but tiny. Posing, serving, the doctor and a sweep's workers have their own tests."""
    monkeypatch.chdir(tmp_path)
    for name in ("RUN", "OTHER"):
        shutil.copytree(trained.folder, name)
    if page.name == "web.md":
        shutil.rmtree("RUN")
        runs.train(tiny_config(scene_dir, preset="instant.gin"), "RUN")
    monkeypatch.setattr(download, "fetch", lambda _, __, scratch, **___: shutil.copytree(scene_dir, scratch / "scene"))
    monkeypatch.setattr(lpips_weights, "read", mock.Mock(side_effect=UserError("No weights.")))
    monkeypatch.setattr(sweep, "estimate", lambda *_: Estimate(1, 1, 1, "cpu"))
    for name in ("SCENE", "PHOTOS_OR_VIDEO"):
        (tmp_path / name).symlink_to(scene_dir)
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    monkeypatch.setattr(builtin, "folder", lambda name: scene_dir)
    monkeypatch.setattr(pose, "pose_photos", lambda *_: None)
    checkpoints.write_run(tmp_path / "THEIRS").rename("THEIRS/500000.tar")
    monkeypatch.setattr(local, "run", lambda jobs, _: jobs[0].perform())
    monkeypatch.setattr(Viewer, "serve", lambda _: None)
    monkeypatch.setattr(diagnostics, "examine", lambda _: [])
    monkeypatch.setattr("plnerf_jax.diagnostics.trial.run", lambda *_: [])
    tiny = [f"--gin_configs={TINY}", "--steps=20"]
    shrunk = {"train": tiny, "sweep": tiny, "render": ["--frames=2"], "mesh": ["--resolution=16", "--threshold=1"]}
    shrunk["study"] = ["--rays=33", "--queries=8", "--distances=1", "--points=256"]
    for module, *flags in commands(page):
        if "--gin_configs=RUN/config.gin" in flags:  # It keeps its own settings.
            assert not train.main([flags[0], f"--steps={trained.step}"])
            continue
        flags = [flag for flag in flags if not flag.startswith("--minutes")]  # Budgets have their own tests.
        if module.endswith("train") and not re.search("small|instant", str(flags)):
            flags.append("--gin_configs=small.gin")
        if module.endswith("view") or "--view" in flags:
            flags.append("--port=0")
        smaller = shrunk.get(module.partition(".")[2], [])
        replaced = {flag.partition("=")[0] for flag in smaller} - {"--gin_configs"}
        assert not importlib.import_module(module).main(
            [f for f in flags if f.partition("=")[0] not in replaced] + smaller
        )


@pytest.mark.slow
@pytest.mark.long
def test_the_readmes_commands_go_from_photos_to_scores(tmp_path):
    """Each in a process of its own, with nothing left out or shrunk but the photos and the minutes."""
    for i, t in enumerate(phone.STEPS):
        phone.save(phone.photo(t), tmp_path / "PHOTOS_OR_VIDEO" / f"{i}.jpg")
    training, scoring, exporting = (line for line in commands(ROOT / "README.md") if "runs/mine" in str(line))
    (minutes,) = (flag for flag in training if flag.startswith("--minutes="))

    def trained_for(shorter):
        line = [shorter if flag == minutes else flag for flag in training]
        process = start(*line, "--port=0", devices=1, cwd=tmp_path, env=AS_USERS)
        return process.communicate(timeout=900)[0], process.returncode

    said, status = trained_for("--minutes=1")
    if advice := re.search(r"too short .* Give (--minutes=\d+)", said):  # On a slow or a busy machine.
        said, status = trained_for(advice[1])
    assert status == 0 and "http://127.0.0.1:" in said and "Traceback" not in said, said
    command(*scoring, devices=1, cwd=tmp_path)
    assert "Wrote scene.html" in command(*exporting, devices=1, cwd=tmp_path)

    run = runs.Run.open(tmp_path / "runs" / "mine")
    phone.assert_posed(run.folder / "scene")
    assert type(run.config.field).__name__ == "FeatureGrid" and run.step == run.config.training.steps
    planned, *corrected = (length for _, length in run.config.training.plans())
    assert f"Training.steps = {planned}" in said and all(f"will have {length} steps" in said for length in corrected)
    assert run.config.training.minutes is None
    scores = json.loads((run.folder / "eval" / "test" / "metrics.json").read_text())
    assert scores["step"] == run.step and len(scores["views"]) == 1
    assert scores["psnr"] > (20 if run.step >= 200 else 10)  # How many steps fit depends on the machine.


@pytest.mark.parametrize("page", PAGES + hooks.STUDIES, ids=lambda page: page.name)
def test_links_and_settings_exist(page):
    text, sections = page.read_text(), SECTIONS | registered("field") | {"Sweep": Sweep}
    links = re.findall(r"\]\((?!https:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []

    def known(section):
        """Its settings and methods. In Python, `Model` is the renderer's class."""
        members = vars(Model if section is sections["Model"] else section)
        return {
            *settings_of(section),
            *(name for name, member in members.items() if inspect.isroutine(member) or type(member) is property),
        }

    named = re.findall(rf"\b({'|'.join(sections)})\.([a-z_]+)\b", text)
    assert [(section, name) for section, name in named if name not in known(sections[section])] == []
