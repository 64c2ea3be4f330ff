import dataclasses
import functools
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax import export

from plnerf_jax import config
from plnerf_jax.kernels import shards
from plnerf_jax.kernels.compaction import Capacity
from plnerf_jax.rendering import Model
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import devices
from plnerf_jax.training import AXIS, dispatch, first_state, loss_fn, ray_batch, train_step
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.settings import Training
from plnerf_jax.training.trainer import Trainer, initial_state, lowered_steps
from tests.helpers import GRID, command, slow, sparse_config, tiny_config


def parts(settings):
    scene = load_scene(settings.data)
    pixels = Pixels(scene.views("train"), with_depth=settings.training.depth_weight > 0)
    return Model(settings.field, settings.renderer, scene.space), settings.training, pixels


def one_update(scene_dir, block_size=None):
    """Adam's first moment after one step, which is a tenth of the gradient, and the new parameters."""
    bindings = "Renderer.noise = 1.0", f"Renderer.block_size = {block_size}", "Training.adam_epsilon = 1e-4"
    trainer = Trainer(*parts(tiny_config(scene_dir, *bindings, preset="depth_linear.gin")))
    trainer.advance(1)
    state = trainer.snapshot().state
    return np.concatenate([x.ravel() for x in jax.tree.leaves((state.optimiser[1].mu, state.params))])


def sparse_updates(scene_dir, block_size=None):
    """Two steps, so that the second reads what the first wrote on another device. Poses send gradients back too."""
    bindings = "Training.refine_poses = True", "Training.adam_epsilon = 1e-4", f"Renderer.block_size = {block_size}"
    trainer = Trainer(
        *parts(sparse_config(scene_dir, "Training.warmup_steps = 0", "FeatureGrid.levels = 3", *bindings))
    )
    trainer.advance(1), trainer.advance(2)
    state, errors = (snapshot := trainer.snapshot()).state, snapshot.errors
    seconds = [np.log(x + 1e-14) for x in state.optimiser["tables"].values()]
    return np.concatenate([x.ravel() for x in jax.tree.leaves((seconds, state.params, errors))])


@pytest.mark.slow
@pytest.mark.long
def test_devices_and_blocks_do_not_change_the_update(scene_dir, tmp_path):
    for count in (1, 3, 4):  # Three cannot share the batch equally.
        command("tests.training.test_step", scene_dir, tmp_path / f"{count}.npz", devices=count)
    one, *more = (dict(np.load(tmp_path / f"{count}.npz")) for count in (1, 3, 4))
    for found in (*more, {"dense": one_update(scene_dir, 7), "sparse": sparse_updates(scene_dir, 7)}):
        np.testing.assert_allclose(found["dense"], one["dense"], atol=2e-7, equal_nan=False)
        # Rounding can change which sample carries a ray's gradient. A level that was out of date would be 2% or more.
        gaps = np.abs(found["sparse"] - one["sparse"])
        assert np.isfinite(gaps).all() and (gaps > 1e-3).mean() < 0.004


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 8), reason="JAX can export a pmap only from 0.8")
@pytest.mark.parametrize(
    ("preset", "stage"),
    [
        ("mipnerf_linear.gin", 0),
        ("blender_linear.gin skip.gin", 0),
        ("diver_linear.gin", 1),
        ("diver_linear.gin", 2),
        ("instant_capture.gin", 0),
    ],
)
def test_the_paper_sized_step_lowers_for_a_tpu(scene_dir, monkeypatch, preset, stage):
    """`make test-cuda` does far more for GPUs."""
    files, bindings = ([word for word in preset.split() if ("=" in word) == binds] for binds in (False, True))
    model, training, pixels = parts(config.load(files, [f"Data.dir = {str(scene_dir)!r}", *bindings]))
    model = model.at_stage(stage)
    monkeypatch.setenv("PLNERF_CARD", "A100")  # For the block sizes and forms that an accelerator gets.

    def for_a_tpu(*settings):
        return SimpleNamespace(
            lower=export.export(jax.jit(dispatch.compiled_loop.__wrapped__(*settings)), platforms=("tpu",))
        )

    monkeypatch.setattr("plnerf_jax.training.trainer.compiled_loop", for_a_tpu)
    exported = lowered_steps(model, training, pixels, Capacity())
    assert exported.platforms == ("tpu",)
    assert "stablehlo.dot_general" in exported.mlir_module()


@pytest.mark.parametrize("preset", ["blender_linear.gin", *slow("instant_capture.gin", GRID)])
def test_train_step_in_a_pmap_of_ones_own_takes_the_trainers_steps(preset, scene_dir):
    model, training, pixels = parts(tiny_config(scene_dir, "Training.error_sampling = 0.0", preset=preset))
    overview, trainer = pixels.overview(model.space, training.seed, preset == GRID), Trainer(model, training, pixels)

    @functools.partial(jax.pmap, axis_name=AXIS, in_axes=(0, 0, None))
    def step(state, drawn, number):
        return train_step(state, ray_batch(drawn, number, overview, model, training, AXIS), model, training)

    state = first_state(model, training, pixels)
    for number in range(1 if preset == GRID else 2):  # The grid's next stage is the trainer's to start.
        state, stats = step(
            state, jax.tree.map(lambda x: x.reshape(2, -1, *x.shape[1:]), pixels.draw(number, training)), number
        )
        assert stats.loss[0] == pytest.approx(trainer.advance(number + 1).loss[0], rel=1e-5)
    close = functools.partial(np.testing.assert_allclose, atol=1e-5)
    jax.tree.map(close, devices.unreplicate(state.params), trainer.snapshot().state.params)


@pytest.mark.slow
def test_a_batch_that_the_devices_cannot_share_equally_has_the_loss_of_its_own_rays(scene_dir):
    model, training, pixels = parts(tiny_config(scene_dir, "Training.batch_size = 7"))
    batch = ray_batch(pixels.draw(0, training), 0, pixels.overview(model.space, 0), model, training)
    expected, _ = jax.jit(loss_fn, static_argnums=(2, 3))(initial_state(model, training).params, batch, model, training)
    assert Trainer(model, training, pixels).advance(1).loss[0] == pytest.approx(float(expected), rel=1e-5)


def test_a_users_loss_sees_every_setting_as_it_is(scene_dir):
    seen = []

    def noting(inputs):
        seen.append(inputs.training)
        return inputs.passes[-1].opacity

    model, training, pixels = parts(tiny_config(scene_dir, "Training.seed = 7"))
    lowered_steps(model, training := dataclasses.replace(training, losses=[noting]), pixels, None)
    assert {*seen} == {training}


def test_a_step_that_is_not_finite_changes_nothing(scene_dir):
    model, training, pixels = parts(tiny_config(scene_dir))
    pixels.pool.areas[3] = np.nan
    trainer = Trainer(model, training, pixels)
    before = trainer.snapshot().state
    assert not trainer.advance(1).finite.any()
    jax.tree.map(np.testing.assert_array_equal, trainer.snapshot().state, before)


@pytest.mark.slow
def test_the_constant_warm_up_is_the_constant_rule(scene_dir):
    def losses(*bindings):
        trainer = Trainer(*parts(tiny_config(scene_dir, *bindings)))
        return [float(trainer.advance(trainer.step + 1).loss[0]) for _ in range(3)]

    warm, constant = losses("Training.constant_steps = 2"), losses("Renderer.quadrature = @constant")
    assert warm[:2] == constant[:2] and warm[2] != constant[2]


@pytest.mark.slow
def test_the_step_is_traced_once(scene_dir, monkeypatch):
    traces, update = [], dispatch.train_step
    monkeypatch.setattr(dispatch, "train_step", lambda *a, **k: traces.append(1) or update(*a, **k))
    dispatch.compiled_loop.cache_clear()
    trainer = Trainer(*parts(tiny_config(scene_dir)))
    for limit in (1, 2, 3):
        trainer.advance(limit)
    assert len(traces) == 1


def test_the_learning_rate_stretches_to_the_run():
    paper = Training()
    for training in (paper, dataclasses.replace(paper, steps=100)):
        rates = training.rate(np.array([0, 0.5, 1]) * training.steps)
        np.testing.assert_allclose(rates, [5e-4, 5e-4 / 10**0.5, 5e-5], rtol=1e-5)
    warm = Training(steps=100, warmup_steps=2500, decay=1.0)
    np.testing.assert_allclose(warm.rate(np.array([0, 10])), [5e-6, 5e-4], rtol=1e-5)


if __name__ == "__main__":
    if jax.device_count() > 1:
        shards.LARGE = 50  # So that these few parameters are shared out as a grid's are.
    import sys

    np.savez(sys.argv[2], dense=one_update(sys.argv[1]), sparse=sparse_updates(sys.argv[1]))
