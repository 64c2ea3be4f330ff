import numpy as np
import pytest

from plnerf_jax.training.error_map import ErrorMap

SIZES = np.array([[37, 20], [18, 43]])  # Neither is a whole number of tiles.


def error_at(view, column, row):
    return np.where((view == 1) & (row >= 32), 1.0, 1e-4) * (1 + column / 10)


def all_pixels(views=(0, 1)):
    return np.hstack([[np.full(SIZES[v].prod(), v), *np.indices(SIZES[v]).reshape(2, -1)] for v in views])


@pytest.fixture
def learnt():
    errors = ErrorMap(SIZES, 0.9)
    errors.record(*all_pixels(), error_at(*all_pixels()))
    errors.update()
    return errors


@pytest.mark.parametrize("only", [None, 0, 1])
def test_the_weighted_mean_is_the_mean_over_all_pixels(learnt, only):
    chosen, weight = learnt.draw(np.random.default_rng(0), 400_000, only)
    pixels = all_pixels((0, 1) if only is None else (only,))
    assert np.average(error_at(*chosen), weights=weight) == pytest.approx(error_at(*pixels).mean(), rel=3e-3)
    np.testing.assert_array_equal(np.unique(chosen, axis=1), np.unique(pixels, axis=1))


def test_rays_go_where_the_error_is_and_no_weight_exceeds_the_even_share(learnt):
    (view, _, row), weight = learnt.draw(np.random.default_rng(0), 10_000)
    assert ((view == 1) & (row >= 32)).mean() > 4 * 18 * 11 / SIZES.prod(axis=1).sum() and weight.max() <= 10


def test_a_saved_map_draws_the_same_and_survives_errors_that_are_not_finite(learnt):
    copy = ErrorMap(SIZES, 0.9, learnt.arrays)
    for errors in (learnt, copy):
        errors.record(*all_pixels()[:, :2], np.array([np.nan, np.inf]))
        errors.update()
    a, b = (errors.draw(np.random.default_rng(1), 100) for errors in (learnt, copy))
    assert (a[0] == b[0]).all() and (a[1] == b[1]).all() and np.isfinite(a[1]).all()
