"""From opacity and colour at the nodes to a pixel, under any rule."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from plnerf_jax.volume.lastaxis import as_rays, rank, ratio, running_total, take
from plnerf_jax.volume.rules import Rule, interval_means

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Float


class Composite(NamedTuple):
    rgb: Float[Array, "... c"]
    depth: Float[Array, "..."]  # The weighted sum of distances, not divided by opacity.
    opacity: Float[Array, "..."]
    weights: Float[Array, "... n-1"]


def optical_depths(s: Float[Array, "... n"], tau: Float[Array, "... n"], rule: Rule) -> Float[Array, "... n-1"]:
    """The integral of opacity over each interval."""
    return interval_means(jnp.asarray(tau), rule) * jnp.diff(jnp.asarray(s), axis=-1)


def weights(s: Float[Array, "... n"], tau: Float[Array, "... n"], rule: Rule) -> Float[Array, "... n-1"]:
    """The probability of ending in each interval: exp(-D(s[i])) - exp(-D(s[i+1])).

    >>> weights(jnp.array([0.0, 1.0, 2.0]), jnp.array([0.0, 2.0, 0.0]), linear)
    [0.632, 0.233]
    """
    depths = optical_depths(s, tau, rule)
    return jnp.exp(-running_total(depths)[..., :-1]) * -jnp.expm1(-depths)


def composite(
    s: Float[Array, "... n"],
    tau: Float[Array, "... n"],
    rgb: Float[Array, "... n c"],
    rule: Rule,
    background: ArrayLike = 0.0,
) -> Composite:
    """The pixel of a ray. An interval's colour and distance are the means of the rule's two ends."""
    w = weights(s, tau, rule)
    opacity = w.sum(axis=-1)
    colours = interval_means(jnp.swapaxes(jnp.asarray(rgb), -1, -2), rule)
    matter = jnp.einsum("...n,...cn->...c", w, colours, precision="highest")
    pixel = matter + (1 - opacity[..., None]) * jnp.asarray(background)
    depth = (w * interval_means(jnp.asarray(s), rule)).sum(axis=-1)
    return Composite(pixel, depth, opacity, w)


def cdf(
    s: Float[Array, "... n"], tau: Float[Array, "... n"], x: Float[Array, "... k"], rule: Rule
) -> Float[Array, "... k"]:
    """F(x), the probability that the ray ends before x."""
    s, tau, x = as_rays(s, tau, x)
    k = jnp.clip(rank(s, x, "right") - 1, 0, s.shape[-1] - 2)
    left, right = (take(end, k) for end in rule(tau))
    width = take(s, k + 1) - take(s, k)
    covered = jnp.clip(x - take(s, k), 0.0, width)
    partial = covered * (left + 0.5 * (right - left) * ratio(covered, width, 0.0))
    return -jnp.expm1(-take(running_total(optical_depths(s, tau, rule)), k) - partial)
