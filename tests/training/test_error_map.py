"""Drawing by error, as the trainer does it. `test_drawing.py` holds it to an oracle."""

import jax
import numpy as np
import pytest

from plnerf_jax.training import Training
from plnerf_jax.training.drawing import Pool, draw
from plnerf_jax.training.error_map import Errors

SIZES = np.int32([[37, 20], [18, 43]])  # Neither is a whole number of tiles.
PIXELS = np.hstack([[np.full(size.prod(), i), *np.indices(size).reshape(2, -1)] for i, size in enumerate(SIZES)])
POOL = Pool(
    np.zeros(PIXELS.shape[1], np.uint32), None, None, np.int32([0, 740]), np.ones(2, bool), SIZES, np.ones(2), False
)


def error_at(view, column, row):
    return np.where((view == 1) & (row >= 32), 1.0, 1e-4) * (1 + column / 10)


@jax.jit
def learning(errors, squares):
    return errors.recorded(errors.tiles.holding(*PIXELS), squares, True).updated(0.9)


@jax.jit
def drawn(errors):
    return draw(
        jax.device_put(POOL), errors, 0, 0, Training(batch_size=400_000, error_sampling=0.9), jax.numpy.arange(400_000)
    )


@pytest.fixture(scope="module")
def learnt():
    return learning(Errors.of(SIZES), error_at(*PIXELS))


def test_the_weighted_mean_is_the_mean_over_all_pixels(learnt):
    *chosen, _, weight = jax.device_get(drawn(learnt))[:5]
    assert np.average(error_at(*chosen), weights=weight) == pytest.approx(error_at(*PIXELS).mean(), rel=3e-3)
    np.testing.assert_array_equal(np.unique(chosen, axis=1), np.unique(PIXELS, axis=1))


def test_rays_go_where_the_error_is_and_no_weight_exceeds_the_even_share(learnt):
    view, _, row, _, weight = jax.device_get(drawn(learnt))[:5]
    assert ((view == 1) & (row >= 32)).mean() > 4 * 18 * 11 / SIZES.prod(axis=1).sum() and weight.max() <= 10


def test_a_saved_map_draws_the_same_and_survives_errors_that_are_not_finite(learnt):
    squares = np.r_[np.nan, np.inf, error_at(*PIXELS)[2:]]
    a, b = (drawn(learning(errors, squares)) for errors in (learnt, Errors.of(SIZES, np.stack(learnt[:3]))))
    jax.tree.map(np.testing.assert_array_equal, a, b)
    assert np.isfinite(a.weight).all()
