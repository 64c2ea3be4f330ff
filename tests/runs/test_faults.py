import dataclasses
import errno
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from PIL import Image

from plnerf_jax import runs
from plnerf_jax.fields import NeRF
from plnerf_jax.rendering import Model, Renderer
from plnerf_jax.rendering.strategies import Proposal
from plnerf_jax.runs import reporter
from plnerf_jax.system.errors import UserError
from plnerf_jax.training.settings import Training
from plnerf_jax.training.state import Stats
from plnerf_jax.training.trainer import Trainer
from plnerf_jax.training.watchdog import Watchdog
from tests import stand_in
from tests.helpers import tiny_config
from tests.runs.test_resume import train_until
from tests.scenes.captures import edit_json


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


@pytest.fixture
def halfway(scene_dir, tmp_path, no_training):
    train_until(tiny_config(scene_dir), tmp_path / "run", 10)
    return tmp_path / "run"


@pytest.mark.parametrize(
    ("binding", "preset", "message"),
    [
        (
            "Renderer.quadrature = @constant",
            "blender_linear.gin",
            "Renderer.quadrature was @linear and is now @constant",
        ),
        ("NeRF.width = 8", "blender_linear.gin", "NeRF.width was 24 and is now 8"),
        ("Data.downscale = 2", "blender_linear.gin", "Data.downscale was None and is now 2"),
        ("", "mipnerf_linear.gin", "Model.field was @NeRF and is now @MipNeRF"),
        ("Training.steps = 5", "blender_linear.gin", "already at step 10"),
    ],
)
def test_other_settings_are_refused_and_nothing_changes(halfway, scene_dir, binding, preset, message):
    before = contents(halfway)
    with pytest.raises(UserError, match=message):
        runs.train(tiny_config(scene_dir, binding, preset=preset), halfway)
    assert contents(halfway) == before


def test_a_moved_scene_resumes_and_a_changed_one_does_not(halfway, scene_dir, tmp_path):
    moved = shutil.copytree(scene_dir, tmp_path / "moved")
    assert runs.train(tiny_config(moved), halfway).step == 20
    Image.open(moved / "train" / "r_3.png").rotate(180).save(moved / "train" / "r_3.png")
    with pytest.raises(UserError, match="other photos or cameras"):
        runs.train(tiny_config(moved, "Training.steps = 30"), halfway)


@pytest.mark.usefixtures("no_training")
def test_a_live_run_refuses_a_second_trainer_but_can_be_evaluated(scene_dir, tmp_path):
    scored = []

    def meanwhile(progress):
        with pytest.raises(UserError, match="Another process is training"):
            runs.train(tiny_config(scene_dir), tmp_path)
        if progress.step < 10:
            with pytest.raises(UserError, match="no checkpoint yet"):
                runs.Run.open(tmp_path)
        else:
            scored.append(runs.evaluate(runs.Run.open(tmp_path))["step"])

    runs.train(tiny_config(scene_dir), tmp_path, meanwhile)
    assert scored == [10, 10, 20]


@pytest.mark.parametrize("name", ["thesis.tex", "config.gin", "run.json"])
def test_a_folder_that_is_not_a_run_is_left_alone(name, scene_dir, tmp_path):
    (tmp_path / name).write_text("{}")
    with pytest.raises(UserError, match="not a run|not this program's"):
        runs.train(tiny_config(scene_dir), tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "{}")]


def test_a_newer_format_and_a_run_with_only_damaged_checkpoints_are_refused(halfway, scene_dir):
    shutil.rmtree(halfway / "checkpoints" / "10")
    (halfway / "checkpoints" / "10").mkdir()
    with pytest.raises(UserError, match="Every checkpoint .* is damaged"):
        runs.train(tiny_config(scene_dir), halfway)
    edit_json(halfway / "run.json", lambda stored: stored.update(format=99))
    with pytest.raises(UserError, match="format 99.*Upgrade"):
        runs.Run.open(halfway)


@pytest.mark.parametrize(
    ("binding", "message"),
    [("Training.batch_size = 0", "1 or more"), ("Data.near = 9", "not less than")],
)
def test_impossible_settings_are_refused_before_anything_is_built(binding, message, scene_dir, tmp_path, monkeypatch):
    monkeypatch.setattr(Trainer, "__init__", None)
    with pytest.raises(UserError, match=message):
        runs.train(tiny_config(scene_dir, binding), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def with_activation(settings, activation):
    return dataclasses.replace(settings, field=settings.field.clone(activation=activation))


@pytest.mark.slow
def test_a_gradient_that_stays_non_finite_stops_the_run_with_clean_checkpoints(scene_dir, tmp_path):
    def sharp_softplus(raw):  # Finite, with a gradient that is not.
        return jnp.sqrt(raw - raw) + 1

    with pytest.raises(UserError, match="gradient of the coarse and fine network has not been finite since step 1,"):
        runs.train(with_activation(tiny_config(scene_dir, "Training.checkpoint_every = 4"), sharp_softplus), tmp_path)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(runs.Run.open(tmp_path).params))


@pytest.mark.slow
def test_a_collapsed_run_stops_with_advice(scene_dir, tmp_path):
    def relu(raw):
        return jax.nn.relu(raw - 100)

    with pytest.raises(UserError, match="coarse network has collapsed .* since step 1.*softplus"):
        runs.train(with_activation(tiny_config(scene_dir, "Training.collapse_patience = 15"), relu), tmp_path)


@pytest.mark.usefixtures("no_training")
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"finite": np.array([[True, False]])}, "gradient of the fine network has not been finite since step 1,"),
        ({"opacity": np.array([[0.0, 0.5]])}, "coarse network has collapsed .* since step 1.*softplus"),
    ],
)
def test_a_fault_that_lasts_stops_the_run(fault, message, scene_dir, tmp_path, monkeypatch):
    advance = stand_in.Trainer.advance
    monkeypatch.setattr(stand_in.Trainer, "advance", lambda *given: advance(*given)._replace(**fault))
    with pytest.raises(UserError, match=message):
        runs.train(tiny_config(scene_dir, "Training.collapse_patience = 15"), tmp_path)


def test_each_network_is_watched_and_a_passing_fault_only_warns(caplog):
    finite = np.arange(60)[:, None] != [3, 3]
    stats = Stats(np.ones(60), np.ones(60), np.tile([0.5, 0.0], (60, 1)), finite)
    Watchdog(Model(NeRF()), Training()).observe(1, stats)
    assert "not finite at step 4" in caplog.text
    assert "fine network has collapsed" in caplog.text and "coarse network has collapsed" not in caplog.text
    guided = Model(NeRF(), Renderer(strategy=Proposal()))
    Watchdog(guided, Training()).observe(1, stats._replace(opacity=stats.opacity[:, ::-1]))
    assert "proposal network has collapsed" in caplog.text


def test_a_full_disk_keeps_the_last_good_checkpoint(halfway, scene_dir, monkeypatch):
    def no_space(self, directory, *_, **__):
        (directory / "half").write_text("written")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(ocp.PyTreeCheckpointHandler, "save", no_space)
        with pytest.raises(UserError, match="No space left.*step 10 is kept"):
            runs.train(tiny_config(scene_dir), halfway)
    assert [path.name for path in (halfway / "checkpoints").iterdir()] == ["10"]
    assert runs.train(tiny_config(scene_dir), halfway).step == 20


@pytest.mark.usefixtures("no_training")
def test_running_out_of_memory_names_the_setting(scene_dir, tmp_path, monkeypatch):
    monkeypatch.setattr(stand_in.Trainer, "advance", lambda *_: jnp.ones((2**24, 2**24)).block_until_ready())
    with pytest.raises(UserError, match="Out of memory.*Renderer.block_size.*NeRF.width"):
        runs.train(tiny_config(scene_dir), tmp_path)


@pytest.mark.usefixtures("no_training")
def test_a_failing_preview_does_not_stop_training(scene_dir, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(reporter.pictures, "save", None)
    assert runs.train(tiny_config(scene_dir, "Training.preview_every = 10"), tmp_path).step == 20
    assert "preview at step 10 failed" in caplog.text
