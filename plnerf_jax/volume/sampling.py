"""Drawing the places where a ray ends, given that it ends between its first and last node."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import jax.numpy as jnp
from jax import Array

from plnerf_jax.volume.compositing import optical_depths, weights
from plnerf_jax.volume.lastaxis import NEGLIGIBLE, as_rays, rank, ratio, running_total, take
from plnerf_jax.volume.rules import Rule

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Sampler(Protocol):
    def __call__(self, s: Array, tau: Array, u: Array, rule: Rule, *, mass: Array | None = None) -> Array: ...


def surrogate(
    s: Float[Array, "... n"],
    tau: Float[Array, "... n"],
    u: Float[Array, "... k"],
    rule: Rule,
    *,
    mass: Float[Array, "... n-1"] | None = None,
) -> Float[Array, "... k"]:
    """NeRF's sampler: an interval is chosen by its weight, and the sample is uniform within it.

    `mass`, if given, replaces the weights in the choice of interval. An empty ray is sampled uniformly.
    """
    s, tau, u = as_rays(s, tau, u)
    mass = weights(s, tau, rule) if mass is None else mass
    k, fraction, total = _choose_by_mass(mass, u)
    return _place(s, k, fraction, u, total)


def precise(
    s: Float[Array, "... n"],
    tau: Float[Array, "... n"],
    u: Float[Array, "... k"],
    rule: Rule,
    *,
    mass: Float[Array, "... n-1"] | None = None,
) -> Float[Array, "... k"]:
    """The exact inverse of the ray's CDF: x with F(x) = u F(s[-1]). Differentiable in `s`, `tau` and `u`.

    `mass`, if given, replaces the weights in the choice of interval; within it the sample is still exact.
    An empty ray is sampled uniformly.
    """
    s, tau, u = as_rays(s, tau, u)
    depths = optical_depths(s, tau, rule)
    if mass is None:
        # Search in optical depth, which keeps its precision where the CDF has rounded to 1.
        before = running_total(depths)
        total = before[..., -1:]
        k, covered = _choose(depths, before, _depth_at(u, total))
    else:
        k, v, total = _choose_by_mass(mass, u)
        covered = ratio(_depth_at(v, take(depths, k)), take(depths, k), v)
    left, right = (take(end, k) for end in rule(tau))
    return _place(s, k, _invert_ramp(left, right, covered), u, total)


def _depth_at(u: Array, total: Array) -> Array:
    """The optical depth D with 1 - exp(-D) = u (1 - exp(-total))."""
    ended = -u * jnp.expm1(-total)
    survived = jnp.where(u < 1, (1 - u) + u * jnp.exp(-total), 1.0)
    # Each form is accurate where the other cancels.
    depth = jnp.where(ended < 0.5, -jnp.log1p(-jnp.where(ended < 0.5, ended, 0.0)), -jnp.log(survived))
    return jnp.where(u < 1, depth, total)


def _invert_ramp(left: Array, right: Array, covered: Array) -> Array:
    """The fraction of an interval's width that holds the fraction `covered` of its optical depth.

    This is t = 2r / (left + sqrt(left² + 2 (right - left) r / width)) with the ends scaled to sum to 1.
    Nothing in it cancels, whether opacity rises, falls or is flat.
    """
    a, b = ratio(left, left + right, 0.5), ratio(right, left + right, 0.5)
    at_sample_squared = (1 - covered) * a**2 + covered * b**2
    # The floor bounds the derivative, which is truly infinite where a sample lands on zero opacity.
    return covered / (a + jnp.sqrt(jnp.maximum(at_sample_squared, 1e-14)))


def _choose(amounts: Array, before: Array, target: Array) -> tuple[Int[Array, "... k"], Array]:
    """The interval in which the running total reaches `target`, and the fraction of its amount needed."""
    last_used = jnp.where(amounts > 0, jnp.arange(amounts.shape[-1]), 0).max(axis=-1, keepdims=True)
    k = jnp.clip(rank(before, target, "right") - 1, 0, last_used)
    amount = take(amounts, k)
    needed = jnp.where(target < before[..., -1:], target - take(before, k), amount)
    needed = jnp.where(needed < 0, 0.0, jnp.where(needed > amount, amount, needed))
    return k, ratio(needed, amount, 0.0)


def _choose_by_mass(mass: Array, u: Array) -> tuple[Int[Array, "... k"], Array, Array]:
    mass = jnp.broadcast_to(mass, u.shape[:-1] + mass.shape[-1:])
    before = running_total(mass)
    total = before[..., -1:]
    return *_choose(mass, before, u * total), total


def _place(s: Array, k: Array, fraction: Array, u: Array, total: Array) -> Array:
    empty = total <= NEGLIGIBLE
    start = jnp.where(empty, s[..., :1], take(s, k))
    end = jnp.where(empty, s[..., -1:], take(s, k + 1))
    x = start + jnp.where(empty, u, fraction) * (end - start)
    return jnp.where(x > end, end, x)
