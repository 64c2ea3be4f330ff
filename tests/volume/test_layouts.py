"""Other models' layouts, and wrong shapes."""

import jax
import numpy as np
import pytest

import plnerf_jax as pl
from tests.volume import oracle

pytestmark = pytest.mark.optimised(False)
RANDOM = np.random.default_rng(0)
EDGES, TAU, RGB = np.sort(RANDOM.uniform(2, 6, (4, 6))), RANDOM.uniform(0, 2, (4, 5)), RANDOM.random((4, 5, 7))


def test_transmittance_and_optical_depth_are_those_at_each_node():
    s, tau = EDGES[0, :5], TAU[0]
    left = 1 - oracle.cdf(s, tau, s, pl.linear)
    np.testing.assert_allclose(pl.transmittance(s, tau, pl.linear), left, atol=1e-6)
    np.testing.assert_allclose(pl.optical_depth(s, tau, pl.linear), -np.log(left), atol=1e-6)


@pytest.mark.parametrize("tau", [TAU, TAU[..., None]])
def test_intervals_under_the_constant_rule_are_alpha_compositing(tau):
    alpha = 1 - np.exp(-TAU * np.diff(EDGES))
    weights = alpha * np.cumprod(np.c_[np.ones(4), 1 - alpha[:, :-1]], axis=1)
    found = jax.jit(lambda *ray: pl.composite_intervals(*ray, pl.constant))(EDGES, tau, RGB)
    np.testing.assert_allclose(found.weights, weights, atol=1e-6)
    np.testing.assert_allclose(found.rgb, (weights[..., None] * RGB).sum(axis=1), atol=1e-6)


def test_intervals_under_the_linear_rule_have_their_values_at_their_centres():
    edges, x = EDGES[0], np.linspace(EDGES[0, 0], EDGES[0, -1], 100_001)
    density = np.interp((x[1:] + x[:-1]) / 2, (edges[1:] + edges[:-1]) / 2, TAU[0])
    light = np.exp(-np.interp(edges, x, np.r_[0, np.cumsum(density * np.diff(x))]))
    found = jax.jit(lambda *ray: pl.composite_intervals(*ray, pl.linear))(edges, TAU[0], RGB[0])
    np.testing.assert_allclose(found.weights, -np.diff(light), atol=1e-5)


SQUARE = np.sort(RANDOM.random((5, 5)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pl.composite(SQUARE, SQUARE, SQUARE, pl.linear), r"rgb \(5, 5\).*rgb as \[..., N, channels\]"),
        (lambda: pl.composite(TAU, TAU, RGB.swapaxes(1, 2), pl.linear), r"rgb \(4, 7, 5\)"),
        (lambda: pl.weights(EDGES, TAU, pl.linear), r"s \(4, 6\), tau \(4, 5\).*from_intervals"),
        (lambda: pl.weights(TAU[..., None], TAU[..., None], pl.linear), "N ≥ 2"),
        (lambda: pl.transmittance(SQUARE, TAU, pl.linear), r"s \(5, 5\), tau \(4, 5\)"),
        (lambda: pl.precise(TAU, TAU, 0.5, pl.linear), r"u or x as \[..., K\]"),
        (lambda: pl.surrogate(TAU, TAU, TAU, pl.linear, mass=TAU), r"mass as \[..., N - 1\]"),
        (lambda: pl.from_intervals(TAU, TAU, pl.linear), r"edges as \[..., N \+ 1\]"),
        (lambda: pl.composite_intervals(EDGES, TAU, TAU, pl.linear), r"\[..., 5, channels\]"),
    ],
)
def test_a_wrong_shape_is_told_with_the_right_ones(call, message):
    with pytest.raises(ValueError, match=message):
        call()
