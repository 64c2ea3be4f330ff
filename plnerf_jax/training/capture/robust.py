"""The weights of the robust loss (`Training.robust_threshold`), which discounts what only a few photos show.

Each photo learns a coarse map of its residual, which is the photo minus the rendering. Detail that the field lacks
averages out in that map, but a passer-by does not. So a pixel is an outlier only if the area around it is off in the
same direction. RobustNeRF (Sabour et al., 2023) makes a like test within patches. The maps let rays be drawn singly.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from plnerf_jax.fields.base import Params
from plnerf_jax.training.capture.parameters import PHOTOS, SIDE

_MAPS_WEIGHT = 0.01  # Adam undoes it. It keeps the term small in the logged loss.
_ABOVE_AVERAGE = 2.0  # An outlier is also this many times the maps' root mean square, which is large early in a run.

Maps = Float[Array, "photos side side 3"]


def maps_of(params: Params) -> Maps:
    return jnp.asarray(params[PHOTOS]["residual"])


def pixel_weights(inputs: Any) -> Float[Array, "rays"]:
    """What each pixel's colour counts for. Like the next, it is a function of `training.Inputs`."""
    return weights(maps_of(inputs.params), *_residuals(inputs), inputs.training.robust_threshold)


def residual_maps(inputs: Any) -> Float[Array, "rays"]:
    """Trains the robust loss's maps, and nothing else."""
    around, residual = _residuals(inputs)
    return _MAPS_WEIGHT * ((around - residual) ** 2).mean(axis=-1)


def smoothed(maps: Maps, view: Int[Array, "rays"], position: Float[Array, "rays 2"]) -> Float[Array, "rays 3"]:
    """The maps, interpolated at shares of a photo's width and height. A photo has one map at all its scales."""
    at = position * (SIDE - 1)
    corners = jnp.minimum(at.astype(int), SIDE - 2) + jnp.array([[[0, 0]], [[0, 1]], [[1, 0]], [[1, 1]]])
    shares = (1 - jnp.abs(at - corners)).prod(axis=-1, keepdims=True)
    return (shares * maps[view % len(maps), corners[..., 1], corners[..., 0]]).sum(axis=0)


def weights(
    maps: Maps, around: Float[Array, "rays 3"], residual: Float[Array, "rays 3"], threshold: float
) -> Float[Array, "rays"]:
    """Near 1 for most pixels, and a half where both the residual and the map `around` it are at the threshold.

    None is 0, so what all the photos agree on is learnt in the end, however wrong it starts.
    """
    shared = jnp.maximum((around * residual).mean(axis=-1), 0) / _squared_threshold(maps, threshold)
    return jax.lax.stop_gradient(1 / (1 + shared**3))


def discounted(maps: Maps, threshold: float) -> Bool[Array, "photos side side"]:
    """The parts of the photos that count for less than half."""
    return (maps**2).mean(axis=-1) > _squared_threshold(maps, threshold)


def _squared_threshold(maps: Maps, threshold: float) -> Array:
    return jnp.maximum(threshold**2, _ABOVE_AVERAGE**2 * (maps**2).mean())


def _residuals(inputs: Any) -> tuple[Float[Array, "rays 3"], Float[Array, "rays 3"]]:
    """The photo minus the rendering: as its map has it around each pixel, and at the pixel itself."""
    residual = jax.lax.stop_gradient(inputs.target - inputs.passes[-1].rgb)
    if inputs.pixels is None or inputs.sizes is None:
        return jnp.zeros_like(residual), residual
    view, column, row = map(jnp.asarray, inputs.pixels[:3])
    position = (jnp.column_stack([column, row]) + 0.5) / inputs.sizes[view]
    return smoothed(maps_of(inputs.params), view, position), residual
