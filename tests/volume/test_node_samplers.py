import numpy as np
import pytest

import plnerf_jax as pl
from plnerf_jax.volume.sampling import at_optical_depths
from tests.volume import oracle

RANDOM = np.random.default_rng(0)
S, TAU, U = np.sort(RANDOM.uniform(2, 6, 10)), RANDOM.uniform(0.1, 2, 10), np.linspace(0.01, 0.99, 40)


def test_histogram_spreads_each_samples_weight_over_the_stretch_that_it_stands_for():
    edges = np.r_[S[0], (S[1:] + S[:-1]) / 2, S[-1]]
    ended = -np.expm1(-np.r_[0, np.cumsum(TAU * np.diff(edges))])
    np.testing.assert_allclose(pl.histogram(S, TAU, U, pl.midpoint), np.interp(U * ended[-1], ended, edges), atol=1e-4)


@pytest.mark.parametrize("scale", [0, 1])
def test_l0_inverts_the_exponential_interpolation_of_the_blurred_weights(scale):
    w = np.r_[np.diff(oracle.cdf(S, scale * TAU, S, pl.constant)), 0]
    peaks = np.maximum(np.r_[w[0], w], np.r_[w, w[-1]])
    t = np.linspace(0, 9, 90_001)
    density = np.exp(np.interp((t[1:] + t[:-1]) / 2, np.arange(10), np.log((peaks[1:] + peaks[:-1]) / 2 + 1e-3)))
    expected = np.interp(np.interp(U * density.sum(), np.r_[0, np.cumsum(density)], t), np.arange(10), S)
    np.testing.assert_allclose(pl.l0(S, scale * TAU, U, pl.constant), expected, atol=1e-4)


@pytest.mark.parametrize("rule", [pl.constant, pl.midpoint, pl.linear])
def test_places_are_found_by_their_optical_depth(rule):
    wanted = np.array([0.1, 1.0, 2.5, 1e3])
    x = np.asarray(at_optical_depths(S, TAU, wanted, rule))
    np.testing.assert_allclose(-np.log1p(-oracle.cdf(S, TAU, x[:3], rule)), wanted[:3], rtol=1e-4)
    assert x[3] == pytest.approx(S[-1])
