"""Sampling at points."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.fields.base import Params, Places
from plnerf_jax.rendering.passes import Job, Nodes, Pass
from plnerf_jax.volume.compositing import cdf, weights
from plnerf_jax.volume.lastaxis import merge


def at_points(job: Job, params: Params, s: Array, stream: int = 0) -> Pass:
    places = Places(job.space.points(job.rays, s))
    return job.shade(params, places, job.alive(places, s), _nodes(job, s), stream)


def coarse_to_fine(job: Job, coarse_params: Params, fine_params: Params) -> list[Pass]:
    """NeRF's two passes. The fine network sees the coarse points and the resampled ones together."""
    settings = job.renderer
    s = job.along(job.strata(0, settings.num_coarse))
    coarse = at_points(job, coarse_params, s)
    if not settings.num_fine:
        return [coarse]
    drawn = job.resample(coarse, job.strata(1, settings.num_fine), settings.centre_bins)
    return [coarse, at_points(job, fine_params, merge(s, drawn), stream=1)]


def opacity_then_colour(job: Job, params: Params, _: Params) -> list[Pass]:
    """Opacity at every coarse point, and colour only at the few places where the sampler says the ray ends.

    Each colour sample stands for the part of the ray nearest to it, and is weighed by the exact probability
    of ending there.
    """
    settings, field = job.renderer, job.field
    rule = settings.quadrature

    def geometry(s: Array) -> tuple[Array, Array]:
        return field.ask("geometry", params, Places(job.space.points(job.rays, s)))

    # One offset for the whole ray keeps its nodes evenly spaced.
    s = job.along((jnp.arange(settings.num_coarse) + job.uniform(0, 1)) / settings.num_coarse)
    nodes = _nodes(job, s)
    tau = nodes.opacities(field.activation(geometry(s)[0] + job.noise(0, settings.num_coarse)))
    w = weights(nodes.s, tau, rule)
    opacity = w.sum(axis=-1)
    uncoloured = Pass(jnp.zeros((len(s), 3)), opacity, w, nodes.s, tau, nodes.s)

    x = job.resample(uncoloured, (jnp.arange(settings.num_fine) + job.uniform(1, 1)) / settings.num_fine)
    colours = field.ask("colour", params, geometry(x)[1], job.rays.views[:, None])
    ended = cdf(nodes.s, tau, jax.lax.stop_gradient(0.5 * (x[:, :-1] + x[:, 1:])), rule)
    shares = jnp.diff(ended, prepend=jnp.zeros_like(x[:, :1]), append=opacity[:, None])
    rgb = (shares[..., None] * colours).sum(axis=1) + (1 - opacity[:, None]) * jnp.array(job.space.background)
    return [uncoloured._replace(rgb=rgb)]


def _nodes(job: Job, s: Array) -> Nodes:
    return Nodes.around(s, job.rays.near, job.rays.far, clear_ends=True, opaque_far=job.opaque_far)
