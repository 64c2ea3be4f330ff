import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import plnerf_jax as pl
from plnerf_jax.volume.lastaxis import merge
from tests.helpers import ROOT
from tests.volume import oracle

rules = pytest.mark.parametrize("rule", [pl.constant, pl.midpoint, pl.linear, pl.linear_colour, pl.linear_emission])


@rules
def test_weights_and_cdf_match_numerical_integration(rule):
    random = np.random.default_rng(0)
    s, tau = np.sort(random.uniform(2, 6, 9)), random.uniform(0, 2, 9)

    knots = np.r_[s, (s[1:] + s[:-1]) / 2]

    def density(x):
        depth = quad(lambda y: oracle.density_pass(s, tau, y, rule), s[0], x, points=knots[knots < x])[0]
        return oracle.density_pass(s, tau, x, rule) * np.exp(-depth)

    expected = [quad(density, a, b, points=[(a + b) / 2])[0] for a, b in zip(s[:-1], s[1:], strict=True)]
    np.testing.assert_allclose(pl.weights(s, tau, rule), expected, atol=1e-6)
    x = random.uniform(s[0], s[-1], 20)
    np.testing.assert_allclose(pl.cdf(s, tau, x, rule), oracle.cdf(s, tau, x, rule), atol=1e-6)


@pytest.mark.optimised(False)  # Its errors are far above rounding.
@pytest.mark.parametrize(
    ("rule", "order"),
    [(pl.constant, 1), (pl.midpoint, 2), (pl.linear, 2), (pl.linear_colour, 2), (pl.linear_emission, 2)],
)
def test_pixels_converge_at_the_order_of_the_rule(rule, order):
    def density(x):  # For opacity 1 + x².
        return (1 + x**2) * np.exp(-x - x**3 / 3)

    exact = quad(lambda x: density(x) * np.sin(x), 0, 1.5)[0]
    counts, errors = [16, 32, 64, 128], []
    for count in counts:
        s = np.linspace(0, 1.5, count + 1)
        errors.append(abs(pl.composite(s, 1 + s**2, np.sin(s)[:, None], rule).rgb[0] - exact))
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("rule", [pl.constant, pl.midpoint, pl.linear_colour, pl.linear_emission])
def test_a_pixel_is_the_integral_of_what_the_rule_assumes(rule):
    assert oracle.pixel_errors(rule).max() < 3e-4


@pytest.mark.parametrize("rule", [pl.midpoint, pl.linear_colour, pl.linear_emission])
def test_a_pixels_gradient_is_that_of_the_integral(rule):
    s, tau, rgb = np.array([2, 3, 3.5, 5, 6]), np.array([1e-3, 0.5, 0.5, 30, 2]), np.array([0, 1, 0.2, 1, 0])
    found = jax.jit(jax.grad(lambda tau: pl.composite(s, tau, rgb[:, None], rule, 1.0).rgb[0]))(tau)
    ends = [[oracle.pixel(s, tau + sign * nudge, rgb, rule) for sign in (-1, 1)] for nudge in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(found, np.diff(ends)[:, 0] / 2e-4, atol=1e-4, rtol=0.02)


@pytest.mark.slow
def test_under_linear_emission_empty_space_tints_nothing_and_gradients_stay_finite():
    random = np.random.default_rng(3)
    s, rgb = np.float32(np.sort(random.uniform(2, 6, (500, 8)))), np.float32(random.random((500, 8, 3)))
    tau = np.float32(10 ** random.uniform(-35, 10, s.shape) * (random.random(s.shape) < 0.5))
    render = jax.jit(lambda *ray, rule=pl.linear_emission: pl.composite(*ray, rule, 1.0), static_argnames="rule")
    found, repainted = render(s, tau, rgb), np.where(tau[..., None] > 0, rgb, 1 - rgb)
    np.testing.assert_allclose(render(s, tau, repainted).rgb, found.rgb, atol=1e-6)
    np.testing.assert_allclose(render(s, tau, rgb, rule=pl.linear_colour).depth, found.depth, atol=1e-5)
    assert np.abs(render(s, tau, repainted, rule=pl.linear_colour).rgb - found.rgb).max() > 0.1
    grads = jax.jit(jax.grad(lambda *ray: (pixel := render(*ray)).rgb.sum() + pixel.depth.sum(), (0, 1, 2)))(
        s, tau, rgb
    )
    assert all(np.isfinite(grad).all() for grad in grads)


@rules
def test_light_that_passes_the_last_node_is_background(rule):
    s, red = np.linspace(2, 6, 5), np.tile([1.0, 0, 0], (5, 1))
    pixel = pl.composite(s, np.full(5, 0.25), red, rule, np.array([0, 0, 1.0]))
    np.testing.assert_allclose(pixel.rgb, [1 - np.exp(-1), 0, np.exp(-1)], atol=1e-6)
    assert pl.composite(s, np.zeros(5), red, rule, 0.5).rgb.tolist() == [0.5] * 3


@pytest.mark.optimised(False)
@rules
def test_a_batch_equals_vmap_over_its_rays(rule):
    random = np.random.default_rng(1)
    s, tau, rgb = np.sort(random.random((4, 7))), random.random((4, 7)), random.random((4, 7, 3))
    mapped = jax.jit(jax.vmap(lambda *ray: pl.composite(*ray, rule, 1.0)))(s, tau, rgb)
    for a, b in zip(mapped, pl.composite(s, tau, rgb, rule, 1.0), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)


def test_merging_equals_sorting_even_with_ties():
    random = np.random.default_rng(2)
    a, b = (np.sort(random.integers(0, 9, (50, n))).astype(np.float32) for n in (12, 7))
    np.testing.assert_array_equal(jax.jit(merge)(a, b), np.sort(np.hstack([a, b])))


def test_importing_the_package_loads_jax_alone():
    script = (
        "import sys, jax; before = set(sys.modules); import plnerf_jax;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names - {'jax'})"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split() == ["plnerf_jax"]


@rules
def test_a_repeated_node_that_rounds_backwards_before_a_wall_changes_nothing(rule):
    s, tau = np.float32([1, 2, 2, 3]), np.float32([0.5, 0.5, 5e9, 1e10])
    rounded, rgb = np.float32([1, 2, np.nextafter(s[2], s[0]), 3]), np.linspace(0, 1, 12).reshape(4, 3)
    found, true = (jax.jit(pl.composite, static_argnums=3)(nodes, tau, rgb, rule) for nodes in (rounded, s))
    np.testing.assert_allclose(found.rgb, true.rgb, atol=1e-6)
    np.testing.assert_allclose(found.opacity, 1, atol=1e-6)
