"""A table's gradient as a few samples of each ray, and RMSProp on the rows that those touch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from plnerf_jax.geometry.levels import Levels
from plnerf_jax.kernels.probes import Probe
from plnerf_jax.kernels.tables import rows
from plnerf_jax.system.tuning import fusion_barrier
from plnerf_jax.volume.lastaxis import rank, ratio, running_total, take

# A row's second moment decays by this factor once in this many steps, so that a step touches only a slice of them.
DECAY, DECAY_EVERY = 0.9, 64
_UNCHECKED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class SampledGradient(NamedTuple):
    """A table's gradient, as that of the features which were read from it at some points."""

    points: Float[Array, "rays count 3"]
    gradients: Float[Array, "rays count levels features"]


def thinned(probe: Probe, offset: Float[Array, "rays 1"], count: int) -> SampledGradient:
    """Stratified draws of each ray's samples, in proportion to their gradient. `offset` is uniform in [0, 1)."""
    points, gradients = probe
    levels, rays, samples, features = gradients.shape
    if count >= samples:
        return SampledGradient(points, jnp.moveaxis(gradients, 0, 2))
    norms = _norms(gradients)
    before = fusion_barrier(running_total)(norms)
    k, total = _drawn(before, offset, count), before[:, -1:]
    scale = total / count * ratio(jnp.ones(()), take(norms, k), 0.0)  # NaN if any of the ray's gradients is.
    chosen = k + samples * jnp.arange(rays)[:, None]
    drawn = rows(gradients.reshape(-1, features), chosen[..., None] + rays * samples * jnp.arange(levels))
    return SampledGradient(rows(points.reshape(-1, 3), chosen), scale[..., None, None] * drawn)


def decayed(
    table: Float[Array, "rows features"],
    second: Float[Array, "rows"],
    rate: Array,
    l2: Any,
    weight_decay: float,
    warm: bool,
) -> tuple[Array, Array]:
    """Rows and their second moments after all that acts whether or not a ray touched them, for `DECAY_EVERY` steps.

    The penalty `l2` × Σ table² takes a proximal step, which cannot overshoot in a row that no ray holds in place.
    After a `warm` start it spares the rows that no ray has touched yet, or it would take them all the way to 0.
    """
    pull = jnp.where(warm & (second == 0), 0.0, 2 * l2 * jax.lax.rsqrt(second + 1e-32)) + weight_decay
    return table / (1 + DECAY_EVERY * rate * pull)[:, None], DECAY * second


def updated(
    table: Float[Array, "rows features"],
    second: Float[Array, "rows"],
    levels: Levels,
    sampled: SampledGradient,
    rate: Array,
    only: Int[Array, "some"] | None = None,
) -> tuple[Array, Array]:
    """The table and its second moments after a step of RMSProp. Each sample adds its own square to the moments."""
    features = table.shape[1]
    gradients = _by_level(sampled.gradients.reshape(-1, len(levels.lattices), features), only)
    index, shares = fusion_barrier(levels.corners)(sampled.points.reshape(-1, 3), 0, only)
    second = second.at[index].add((1 - DECAY) / DECAY_EVERY * shares**2 * _mean_square(gradients), **_UNCHECKED)
    return table.at[index].add(_step_sizes(second, index, rate * shares)[..., None] * gradients, **_UNCHECKED), second


@fusion_barrier
def _norms(gradients: Float[Array, "levels rays samples features"]) -> Float[Array, "rays samples"]:
    return jnp.sqrt(sum(level[..., i] ** 2 for level in gradients for i in range(gradients.shape[-1])))


@fusion_barrier
def _drawn(
    before: Float[Array, "rays samples+1"], offset: Float[Array, "rays 1"], count: int
) -> Int[Array, "rays count"]:
    found = rank(before, (jnp.arange(count) + offset) / count * before[:, -1:], "right")
    return jnp.clip(found - 1, 0, before.shape[1] - 2)


@fusion_barrier
def _by_level(gradients: Float[Array, "samples levels features"], only: Int[Array, "some"] | None) -> Array:
    gradients = gradients.swapaxes(0, 1)
    return gradients if only is None else gradients.at[only].get(mode="fill", fill_value=0)


@fusion_barrier
def _mean_square(gradients: Float[Array, "... features"]) -> Float[Array, "..."]:
    return jnp.asarray(sum(gradients[..., i] ** 2 for i in range(gradients.shape[-1]))) / gradients.shape[-1]


@fusion_barrier
def _step_sizes(second: Float[Array, "rows"], index: Int[Array, "..."], rates: Float[Array, "..."]) -> Array:
    return -rates * jax.lax.rsqrt(rows(second, index) + 1e-32)
