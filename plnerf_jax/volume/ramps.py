"""One straight piece of density, on [0, 1]. `left` and `right` are its density at the two ends."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from plnerf_jax.volume.lastaxis import ratio

_OPAQUE = 10.0  # The optical depth past which `mean_termination` looks no further: a transmittance of 5e-5.
_GAUSS_POINTS = 6


def depth_to(left: Array, right: Array, x: Array | float) -> Array:
    """The optical depth from 0 to x."""
    return x * (left + 0.5 * (right - left) * x)


def invert(left: Array, right: Array, covered: Array) -> Array:
    """The fraction of the width that holds the fraction `covered` of the optical depth.

    This is the paper's equation 14, rearranged:
    t = 2r / (left + sqrt(left² + 2 (right - left) r / width)) with the ends scaled to sum to 1.
    Nothing in it cancels, whether density rises, falls or is flat.
    """
    a, b = ratio(left, left + right, 0.5), ratio(right, left + right, 0.5)
    at_sample_squared = (1 - covered) * a**2 + covered * b**2
    # The floor bounds the derivative, which is truly infinite where a sample lands on zero density.
    return covered / (a + jnp.sqrt(jnp.maximum(at_sample_squared, 1e-14)))


def mean_termination(left: Array, right: Array) -> Array:
    """The expected position at which a ray ends, given that it ends in the piece.

    By parts this is the integral of 1 - F(x) / F(1). Its closed forms, an error function for rising density and
    Dawson's integral for falling, cancel badly where density is flat or faint. Cut off at the optical depth `_OPAQUE`,
    the integrand is smooth at any density, so a short Gauss-Legendre rule serves.
    """
    depth = depth_to(left, right, 1.0)
    reach = jax.lax.stop_gradient(
        jnp.where(depth > _OPAQUE, invert(left, right, _OPAQUE / jnp.maximum(depth, _OPAQUE)), 1)
    )
    roots, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)  # On [-1, 1].
    gauss = zip((0.5 + roots / 2).tolist(), (weights / 2).tolist(), strict=True)
    ended = sum(w * -jnp.expm1(-depth_to(left, right, reach * x)) for x, w in gauss)
    return reach * (1 - ratio(jnp.asarray(ended), -jnp.expm1(-depth_to(left, right, reach)), 0.5))
