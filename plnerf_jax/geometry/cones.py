"""Stretches of a pixel's cone, as Gaussians."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plnerf_jax.geometry.rays import Rays
from plnerf_jax.geometry.samples import Samples
from plnerf_jax.geometry.space import Space


def frustum_moments(start: Array, end: Array, radius: Array) -> tuple[Array, Array, Array]:
    """A conical frustum's mean distance, and its variances along and across the axis.

    Mip-NeRF's equation 7, in the ratio q of half-width to midpoint, so that thin frustums lose no precision.
    """
    middle, half = (start + end) / 2, (end - start) / 2
    q2 = (half / jnp.maximum(middle, 1e-12)) ** 2
    mean = middle * (1 + 2 * q2 / (3 + q2))
    along = half**2 * (1 / 3 - 4 / 15 * q2 * (12 - q2) / (3 + q2) ** 2)
    across = (radius * middle) ** 2 * (1 / 4 + 5 / 12 * q2 - 4 / 15 * q2**2 / (3 + q2))
    return mean, along, across


def cylinder_moments(start: Array, end: Array, radius: Array) -> tuple[Array, Array, Array]:
    return (start + end) / 2, (end - start) ** 2 / 12, jnp.broadcast_to(radius**2 / 4, start.shape)


def gaussians(space: Space, rays: Rays, edges: Float[Array, "rays n+1"], covariances: bool = False) -> Samples:
    """The Gaussian that stands for each interval, with its `covariances` if asked. In NDC a cone is a cylinder."""
    lengths = space.stretch(edges)
    moments = cylinder_moments if space.kind == "forward" else frustum_moments
    mean, along, across = (x[..., None] for x in moments(lengths[:, :-1], lengths[:, 1:], rays.radii[:, None]))
    direction = rays.directions[:, None]
    # The covariance is across I + (along - across) d dᵀ. Carry it through the contraction's Jacobian.
    points, push = jax.linearize(space.contract, rays.origins[:, None] + mean * direction)

    def carried(product: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Some entries of J d dᵀ Jᵀ, and the same of J Jᵀ."""
        axial = product(push(jnp.broadcast_to(direction, points.shape)))
        axes = (product(push(jnp.broadcast_to(axis, points.shape))) for axis in np.eye(3, dtype=points.dtype))
        return axial, jnp.asarray(sum(axes))

    axial, isotropic = carried(lambda x: x**2)
    samples = Samples(points, variances=along * axial + across * jnp.maximum(isotropic - axial, 0))
    if not covariances:
        return samples
    axial, isotropic = carried(lambda x: x * jnp.roll(x, -1, axis=-1))
    return samples._replace(covariances=along * axial + across * (isotropic - axial))
