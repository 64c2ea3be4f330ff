"""The formulas of the losses that are added to the squared error, each with one value for each ray."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.geometry.rays import Rays
from plnerf_jax.rendering.context import centred_bins
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.volume.lastaxis import running_total


def depth(
    model: Model,
    final: Pass,
    rays: Rays,
    distances: Float[Array, "rays hypotheses"],
    u: Float[Array, "rays k"],
    centre: bool = False,
) -> Float[Array, "rays"]:
    """The mean distance from samples of where a ray ends to its nearest true depth, and 0 without one.

    Gradients reach density through the sampler. The distance is in the ray's parameter, so that the loss's
    weight holds for scenes of any scale. `centre` draws from the bins that resampling uses.
    """
    truth = model.space.parameters(rays, distances)
    valid = (distances > 0) & (truth >= rays.near[:, None]) & (truth <= rays.far[:, None])
    renderer, rule = model.renderer, model.renderer.quadrature
    if centre:
        samples = renderer.sampler(centred_bins(renderer, final.s), final.tau, u, rule, mass=final.weights)
    else:
        samples = renderer.sampler(final.s, final.tau, u, rule)
    samples = model.strategy.positions(final, samples)
    misses = jnp.where(valid[:, None], jnp.abs(samples[..., None] - truth[:, None]), 1e9).min(axis=-1)
    return jnp.where(valid.any(axis=-1), misses.mean(axis=-1), 0.0)


def expected_depth_error(
    model: Model, rendered: Pass, rays: Rays, distances: Float[Array, "rays"]
) -> Float[Array, "rays"]:
    """The mean gap, in the ray's parameter, between where a ray ends and its known distance. 0 without one."""
    truth = jax.lax.stop_gradient(model.space.parameters(rays, distances[:, None]))
    middles = 0.5 * (rendered.positions[:, :-1] + rendered.positions[:, 1:])
    misses = (rendered.weights * jnp.abs(jax.lax.stop_gradient(middles) - truth)).sum(axis=-1)
    return jnp.where((distances > 0) & (truth[:, 0] > rays.near) & (truth[:, 0] < rays.far), misses, 0.0)


def nearness(final: Pass, start: Float[Array, "rays"], end: Float[Array, "rays"]) -> Float[Array, "rays"]:
    """The expected value, where a ray ends, of a ramp that falls from 1 at the parameter `start` to 0 at `end`."""
    middles = jax.lax.stop_gradient(0.5 * (final.positions[:, :-1] + final.positions[:, 1:]))
    return (final.weights * jnp.maximum(end[:, None] - middles, 0)).sum(axis=-1) / (end - start)


def sparsity(model: Model, final: Pass) -> Float[Array, "rays"]:
    """DIVeR's Cauchy penalty, log(1 + 2 τ²), averaged over the samples that were not skipped."""
    tau = final.tau[:, 1 : -2 if model.opaque_far else -1]
    return jnp.log1p(2 * tau**2).sum(axis=-1) / jnp.maximum((tau > 0).sum(axis=-1), 1)


def distortion(final: Pass, rays: Rays) -> Float[Array, "rays"]:
    """Mip-NeRF 360's penalty: the expected gap between two points where a ray ends, as a share of its length."""
    s = (final.positions - rays.near[:, None]) / (rays.far - rays.near)[:, None]
    w, middle = final.weights, 0.5 * (s[:, :-1] + s[:, 1:])
    before = middle * running_total(w)[:, :-1] - running_total(w * middle)[:, :-1]
    return (2 * w * before + w**2 * jnp.diff(s) / 3).sum(axis=-1)
