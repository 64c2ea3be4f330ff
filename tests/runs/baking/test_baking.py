import dataclasses
import errno
import json
import logging
import shutil

import jax
import numpy as np
import pytest

import plnerf_jax as pl
from plnerf_jax import eval as eval_command
from plnerf_jax import render, runs
from plnerf_jax.evaluation.metrics import psnr
from plnerf_jax.runs import same_scene
from plnerf_jax.runs.baking import baking
from plnerf_jax.system.errors import UserError
from plnerf_jax.training.checkpoints import digest
from tests.helpers import rays_at_origin, slow, tiny_config


def copied(run, folder):
    return runs.Run.open(shutil.copytree(run.folder, folder / "run"))


@pytest.fixture(scope="session")
def baked_folder(made_once, trained):
    return made_once("baked", lambda folder: copied(trained, folder).baked()) / "run"


@pytest.fixture
def run(baked_folder, tmp_path):
    """A NeRF whose bake is stored."""
    return runs.Run.open(shutil.copytree(baked_folder, tmp_path / "run"))


@pytest.fixture
def bakes(monkeypatch, run):
    """The runs that are baked from here on. Each gets the stored voxels, which saves time."""
    voxels, seen = run.baked().occupancy, []
    monkeypatch.setattr(baking, "voxelised", lambda run, *_: seen.append(run) or voxels)
    return seen


def files(run):
    return sorted(path.name for path in (run.folder / "baked").iterdir())


def test_a_baked_run_gives_nearly_the_same_picture_and_depth(run):
    camera, baked = run.cameras[0], run.baked()
    dense = run.with_bindings(["Renderer.num_coarse = 128", "Renderer.num_fine = 0", "Renderer.shared_network = True"])
    expected, found = dense.layers(camera), baked.layers(camera)
    assert baked.is_baked and baked.unbaked is run and baked.baked() is baked and baked.variation == ["baked"]
    assert psnr(found.rgb, expected.rgb) > psnr(run.render(camera).rgb, np.ones(3)) + 12
    solid = (expected.opacity > 0.8) & (found.opacity > 0.8)
    assert solid.sum() > 20 and np.median(np.abs(found.median - expected.median)[solid]) < 0.1


def test_its_pass_has_the_weights_of_its_nodes(run):
    baked = run.baked()
    (final,) = jax.jit(baked.model.render)(baked.params, rays_at_origin(32), None, baked.occupancy)
    np.testing.assert_allclose(final.weights, pl.weights(final.s, final.tau, pl.linear), atol=1e-5)
    assert final.opacity.max() > 0.5 and (np.diff(final.positions) >= 0).all()


def test_without_its_voxels_a_baked_model_refuses_to_render(run):
    with pytest.raises(UserError, match="needs baked density"):
        run.baked().model.render(run.params, rays_at_origin(2))


def test_a_bake_is_kept_until_the_weights_change(run, bakes):
    before = files(run)
    assert [name[:16] for name in before] == [digest(run.params)] * 2
    again = run.with_bindings(["Renderer.strategy = @baked", "baked.quantiles = 2"])
    assert again.variation == ["baked", "baked.quantiles_2"] and again.with_bindings(["baked.step = 2"]).is_baked
    assert not bakes and files(run) == before

    (run.folder / "baked" / "notes.txt").write_text("mine")
    (run.folder / "baked" / f".{before[0][:-4]}.123.partial.npz").write_text("from a killed process")
    changed = dataclasses.replace(run, params=jax.tree.map(lambda x: 1.001 * x, run.params))
    changed.baked()
    assert len(bakes) == 1 and [name[:16] for name in files(run)] == [digest(changed.params)] * 2 + ["notes.txt"]


def test_a_damaged_bake_is_made_again(run, bakes, caplog):
    for name in files(run):
        path = run.folder / "baked" / name
        path.write_bytes(path.read_bytes()[:-40])
    run.baked(), run.baked()
    assert len(bakes) == 1 and caplog.text.count("is damaged") == 2


def test_a_full_disk_costs_only_the_stored_bake(run, bakes, monkeypatch, caplog):
    def full(file, *_, **__):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    shutil.rmtree(run.folder / "baked")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    assert run.baked().is_baked and not files(run) and "not kept" in caplog.text and "No space" in caplog.text


def test_an_error_from_progress_ends_baking(run):
    def stop(what, share):
        raise KeyboardInterrupt

    shutil.rmtree(run.folder / "baked")
    with pytest.raises(KeyboardInterrupt):
        run.baked(stop)
    assert not (run.folder / "baked").exists()


def test_the_cost_is_told_of_validation_views_or_is_put_off_until_the_scene_is_back(run, bakes, caplog):
    caplog.set_level(logging.INFO)
    run.baked()
    assert "Baking takes PSNR from" in caplog.text and "validation views" in caplog.text
    shutil.rmtree(run.folder / "baked")
    moved = dataclasses.replace(run, config=run.config.with_values({"Data.dir": str(run.folder / "gone")}))
    assert moved.baked().is_baked and "neither checked" in caplog.text and len(files(run)) == 1
    assert run.baked().is_baked and len(files(run)) == 2 and len(bakes) == 1


def test_the_commands_keep_baked_results_apart(run):
    eval_command.main([f"--run={run.folder}", "--baked"])
    render.main([f"--run={run.folder}", "--baked", "--frames=1", "--up", "0", "0", "1"])
    score = json.loads((run.folder / "eval" / "test-baked" / "metrics.json").read_text())
    assert score["variation"] == ["baked"] and score["weights"] == digest(run.params)
    assert not (run.folder / "eval" / "test").exists() and (run.folder / "videos" / "orbit-baked.mp4").exists()


@pytest.mark.parametrize(
    ("binding", "message"),
    [
        ("Renderer.strategy = @gauss_laguerre", "only one of the two"),
        ("baked.quantiles = 0", "from 1 to 64"),
        ("baked.step = 0", "from 0.1"),
        ("baked.resolution = 5000", "from 8 to 2048"),
        ("baked.fit_steps = -1", "0 or more"),
    ],
)
def test_bad_bindings_are_refused(run, binding, message):
    with pytest.raises(UserError, match=message):
        run.with_bindings([binding], baked=True)


def test_settings_without_effect_say_so(run, caplog):
    run.with_bindings(["Renderer.num_fine = 9"], skip=True, baked=True)
    assert "Renderer.num_fine = 9 has no effect" in caplog.text and "--skip has no effect" in caplog.text


def test_a_resolution_past_the_memory_is_refused(run, monkeypatch):
    monkeypatch.setattr("plnerf_jax.system.memory.total_bytes", lambda: 2**30)
    with pytest.raises(UserError, match="more memory"):
        run.with_bindings(["baked.resolution = 2048"], baked=True)


def test_it_cannot_be_trained_from_nothing(scene_dir, tmp_path):
    with pytest.raises(UserError, match="only renders"):
        runs.train(tiny_config(scene_dir, "Renderer.strategy = @baked"), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "binding",
    [
        "baked.quantiles = 1",
        "baked.step = 4",
        "baked.reweight = False",
        "Renderer.quadrature = @linear",
        "Renderer.sampler = @surrogate",
    ],
)
def test_each_binding_changes_the_picture(run, binding):
    baked = run.baked()
    assert (
        np.abs(baked.with_bindings([binding]).render(run.cameras[0]).rgb - baked.render(run.cameras[0]).rgb).max()
        > 1e-4
    )


@pytest.mark.parametrize("field", slow("MipNeRF", "DIVeR", "FeatureGrid", "capture"))
def test_any_field_is_baked(trained_field, field, tmp_path):
    run = copied(trained_field(field), tmp_path)
    baked = run.with_bindings([f"baked.fit_steps = {10 * (field == 'capture')}"], baked=True)
    plain, found = (one.layers(run.cameras[1]) for one in (run, baked))
    assert psnr(found.rgb, plain.rgb) > psnr(plain.rgb.mean(axis=(0, 1)) + 0 * plain.rgb, plain.rgb) + 8
    assert found.opacity.mean() == pytest.approx(plain.opacity.mean(), abs=0.03)  # These short runs are mostly smoke.


@pytest.mark.slow
def test_fitting_wins_back_what_coarse_voxels_lose_and_is_stored(run, monkeypatch):
    def baked(steps):
        return run.with_bindings(["baked.resolution = 8", f"baked.fit_steps = {steps}"], baked=True)

    fitted = baked(60)
    score = runs.evaluate(fitted)
    assert score["psnr"] > runs.evaluate(baked(0))["psnr"] + 0.1 and score["weights"] == digest(run.params)
    monkeypatch.delattr(baking.fitting, "changes")
    assert digest(baked(60).params) == digest(fitted.params) != digest(run.params)


@pytest.mark.parametrize("field", slow("NeRF", "capture"))
def test_an_accelerator_bakes_fits_and_renders_alike(trained_field, field, tmp_path, monkeypatch):
    def picture(folder):
        run = copied(trained_field(field), folder)
        baked = run.with_bindings(["baked.resolution = 16", "baked.fit_steps = 0"], baked=True)
        changes = baking.fitting.changes(baked, same_scene.load(run).views("train"), 5, lambda *_: None)
        return baked.render(run.cameras[1]).rgb, np.concatenate(changes, axis=None, dtype=float)

    expected, expected_changes = picture(tmp_path / "cpu")
    monkeypatch.setenv("PLNERF_CARD", "T4")
    found, changes = picture(tmp_path / "card")
    assert psnr(found, expected) > 50 and np.corrcoef(changes, expected_changes)[0, 1] > 0.9
