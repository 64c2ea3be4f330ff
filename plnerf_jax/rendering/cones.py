"""Sampling over stretches of a pixel's cone, as in Mip-NeRF."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Params, Places
from plnerf_jax.rendering.passes import Job, Nodes, Pass
from plnerf_jax.scenes.space import Rays, Space
from plnerf_jax.volume.rules import interval_means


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


def gaussians(space: Space, rays: Rays, edges: Float[Array, "rays n+1"]) -> Places:
    """The Gaussian that stands for each interval. In NDC a pixel's cone is a cylinder."""
    lengths = space.stretch(edges)
    moments = cylinder_moments if space.kind == "forward" else frustum_moments
    mean, along, across = (x[..., None] for x in moments(lengths[:, :-1], lengths[:, 1:], rays.radii[:, None]))
    direction = rays.directions[:, None]
    # The covariance is across I + (along - across) d dᵀ. Carry it through the contraction's Jacobian.
    points, push = jax.linearize(space.contract, rays.origins[:, None] + mean * direction)
    axial = push(jnp.broadcast_to(direction, points.shape)) ** 2
    isotropic = sum(push(jnp.broadcast_to(axis, points.shape)) ** 2 for axis in np.eye(3, dtype=points.dtype))
    return Places(points, variances=along * axial + across * jnp.maximum(isotropic - axial, 0))


def coarse_to_fine(job: Job, coarse_params: Params, fine_params: Params) -> list[Pass]:
    """Mip-NeRF's two passes. The fine one sees only the resampled intervals."""
    settings = job.renderer
    count = settings.num_coarse
    jittered = (jnp.arange(count + 1) + job.uniform(0, count + 1) - 0.5) / count
    # The first and last edge jitter inwards only, so that they stay within the ray.
    edges = job.along(jnp.minimum(jnp.abs(jittered), 2 - jittered))
    coarse = _over_intervals(job, coarse_params, edges, stream=0)
    if not settings.num_fine:
        return [coarse]
    count = settings.num_fine + 1
    u = job.strata(1, count) if job.keys is not None else jnp.linspace(0, 1, count)
    edges = jax.lax.cummax(job.resample(coarse, u), axis=1)
    return [coarse, _over_intervals(job, fine_params, edges, stream=1)]


def _over_intervals(job: Job, params: Params, edges: Array, stream: int) -> Pass:
    # The rule says where an interval's value sits: at its start if constant, and at its centre if linear.
    anchors = interval_means(edges, job.renderer.quadrature)
    nodes = Nodes.around(anchors, edges[:, 0], edges[:, -1], clear_ends=False, opaque_far=job.opaque_far)
    places = gaussians(job.space, job.rays, edges)
    alive = job.alive(places, edges[:, :-1])
    if alive is not None:  # An interval can be longer than a cell, so look at its ends too.
        at_edges = jnp.asarray(job.alive(Places(job.space.points(job.rays, edges)), edges))
        alive |= at_edges[:, :-1] | at_edges[:, 1:]
    return job.shade(params, places, alive, nodes, stream)
