"""Checking a rule against numerical integration."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from plnerf_jax.volume.compositing import cdf, composite, weights
from plnerf_jax.volume.curves import gauss
from plnerf_jax.volume.rules import Rule, profile
from plnerf_jax.volume.sampling import precise

_RAYS, _NODES, _STEPS = 64, 6, 96
_REMEDIES = {
    "weights": "Its curve's depth must be the integral of its density from 0 to x.",
    "cdf": "Its curve's depth must be right at every x, and not only at 1.",
    "sampler": "Its curve's invert must undo its depth. Leave it out to have it found numerically.",
    "colour": "Equal values at the nodes must give that value at both ends of every piece.",
}


def check_rule(
    rule: Rule, density: Callable[[Any, Any, Any], Any] | None = None, tolerance: float = 1e-4
) -> dict[str, float]:
    """Compares a rule with numerical integration in float64 on random rays, and returns the largest errors.

    They are those of the weights, the CDF, the precise sampler and a uniform colour. It raises `ValueError` if one is
    over `tolerance`, or if a value or a gradient is not finite for densities from 0 to 1e4.
    `density(left, right, x)` is what you mean density to be at the fraction x of an interval, given its two nodes'.
    By default it is what the rule's own pieces and curve say.
    """
    random = np.random.default_rng(0)
    s = np.cumsum(random.uniform(0.02, 0.4, (_RAYS, _NODES)), axis=-1).astype(np.float32)
    tau = (10 ** random.uniform(-2, 1.3, s.shape)).astype(np.float32)
    tau[::4, 2] = tau[::4, 1]  # Closed forms are often 0/0 where density is flat.
    u = random.uniform(0, 0.99, (_RAYS, 8)).astype(np.float32)
    x = s[:, :1] + u * (s[:, -1:] - s[:, :1])

    @jax.jit
    def results(tau: Array, s: Any = s, x: Any = x, u: Any = u) -> tuple[Array, ...]:
        grey = composite(s, tau, jnp.full((*s.shape, 1), 0.3), rule, 0.3).rgb
        return weights(s, tau, rule), cdf(s, tau, x, rule), precise(s, tau, u, rule), grey

    found_weights, found_cdf, drawn, grey = map(np.asarray, results(tau))
    true_cdf = _integrated_cdf(s, tau, rule, density)
    differences = {
        "weights": found_weights - np.diff(true_cdf(s)),
        "cdf": found_cdf - true_cdf(x),
        "sampler": true_cdf(drawn) / true_cdf(s[:, -1:]) - u,
        "colour": grey - 0.3,
    }
    errors = {name: float(np.abs(difference).max()) for name, difference in differences.items()}
    for name, error in errors.items():
        if not error <= tolerance:
            remedy = _REMEDIES[name] if np.isfinite(error) else "Guard its divisions where the two ends are equal."
            raise ValueError(f"This rule's error in the {name} is {error:.2g}, over {tolerance:g}. {remedy}")

    extreme = random.choice(np.array([0, 0, 1e-6, 1, 1e4], np.float32), s.shape)
    total = jax.jit(jax.value_and_grad(lambda tau: sum(part.sum() for part in results(tau))))(extreme)
    if not all(np.isfinite(part).all() for part in total):
        raise ValueError(
            "This rule gives a value or a gradient that is not finite, for densities from 0 to 1e4. Put a floor under "
            "what it divides by, or takes a root or a logarithm of."
        )
    return errors


def _integrated_cdf(s: np.ndarray, tau: np.ndarray, rule: Rule, density: Any) -> Callable[[np.ndarray], np.ndarray]:
    """F(x), from Gauss-Legendre points in many small steps of each piece. It calls none of the rule's integrals."""
    shape = profile(jnp.asarray(tau), rule)
    pieces = [(tau[:, :-1], tau[:, 1:])] if density else shape.pieces
    density = density or shape.curve.density
    points, shares = np.array(gauss(4)).T
    points, shares = ((np.arange(_STEPS)[:, None] + points) / _STEPS).ravel(), np.tile(shares / _STEPS, _STEPS)
    widths = np.diff(s.astype(float))[:, None] / len(pieces)

    def at(x: np.ndarray) -> np.ndarray:
        depth = np.zeros(x.shape)
        for i, ends in enumerate(pieces):
            reach = np.clip((x.astype(float)[..., None] - s[:, None, :-1]) / widths - i, 0, 1)[..., None]
            left, right = (np.asarray(end, float)[:, None, :, None] for end in ends)
            values = np.asarray(density(left, right, reach * points), float)
            depth += (widths * (reach * values * shares).sum(axis=-1)).sum(axis=-1)
        return -np.expm1(-depth)

    return at
