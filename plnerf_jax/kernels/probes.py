"""Taking the gradient of a lookup's result, which is as large as the batch, in place of that of its table."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Probe = tuple[Float[Array, "... 3"], Float[Array, "levels ... features"]]


@jax.custom_vjp
def probed(values: Float[Array, "levels ... features"], points: Float[Array, "... 3"], probe: Probe) -> Array:
    """`values`, unchanged. The gradient with respect to `probe` is the pair of `points` and the gradient of `values`.

    Only the probe's shapes matter. It can be used once in a function, since a second use would add to the points.
    """
    return values


def _forward(values: Array, points: Array, probe: Probe) -> tuple[Array, Array]:
    return values, points


def _backward(points: Array, cotangent: Array) -> Any:
    return cotangent, jnp.zeros_like(points), (points, cotangent)


probed.defvjp(_forward, _backward)
