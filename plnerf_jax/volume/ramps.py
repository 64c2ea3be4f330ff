"""One straight piece of opacity, on [0, 1]. `left` and `right` are its opacity at the two ends."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from plnerf_jax.volume.lastaxis import ratio

_SPENT = 10.0  # The optical depth past which `mean_stop` looks no further: 5e-5 of the light is left.
_LEGENDRE = {0.2386191861: 0.4679139346, 0.6612093865: 0.3607615730, 0.9324695142: 0.1713244924}  # Root: weight.
_GAUSS = [(0.5 + side * root / 2, weight / 2) for root, weight in _LEGENDRE.items() for side in (-1, 1)]


def depth_to(left: Array, right: Array, x: Array | float) -> Array:
    """The optical depth from 0 to x."""
    return x * (left + 0.5 * (right - left) * x)


def invert(left: Array, right: Array, covered: Array) -> Array:
    """The fraction of the width that holds the fraction `covered` of the optical depth.

    This is t = 2r / (left + sqrt(left² + 2 (right - left) r / width)) with the ends scaled to sum to 1.
    Nothing in it cancels, whether opacity rises, falls or is flat.
    """
    a, b = ratio(left, left + right, 0.5), ratio(right, left + right, 0.5)
    at_sample_squared = (1 - covered) * a**2 + covered * b**2
    # The floor bounds the derivative, which is truly infinite where a sample lands on zero opacity.
    return covered / (a + jnp.sqrt(jnp.maximum(at_sample_squared, 1e-14)))


def mean_stop(left: Array, right: Array) -> Array:
    """The mean place at which light ends, given that it ends in the piece.

    By parts this is the integral of 1 - F(x) / F(1). Its closed forms, an error function for rising opacity and
    Dawson's integral for falling, cancel badly where opacity is flat or faint. Cut off where the light is spent,
    the integrand is smooth at any opacity, so a short Gauss-Legendre rule serves.
    """
    depth = depth_to(left, right, 1.0)
    reach = jax.lax.stop_gradient(
        jnp.where(depth > _SPENT, invert(left, right, _SPENT / jnp.maximum(depth, _SPENT)), 1)
    )
    ended = sum(w * -jnp.expm1(-depth_to(left, right, reach * x)) for x, w in _GAUSS)
    return reach * (1 - ratio(jnp.asarray(ended), -jnp.expm1(-depth_to(left, right, reach)), 0.5))
