"""The planarity loss (`Training.planarity_weight`): short rows of pixels in a batch, and how depth bends along them."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from plnerf_jax.geometry.rays import Rays
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.system.tuning import fusion_barrier

ROW, ROW_EVERY = 4, 16  # The first four of every 16 rays lie in a row.

_SHORTEST, _LONGEST = 0.04, 0.32  # The range of a row's spacing, as a share of the photo's shorter side.
_BEND = 0.03  # The relative miss from a plane past which `planarity` grows only as a logarithm.
_EDGE = 0.15  # The step in colour over which it falls by a factor of e.


def count(rays: int) -> int:
    """The rows in a batch of this many rays. At least one ray is left over."""
    return len(range(0, rays - ROW, ROW_EVERY))


def places(
    rays: Int[Array, "rays"], in_rows: int
) -> tuple[Bool[Array, "rays"], Int[Array, "rays"], Int[Array, "rays"]]:
    """Whether each ray is in a row, its place there, and how many single rays precede it, if `in_rows` are in rows."""
    row, place = jnp.divmod(rays, ROW_EVERY)
    in_row = (place < ROW) & (row * ROW < in_rows)
    return in_row, jnp.where(in_row, place, 0), rays - jnp.minimum(row * ROW + jnp.minimum(place, ROW), in_rows)


def windows(values: Array, length: int = ROW) -> Array:
    """Every run of this many consecutive values, along a new first axis."""
    return jnp.stack([values[i : len(values) - length + 1 + i] for i in range(length)])


def starts(view: Array, column: Array, row: Array, counted: Array) -> Bool[Array, "rays-3"]:
    """The rays at which a row of counted pixels starts. It tells by the pixels, so a batch may be cut anywhere."""
    steps = jnp.diff(windows(jnp.column_stack([view, column, row])), axis=0)
    even = (steps == steps[0]).all(axis=(0, 2)) & (steps[0, :, 0] == 0) & steps[0].any(axis=-1)
    return even & windows(counted).all(axis=0)


def pixel_in_row(
    middle: Int[Array, "3 rays"], place: Int[Array, "rays"], sizes: Int[Array, "views 2"], u: Float[Array, "2 rays"]
) -> Int[Array, "3 rays"]:
    """The view, column and row at this `place` in a row through `middle`. `u` chooses the row's direction and spacing.

    Short rows smooth a surface, and long ones tie it to the textured parts around it.
    """
    size, angle, share = sizes[middle[0]].T, jnp.pi * u[0], _SHORTEST * (_LONGEST / _SHORTEST) ** u[1]
    step = jnp.maximum(share * size.min(axis=0), 1) * jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    step = jnp.clip(jnp.rint(step).astype(jnp.int32), -((size - 1) // (ROW - 1)), (size - 1) // (ROW - 1))
    span = (ROW - 1) * step  # A row that would cross the photo's edge is moved inside.
    first = jnp.clip(middle[1:] - span // 2, jnp.maximum(-span, 0), size - 1 - jnp.maximum(span, 0))
    return jnp.concatenate([middle[:1], first + step * place])


def planarity(inputs: Any) -> Float[Array, "rays"]:
    """Any depth explains a plain surface, so this prefers the flat one. It eases off as detail is learnt."""
    if inputs.pixels is None or len(inputs.rgba) < ROW:
        return jnp.zeros(len(inputs.rgba))
    view, column, row, rgba, weight, _ = jax.tree.map(jnp.asarray, inputs.pixels)
    in_row = starts(view, column, row, (weight > 0) & (rgba[:, 3] > 127))
    each = bending(inputs.model, inputs.passes[-1], inputs.rays, inputs.target, in_row)
    return inputs.training.planarity_weight * (1 - 0.8 * inputs.progress) * ROW_EVERY * each


def bending(
    model: Model, final: Pass, rays: Rays, colours: Float[Array, "rays 3"], starts: Bool[Array, "rays-3"]
) -> Float[Array, "rays"]:
    """How far the row that starts at each ray is from seeing a straight line, or 0 if none starts there.

    If a ray's direction is a d₁ + b d₂, then on a plane its inverse distance is a / t₁ + b / t₂. The penalty on the
    relative miss is concave, so that it keeps an edge in one place, and is less where the row's colour changes.
    """
    rays = jax.lax.stop_gradient(rays)
    inverse = _inverse_distance(model, final, rays)
    before, own, after = rays.views[:-2], rays.views[1:-1], rays.views[2:]
    flat = (_sine(own, after) * inverse[:-2] + _sine(before, own) * inverse[2:]) / (_sine(before, after) + 1e-9)
    bend = _BEND * jnp.log1p(2 * jnp.abs(flat - inverse[1:-1]) / (flat + inverse[1:-1]) / _BEND)

    plain = jnp.exp(-windows(jnp.abs(jnp.diff(colours, axis=0)).mean(axis=-1), ROW - 1).max(axis=0) / _EDGE)
    counted = starts * windows(_opacity(final)).min(axis=0)
    return jnp.pad(counted * plain * windows(bend, ROW - 2).mean(axis=0), (0, ROW - 1))


@fusion_barrier
def _inverse_distance(model: Model, final: Pass, rays: Rays) -> Float[Array, "rays"]:
    middles = jax.lax.stop_gradient(0.5 * (final.positions[:, :-1] + final.positions[:, 1:]))
    inverse = (final.weights / jnp.maximum(model.space.scale * model.space.distances(rays, middles), 1e-3)).sum(axis=-1)
    return inverse / (final.opacity + 1e-3) + 1e-6


@fusion_barrier
def _sine(a: Float[Array, "n 3"], b: Float[Array, "n 3"]) -> Float[Array, "n"]:
    return jnp.linalg.norm(jnp.cross(a, b), axis=-1)


@fusion_barrier
def _opacity(final: Pass) -> Float[Array, "rays"]:
    return jax.lax.stop_gradient(final.opacity)
