"""The planarity loss (`Training.planarity_weight`): short rows of pixels in a batch, and how depth bends along them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from plnerf_jax.geometry.rays import Rays
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.system.tuning import fusion_barrier

ROW, ROW_EVERY = 4, 16  # The first four of every 16 rays lie in a row.

# The range of a row's spacing, as a share of the photo's shorter side, under each `Training.planarity_revision`.
SPACINGS = {1: (0.04, 0.32), 2: (0.1, 0.32)}

_NOISE, _BEND = 0.01, 0.1  # The penalty is quadratic in a relative miss below the first, and concave past the second.
_EDGE = 0.12  # The step in the logarithm of colour at which it has fallen by a factor of e.
_DARK = 0.1  # Added to colours before that logarithm.
_SETTLED = 3000  # The steps over which the loss falls to a tenth. Surfaces form in as many, however long the run.
_STEEPEST = 5.0  # A row whose depth changes faster than this crosses an edge, and is no slope.


def windows(values: Array, length: int = ROW) -> Array:
    """Every run of this many consecutive values, along a new first axis."""
    return jnp.stack([values[i : len(values) - length + 1 + i] for i in range(length)])


def starts(view: Array, column: Array, row: Array, counted: Array) -> Bool[Array, "rays-3"]:
    """The rays at which a row of counted pixels starts. It tells by the pixels, so a batch may be cut anywhere."""
    steps = jnp.diff(windows(jnp.column_stack([view, column, row])), axis=0)
    even = (steps == steps[0]).all(axis=(0, 2)) & (steps[0, :, 0] == 0) & steps[0].any(axis=-1)
    return even & windows(counted).all(axis=0)


def pixel_in_row(
    middle: Int[Array, "3 rays"],
    place: Int[Array, "rays"],
    sizes: Int[Array, "views 2"],
    u: Float[Array, "2 rays"],
    revision: int,
) -> Int[Array, "3 rays"]:
    """The view, column and row at this `place` in a row through `middle`. `u` chooses the row's direction and spacing.

    Short rows smooth a surface, and long ones tie it to the textured parts around it.
    """
    shortest, longest = SPACINGS[revision]
    size, angle, share = sizes[middle[0]].T, jnp.pi * u[0], shortest * (longest / shortest) ** u[1]
    step = jnp.maximum(share * size.min(axis=0), 1) * jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    step = jnp.clip(jnp.rint(step).astype(jnp.int32), -((size - 1) // (ROW - 1)), (size - 1) // (ROW - 1))
    span = (ROW - 1) * step  # A row that would cross the photo's edge is moved inside.
    first = jnp.clip(middle[1:] - span // 2, jnp.maximum(-span, 0), size - 1 - jnp.maximum(span, 0))
    return jnp.concatenate([middle[:1], first + step * place])


def planarity(inputs: Any) -> Float[Array, "rays"]:
    """Any depth explains a plain surface, so this prefers the flat one. It eases off as detail is learnt."""
    if inputs.pixels is None or len(inputs.rgba) < ROW:
        return jnp.zeros(len(inputs.rgba))
    view, column, row, rgba, weight = map(jnp.asarray, inputs.pixels[:5])
    final, rays = inputs.passes[-1], jax.lax.stop_gradient(inputs.rays)
    counted = starts(view, column, row, (weight > 0) & (rgba[:, 3] > 127)) * windows(_opacity(final)).min(axis=0)
    if inputs.training.planarity_revision == 1:
        each = (1 - 0.8 * inputs.progress) * _first_bending(inputs.model, final, rays, inputs.target)
    else:
        settled = jnp.minimum(inputs.progress * inputs.training.steps / _SETTLED, 1)
        # Under error sampling, a pixel weighs less than 1 where there is detail to learn, which is no plain surface.
        easy = jnp.minimum(windows(weight).min(axis=0), 1) ** 2 / jnp.maximum(weight[: 1 - ROW], 1e-9)
        each = 0.1**settled * easy * bending(inputs.model, final, rays, inputs.target)
    return inputs.training.planarity_weight * ROW_EVERY * jnp.pad(counted * each, (0, ROW - 1))


def bending(model: Model, final: Pass, rays: Rays, colours: Float[Array, "rays 3"]) -> Float[Array, "rays-3"]:
    """How far the row that starts at each ray is from seeing a straight line, if its colour is plain.

    The miss is measured across the surface. Along the ray it would be larger on a slope, and so would tilt every
    surface towards the cameras. A row's two misses are averaged before the penalty, which keeps a curve and cancels
    five sixths of the samples' noise, since a penalty on that noise draws a surface forward. A row that crosses an
    outline counts for next to nothing, or it would draw the ground up the sides of what stands on it. Depth is a
    geometric mean, which haze near the camera moves little.
    """
    logs, last = _mean_of(jnp.log, model, final, rays), ROW - 1
    slope = (logs[last:] - logs[:-last]) / (_sine(rays.views[:-last], rays.views[last:]) + 1e-9)
    miss = windows(_misses(rays, jnp.exp(-logs)), ROW - 2).mean(axis=0)
    size = jnp.sqrt(miss**2 / (1 + jnp.minimum(slope**2, _STEEPEST**2)) + _NOISE**2) - _NOISE
    steps = jnp.abs(jnp.diff(jnp.log(colours + _DARK), axis=0)).max(axis=-1)
    return jnp.exp(-((windows(steps, last).max(axis=0) / _EDGE) ** 2)) * _BEND * jnp.log1p(size / _BEND)


def _first_bending(model: Model, final: Pass, rays: Rays, colours: Float[Array, "rays 3"]) -> Float[Array, "rays-3"]:
    """Revision 1 of `bending`, which stored runs resume under."""
    bend = 0.03 * jnp.log1p(jnp.abs(_misses(rays, _mean_of(jnp.reciprocal, model, final, rays) + 1e-6)) / 0.03)
    steps = jnp.abs(jnp.diff(colours, axis=0)).mean(axis=-1)
    return jnp.exp(-windows(steps, ROW - 1).max(axis=0) / 0.15) * windows(bend, ROW - 2).mean(axis=0)


def _misses(rays: Rays, inverse: Float[Array, "rays"]) -> Float[Array, "rays-2"]:
    """The relative gap between each ray's inverse distance and that of the line between its neighbours' ends.

    If a ray's direction is a d₁ + b d₂, then on a plane its inverse distance is a / t₁ + b / t₂.
    """
    before, own, after = rays.views[:-2], rays.views[1:-1], rays.views[2:]
    flat = (_sine(own, after) * inverse[:-2] + _sine(before, own) * inverse[2:]) / (_sine(before, after) + 1e-9)
    return 2 * (flat - inverse[1:-1]) / (flat + inverse[1:-1])


@fusion_barrier
def _mean_of(function: Callable[[Array], Array], model: Model, final: Pass, rays: Rays) -> Float[Array, "rays"]:
    """The mean of a function of the distance at which each ray ends, in the normal frame."""
    middles = jax.lax.stop_gradient(0.5 * (final.positions[:, :-1] + final.positions[:, 1:]))
    values = function(jnp.maximum(model.space.scale * model.space.distances(rays, middles), 1e-3))
    return (final.weights * values).sum(axis=-1) / (final.opacity + 1e-3)


@fusion_barrier
def _sine(a: Float[Array, "n 3"], b: Float[Array, "n 3"]) -> Float[Array, "n"]:
    return jnp.linalg.norm(jnp.cross(a, b), axis=-1)


@fusion_barrier
def _opacity(final: Pass) -> Float[Array, "rays"]:
    return jax.lax.stop_gradient(final.opacity)
