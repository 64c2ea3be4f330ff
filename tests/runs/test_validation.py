import dataclasses
import logging
import shutil
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from PIL import Image

from plnerf_jax import runs
from plnerf_jax.runs import validation
from plnerf_jax.runs.logs import read_metrics, read_timed
from plnerf_jax.runs.scoring import pixels
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import compiling, devices
from tests.helpers import tiny_config
from tests.runs.test_resume import assert_identical, train_until
from tests.scenes import captures


def curve(folder):
    return {row["step"]: row["val_psnr"] for row in read_metrics(folder) if "val_psnr" in row}


@pytest.mark.slow
def test_the_curve_ends_at_evals_psnr_and_changes_no_training(scene_dir, finished, tmp_path):
    settings, seen = tiny_config(scene_dir, "Training.validate_every = 7"), []
    run = runs.train(settings, tmp_path / "whole", on_log=seen.append)
    assert list(curve(run.folder)) == [7, 14, 20]
    assert curve(run.folder) == {one.step: one.metrics["val_psnr"] for one in seen if "val_psnr" in one.metrics}
    assert curve(run.folder)[20] == pytest.approx(runs.evaluate(run, "val")["psnr"], abs=1e-4)
    assert b"val_psnr" in next(run.folder.glob("tensorboard/*")).read_bytes()
    jax.tree.map(np.testing.assert_array_equal, run.params, runs.Run.open(finished).params)

    train_until(settings, tmp_path / "pieces", 14)  # Its checkpoint is of step 10.
    runs.train(settings, tmp_path / "pieces")
    assert_identical(run.folder, tmp_path / "pieces")
    rows = read_timed(tmp_path / "pieces")
    compiled = [row["compile_seconds"] for row in rows]
    assert compiled == sorted(compiled) and all(0 <= row["compile_seconds"] < row["seconds"] for row in rows)
    runs.train(tiny_config(scene_dir, "Training.validate_every = 0", "Training.steps = 21"), run.folder)
    assert list(curve(run.folder)) == [7, 14, 20]


@pytest.mark.slow
@pytest.mark.parametrize("field", ["MipNeRF", "capture"])
def test_it_is_evals_psnr_with_scales_and_with_exposure(field, trained_field, tmp_path):
    run = trained_field(field)
    run = dataclasses.replace(run, config=run.config.with_values({"Training.validate_every": 1}))
    trainer = SimpleNamespace(model=run.model, on_devices=lambda: devices.share((run.params, run.occupancy)))
    found = validation.Validation.of(load_scene(run.config.data), run.config).psnr(trainer, lambda: run)
    plain = dataclasses.replace(run, model=run.model.with_renderer(supersample=1))
    assert found == pytest.approx(runs.evaluate(plain, "val", out_dir=tmp_path / "val")["psnr"], abs=1e-3)


def test_the_weighted_pixels_estimate_the_mean_over_the_mask(tmp_path):
    """The errors lie at the edges, which are drawn more often. Without the weights they would count several times."""
    photo = np.zeros((240, 320, 3), np.uint8)
    photo[:, ::16], mask = 255, np.tri(240, 320, dtype=bool)
    Image.fromarray(photo).save(tmp_path / "photo.png")
    rgba = np.asarray(Image.open(tmp_path / "photo.png").convert("RGBA"))
    view = SimpleNamespace(rgba=lambda: rgba, mask=lambda: mask, camera=SimpleNamespace(width=320))
    sample = pixels._sample(view, 2048, (0.0, 0.0, 0.0))
    errors = np.broadcast_to(np.isin(np.arange(320) % 16, (1, 15)), mask.shape)
    assert mask[sample.row, sample.column].all() and errors[sample.row, sample.column].mean() > 3 * errors[mask].mean()
    found = np.average(errors[sample.row, sample.column], weights=sample.weight)
    assert found == pytest.approx(errors[mask].mean(), rel=0.1)


@pytest.mark.parametrize(
    ("layout", "said"), [("llff", "has no validation views"), ("twice", "are also test"), ("damaged", "cannot be read")]
)
def test_without_views_of_its_own_it_says_why_once(layout, said, scene_dir, tmp_path, no_training, caplog):
    caplog.set_level(logging.INFO, "plnerf_jax")
    scene = captures.llff(tmp_path / "scene") if layout == "llff" else shutil.copytree(scene_dir, tmp_path / "scene")
    if layout == "twice":
        shutil.copy(scene / "transforms_test.json", scene / "transforms_val.json")
        assert pixels.held_out(captures.load(scene)) == []  # So previews do not show them either.
    if layout == "damaged":
        (scene / "val" / "r_0.png").write_bytes((scene / "val" / "r_0.png").read_bytes()[:200])
    run = runs.train(tiny_config(scene, "Training.validate_every = 5"), tmp_path / "run")
    assert run.step == 20 and not curve(run.folder)
    assert caplog.text.count("There is no val_psnr") == caplog.text.count(said) == 1
    if layout == "llff":
        assert [view.name for view in pixels.held_out(captures.load(scene, validation=8))] == ["005.png"]


def test_the_clock_counts_nested_traces_once_and_no_running(monkeypatch):
    monkeypatch.setattr(compiling, "_clock", clock := compiling._Clock())
    for span in ((1, 2), (4, 5), (5, 6), (3, 7)):
        clock.add(*span)
    assert compiling.seconds() == 5
    (program := jax.jit(lambda x: x + 1))(1.0)
    compiled = compiling.seconds()
    program(2.0)
    assert 5 < compiled == compiling.seconds()
