import dataclasses
import logging
import types

import numpy as np
import pytest

from plnerf_jax import config, runs, sweeps
from plnerf_jax.rendering import Model, supersampling
from plnerf_jax.runs import budget, corrections, loop
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import memory
from plnerf_jax.system.errors import UserError
from plnerf_jax.training import Training, timing
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.trainer import Trainer
from tests.helpers import GRID, sparse_config, tiny_config
from tests.runs.test_resume import assert_identical, train_until


@pytest.fixture
def clock(monkeypatch):
    """Time passes only in training: `per_step` for each step at that stage, and 5 s more for those that compile."""
    now = types.SimpleNamespace(seconds=0.0, per_step=[0.01], compiles_at={0})

    def advance(trainer, limit):
        now.seconds += now.per_step[trainer.stage] + 5 * (trainer.step in now.compiles_at)
        trainer.programs |= {trainer.step} & now.compiles_at
        trainer.step += 1

    def trainer(model, training, pixels, stage):
        made = types.SimpleNamespace(step=0, stage=stage, training=training, programs=set())
        made.advance = lambda limit: advance(made, limit)
        return made

    for module in (budget, corrections, loop, timing):
        monkeypatch.setattr(module, "time", types.SimpleNamespace(perf_counter=lambda: now.seconds))
    monkeypatch.setattr(timing, "untrained", trainer)
    return now


def fitted(preset, scene_dir, *bindings):
    asked = config.load(preset, [f"Data.dir = {str(scene_dir)!r}", *bindings])
    return asked, loop._prepared(asked, load_scene(asked.data), 0.0)[0]


@pytest.mark.parametrize(
    ("preset", "per_step", "mean"), [("blender_linear.gin", [2.0], 2.0), ("diver_linear.gin", [1.0, 1.0, 1.0], 1.0)]
)
def test_a_papers_preset_gets_only_its_steps(preset, per_step, mean, scene_dir, clock):
    clock.per_step = per_step
    asked, chosen = fitted(preset, scene_dir, "Training.minutes = 20")
    assert budget.chosen_names(asked, chosen) == ["Training.steps"] and chosen.training.minutes is None
    warm_up = 5 * bool(chosen.training.constant_steps)  # The one program that the timed steps did not compile.
    assert 0.95 * 1200 < clock.seconds + warm_up + mean * chosen.training.steps <= 1200


def test_a_later_compilation_is_not_taken_for_step_time(scene_dir, clock):
    clock.compiles_at = {0, 40, 90}
    settings = tiny_config(scene_dir)
    assert timing.pace(Model(settings.field, settings.renderer), settings.training, None, 2.0).step == pytest.approx(
        0.01
    )


def test_the_model_is_checked_at_the_size_that_the_budget_gives_it(scene_dir, clock, monkeypatch):
    checked = []
    monkeypatch.setattr(budget, "check_fits", lambda model, *_: checked.append(model.field.resolution))
    asked, chosen = fitted("instant.gin", scene_dir, "Training.minutes = 2")
    assert checked[-1] == chosen.field.resolution != asked.field.resolution


@pytest.mark.parametrize("preset", ["instant.gin", "instant_capture.gin"])
def test_our_presets_are_sized_but_keep_what_the_user_gave(preset, scene_dir, clock, caplog):
    caplog.set_level(logging.INFO, "plnerf_jax")
    _, chosen = fitted(preset, scene_dir, "Training.minutes = 2", "Renderer.num_fine = 32")
    assert type(chosen.field).__name__ == "FeatureGrid" and chosen.renderer.num_fine == 32
    assert 16 < chosen.field.resolution < 48, "The photos are 24 pixels wide."
    assert f"FeatureGrid.resolution = {chosen.field.resolution}" in caplog.text
    assert config.stored.reloaded(chosen.to_gin()).settings() == chosen.settings()


def test_a_budget_chooses_only_sizes_and_the_length(scene_dir, clock):
    asked, chosen = fitted("instant.gin", scene_dir, "Training.minutes = 2")
    sizes = {*asked.sized_for(100, 1e6), "Training.batch_size", "Training.steps"}
    assert {*budget.chosen_names(asked, chosen)} <= sizes
    plain = config.load("instant.gin", f"Data.dir = {str(scene_dir)!r}")
    assert plain == asked.with_values({"Training.minutes": None})


@pytest.mark.parametrize("paces", [(0.6, 0.6), (1.5, 1.5), (1, 1.6), (1.4, 0.7)])
def test_the_length_is_corrected_so_that_the_run_ends_on_time(paces, scene_dir, tmp_path, clock):
    """Its steps take these multiples of the timed ones, in the first and the second half of its time."""
    _, chosen = fitted("instant.gin", scene_dir, "Training.minutes = 10")
    deadline, model = corrections.Deadline(0.0, 10, tmp_path, chosen), Model(chosen.field, chosen.renderer)
    trainer = types.SimpleNamespace(step=0, seconds=0.0, training=chosen.training, programs={0}, model=model)
    rates = {}
    while trainer.step < trainer.training.steps:
        rates[trainer.step] = trainer.training.planned_at(trainer.step)
        count = min(100, trainer.training.steps - trainer.step)
        seconds = count * clock.per_step[0] * paces[clock.seconds > 300]
        trainer.step, trainer.seconds, clock.seconds = (
            trainer.step + count,
            trainer.seconds + seconds,
            clock.seconds + seconds,
        )
        trainer.training = deadline.corrected(trainer)
    assert 0.95 * 600 < clock.seconds < 600
    stored = config.load(tmp_path / "config.gin").training
    assert stored == trainer.training and all(stored.planned_at(step) == then for step, then in rates.items())


def test_planned_lengths_stretch_with_the_run_and_bad_ones_are_refused():
    training = Training(steps=100).replanned(10, 200)
    assert training.planned_lengths == ((0, 100), (10, 200)) and training.steps == 200
    longer = dataclasses.replace(training, steps=400)
    assert [longer.planned_at(step).steps for step in (0, 19, 20, 400)] == [200, 200, 400, 400]
    for lengths in [((1, 10),), ((0, 10), (0, 20)), ((0, 10), (11, 20)), ((0, 10), (5, 5))]:
        with pytest.raises(UserError, match="Give rising steps from 0"):
            Training(planned_lengths=lengths)


@pytest.mark.slow
def test_a_killed_run_resumes_by_the_same_command_and_equals_its_config(scene_dir, tmp_path, clock, monkeypatch):
    clock.per_step, advance = [2.0], Trainer.advance

    def twice_as_fast(trainer, limit):
        step, seconds, stats = trainer.step, trainer.seconds, advance(trainer, limit)
        trainer.seconds, clock.seconds = seconds + trainer.step - step, clock.seconds + trainer.step - step
        return stats

    monkeypatch.setattr(Trainer, "advance", twice_as_fast)
    asked = sparse_config(scene_dir, "Training.minutes = 0.9")
    for step in (15, 25):
        train_until(asked, tmp_path / "pieces", step)
        clock.per_step = [0.5]  # Nothing is timed again.
    run = runs.train(asked, tmp_path / "pieces")
    assert run.config.training.planned_lengths[0] == (0, 20) and run.step > 35
    assert "Training.minutes = None" in (run.folder / "config.gin").read_text()
    runs.train(config.load(run.folder / "config.gin"), tmp_path / "whole")
    assert_identical(tmp_path / "whole", run.folder)
    penalty = run.config.training.smoothness_weight * (run.params["fine"]["table"] ** 2).sum() / (12 * 24 * 24)
    assert read_metrics(run.folder)[-1]["loss/smoothness"] == pytest.approx(penalty, rel=1e-4)
    with pytest.raises(UserError, match="planned for 0.9 minutes. For 3 minutes, use another --out_dir"):
        runs.train(asked.with_values({"Training.minutes": 3.0}), run.folder)


@pytest.mark.slow
def test_the_trial_trains_every_stage(scene_dir, monkeypatch):
    settings, stages = tiny_config(scene_dir, preset=GRID), []
    monkeypatch.setattr(Trainer, "_compile_next_stage", lambda self: stages.append(self.model.field.stage))
    scene = load_scene(settings.data)
    pace = timing.pace(
        Model(settings.field, settings.renderer, scene.space), settings.training, Pixels(scene.views("train")), 0.0
    )
    assert stages == [0, 0, 1, 1] and 0 < pace.step < pace.compiling


def test_mistakes_get_a_message_before_anything_is_written(scene_dir, tmp_path, clock, monkeypatch):
    (tmp_path / "mine.gin").write_text("include 'instant.gin'\nTraining.steps = 7\n")
    assert config.load(tmp_path / "mine.gin", "Training.minutes = 1").training.minutes == 1
    for bindings, said in [
        (["Training.minutes = 1", "Training.steps = 5"], r"\(--steps\) and Training.minutes .* Give only one"),
        (["Training.minutes = 0"], "Set it above 0"),
    ]:
        with pytest.raises(UserError, match=said):
            config.load("instant.gin", bindings)
    with pytest.raises(UserError, match="A sweep cannot use Training.minutes"):
        sweeps.plan([], ["Training.minutes = 1", "Sweep.seeds = [0]"])
    short = config.load("instant.gin", [f"Data.dir = {str(scene_dir)!r}", "Training.minutes = 0.1"])
    with pytest.raises(UserError, match="too short to load this scene, compile .* Give --minutes=1 or more"):
        runs.train(short, tmp_path / "run")
    monkeypatch.setattr(memory, "total_bytes", lambda: 20_000)
    with pytest.raises(UserError, match="photos need .* Set Training.photo_reduction = 2"):
        runs.train(tiny_config(scene_dir), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_photos_that_do_not_fit_are_reduced_for_training_only(scene_dir, clock, monkeypatch, caplog):
    monkeypatch.setattr(memory, "total_bytes", lambda: 20_000)
    asked = config.load("instant_capture.gin", [f"Data.dir = {str(scene_dir)!r}", "Training.minutes = 5"])
    chosen, pixels, record = loop._prepared(asked, load_scene(asked.data), 0.0)
    assert "than this memory can take, so it trains on them at 12×12" in caplog.text
    assert pixels.views[0].size == (12, 12) and load_scene(chosen.data).views("test")[0].size == (24, 24)
    assert "Training.photo_reduction" in record.fitted


def test_a_containers_limit_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    unlimited = memory.total_bytes()
    (tmp_path / "own").write_text("0::/job/step\n")
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "job" / "memory.max").write_text("12345\n")
    assert memory.total_bytes() == 12345 < unlimited


def test_a_small_or_far_view_is_the_mean_of_the_pixels_that_were_trained_on(trained):
    run, camera = trained.with_bindings(["Renderer.supersample = 3"]), trained.cameras[0]
    full = trained.render(camera).rgb
    np.testing.assert_allclose(run.render(camera).rgb, full, atol=1e-6)
    np.testing.assert_allclose(run.render(camera.reduced(2)).rgb, full.reshape(12, 2, 12, 2, 3).mean((1, 3)), atol=1e-5)
    assert np.abs(run.render(camera.reduced(2)).rgb - trained.render(camera.reduced(2)).rgb).max() > 0.01
    far = camera.moved(camera.camera_to_world * [1, 1, 1, 2])
    counts = [supersampling.rays_across(c, run.cameras, run.model.space, 3) for c in (far, far.reduced(4))]
    assert counts == [2, 3]


def test_any_pixel_can_be_asked_to_take_several_rays(trained):
    run, camera = trained.with_bindings(["Renderer.min_supersample = 2"]), trained.cameras[0].reduced(2)
    mean = trained.render(trained.cameras[0]).rgb.reshape(12, 2, 12, 2, 3).mean((1, 3))
    np.testing.assert_allclose(run.render(camera).rgb, mean, atol=1e-5)
    np.testing.assert_allclose(run.render(camera, supersample=False).rgb, trained.render(camera).rgb, atol=1e-6)
    further = run.with_bindings(["Renderer.supersample = 4"]).render(camera.reduced(2)).rgb
    np.testing.assert_allclose(further, mean.reshape(6, 2, 6, 2, 3).mean((1, 3)), atol=1e-5)
