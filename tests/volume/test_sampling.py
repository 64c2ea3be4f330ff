import itertools

import jax
import numpy as np
import pytest

import plnerf_jax as pl
from tests.helpers import slow
from tests.volume import oracle

rules = pytest.mark.parametrize("rule", [pl.constant, pl.midpoint, pl.linear, pl.linear_colour])
samplers = pytest.mark.parametrize("sampler", [pl.surrogate, pl.precise])


@rules
@pytest.mark.parametrize("profile", oracle.PROFILES)
def test_precise_inverts_the_cdf_in_float32(profile, rule):
    errors, at_float32_limit = oracle.sampler_errors(profile, rule, rays=128)
    assert ((errors <= 1e-4) | at_float32_limit).all()


@rules
def test_gradients_match_finite_differences_of_the_true_inverse(rule):
    random = np.random.default_rng(0)
    arguments = [np.linspace(2, 6, 8) + random.uniform(0, 0.3, 8), random.uniform(0.1, 2, 8), random.random(5)]
    arguments[1][3] = arguments[1][2]  # Equal neighbours, where the paper's root is 0/0.

    def inverse(s, tau, u):
        low, high = np.full(5, s[0]), np.full(5, s[-1])
        for _ in range(50):
            middle = (low + high) / 2
            below = oracle.cdf(s, tau, middle, rule) < u * oracle.cdf(s, tau, s[-1:], rule)
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return low

    jacobians = jax.jit(jax.jacrev(lambda *a: pl.precise(*a, rule), (0, 1, 2)))(*arguments)
    for which, jacobian in enumerate(jacobians):
        for i, nudge in enumerate(1e-6 * np.eye(len(arguments[which]))):
            up, down = (
                inverse(*[a + d if j == which else a for j, a in enumerate(arguments)]) for d in (nudge, -nudge)
            )
            np.testing.assert_allclose(jacobian[:, i], (up - down) / 2e-6, atol=1e-4, rtol=1e-3)


def hard_rays():
    random = np.random.default_rng(1)
    s = np.sort(np.where(random.random((600, 12)) < 0.3, 4.0, random.uniform(2, 6, (600, 12))))
    tau = 10 ** random.uniform(-10, 10, (600, 12)) * (random.random((600, 12)) < 0.7)
    tau[:100] = 10 ** random.uniform(-10, 10, (100, 1))  # Flat.
    tau[100:110] = 0  # Empty.
    tau[110:300] = 10 ** random.uniform(-37, -10, (190, 12))  # As faint as a softplus gets.
    s[300:310] = 3.0  # No length.
    return np.float32(s), np.float32(tau), np.float32(np.r_[0, 1e-9, np.linspace(0.01, 0.99, 29), 1 - 6e-8, 1])


PAIRINGS = [
    *itertools.product([pl.constant, pl.midpoint, pl.linear], [pl.surrogate, pl.precise], [False, True]),
    *itertools.product([pl.midpoint, pl.linear_colour, pl.linear_emission], [pl.histogram, pl.l0], [False]),
]
PAPERS = (pl.constant, pl.surrogate, True), (pl.linear, pl.precise, True)


@pytest.mark.parametrize(
    ("rule", "sampler", "with_mass"),
    [*PAPERS, *slow(*(one for one in PAIRINGS if one not in PAPERS))],
)
def test_hard_rays_give_finite_ordered_samples_inside_the_ray(rule, sampler, with_mass):
    def draw(s, tau, u):
        return sampler(s, tau, u, rule, mass=pl.weights(s, tau, rule) + 1e-5 if with_mass else None)

    s, tau, u = hard_rays()
    x = np.asarray(jax.jit(draw)(s, tau, u))  # Compiled, since XLA rearranges quotients.
    assert ((x >= s[:, :1]) & (x <= s[:, -1:])).all()
    assert np.diff(x).min() > -2e-6
    for gradient in jax.jit(jax.grad(lambda *a: draw(*a).sum(), (0, 1, 2)))(s, tau, u):
        assert np.isfinite(gradient).all()


@pytest.mark.slow
@rules
def test_hard_rays_composite_with_finite_gradients(rule):
    def total(s, tau):
        pixel = pl.composite(s, tau, s[..., None] / 6, rule, 1.0)
        return (pixel.rgb[..., 0] + pixel.depth + pixel.opacity + pl.cdf(s, tau, s + 0.01, rule).sum(-1)).sum()

    assert all(
        np.isfinite(x).all() for x in jax.tree.leaves(jax.jit(jax.value_and_grad(total, (0, 1)))(*hard_rays()[:2]))
    )


@rules
@samplers
def test_an_empty_ray_is_sampled_uniformly(rule, sampler):
    np.testing.assert_allclose(sampler(np.array([2, 3, 6.0]), np.zeros(3), np.array([0, 0.5, 1]), rule), [2, 4, 6])


@rules
def test_surrogate_inverts_the_straight_line_through_the_cdf_at_the_nodes(rule):
    random = np.random.default_rng(2)
    s, tau, u = np.sort(random.uniform(2, 6, 10)), random.uniform(0.1, 2, 10), np.linspace(0, 1, 33)
    at_nodes = oracle.cdf(s, tau, s, rule)
    np.testing.assert_allclose(pl.surrogate(s, tau, u, rule), np.interp(u * at_nodes[-1], at_nodes, s), atol=1e-4)


@rules
@samplers
def test_mass_chooses_the_interval(rule, sampler):
    s, tau, u = np.arange(4.0), np.array([0.5, 2, 1, 0.3]), np.linspace(0.01, 0.99, 50)
    own = sampler(s, tau, u, rule, mass=pl.weights(s, tau, rule))
    np.testing.assert_allclose(own, sampler(s, tau, u, rule), atol=1e-5)
    assert (np.floor(sampler(s, tau, u, rule, mass=np.array([0, 0, 1.0]))) == 2).all()
