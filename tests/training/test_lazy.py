import dataclasses

import jax
import numpy as np
import pytest

from plnerf_jax.kernels import shards
from plnerf_jax.training.trainer import Snapshot, Trainer, initial_state
from tests.helpers import tiny_config
from tests.training.test_step import parts


@pytest.mark.slow
def test_lazy_adam_is_adam_on_the_rows_that_a_batch_touches_and_leaves_the_rest(scene_dir, monkeypatch):
    monkeypatch.setattr(shards, "LARGE", 400)  # The grid alone. No other test compiles these settings.
    bindings = "Training.batch_size = 6", "Training.adam_epsilon = 1e-5", "DIVeR.generated_from = 0.01"
    model, training, pixels = parts(tiny_config(scene_dir, *bindings, preset="diver_linear.gin"))

    def two_steps(lazy):
        settings = dataclasses.replace(training, lazy_tables=lazy)
        trainer = Trainer(model, settings, pixels, Snapshot(initial_state(model.at_stage(2), training), stage=2))
        return [(trainer.advance(step), trainer.snapshot().state)[1] for step in (1, 2)]

    def grid(state):
        return np.hstack(
            [tree["fine"]["grid"] for tree in (state.params, state.optimiser[1].mu, state.optimiser[1].nu)]
        )

    (first, second), (dense_first, dense_second) = two_steps(True), two_steps(False)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-7), first, dense_first)
    before, after = (state.optimiser[1].mu["fine"]["grid"] for state in (dense_first, dense_second))
    touched = ~np.isclose(after, 0.9 * before, rtol=1e-5, atol=0).all(axis=1)
    assert touched.any() and before[~touched].any()
    np.testing.assert_allclose(grid(second)[touched], grid(dense_second)[touched], atol=1e-7)
    np.testing.assert_array_equal(grid(second)[~touched], grid(first)[~touched])
