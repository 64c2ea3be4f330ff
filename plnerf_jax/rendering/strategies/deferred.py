"""Deferred shading: features are composited along the ray, and the colour network runs once for each pixel."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Field, Params, Samples
from plnerf_jax.fields.feature_grid import DensityTable
from plnerf_jax.kernels.tables import materialised
from plnerf_jax.rendering import queries
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.proposal import Proposal
from plnerf_jax.volume.compositing import node_weights, weights


@dataclasses.dataclass(frozen=True)
class Deferred(Proposal):
    """Like `@proposal`, but the field's features are composited, and turned into colour once for each ray.

    This is the deferred shading of Hedman et al. (SNeRG, 2021). The proposal grid is fitted by maximum likelihood.
    """

    rate_factor: float = 10.0
    spread: float = 0.03
    annealed_by: float = 0.05
    temper: float = 0.6
    power: float = 0.5
    lead: float = 0.3
    eps: float = 1e-4

    name: ClassVar[str] = "deferred"
    training_blocks: ClassVar[int] = 2
    unused_settings: ClassVar[dict[str, str]] = Proposal.unused_settings

    def networks(self, field: Field, renderer: Renderer) -> dict[str, Field]:
        grid = DensityTable(box=field.box, resolution=self.resolution, rate=self.rate_factor)
        return {"proposal": grid, "fine": field}

    def ignored_settings(self, field: Field, renderer: Renderer) -> dict[str, str]:
        return self.unused_settings | {"Renderer.march": "it queries all of a ray's samples at once"}

    def loss_terms(self) -> dict[str, Callable[[Any], Array]]:
        return {"interlevel": cross_entropy}

    def differentiable_in_rays(self, renderer: Renderer) -> bool:
        return True

    def single_queries(self, renderer: Renderer) -> dict[str, int]:
        return {"proposal": renderer.num_coarse, "fine": renderer.num_fine}

    def mass(self, context: RenderContext, proposed: Pass) -> Array:
        w = proposed.weights if self.temper == 1 else weights(proposed.s, self.temper * proposed.tau, context.renderer.quadrature)
        w = materialised(jax.lax.stop_gradient(w))
        if self.lead:
            w = materialised(w + self.lead * jnp.pad(w[:, 1:], ((0, 0), (0, 1))))
        m = w ** self.power if self.power != 0.5 else jnp.sqrt(w)
        return m / jnp.maximum(m.sum(axis=-1, keepdims=True), 1)

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        proposed, x, nodes = self.propose(context, params["proposal"])
        field, rule, rays = context.field, context.renderer.quadrature, context.rays
        points = context.space.points(rays, x)
        variances = jax.lax.stop_gradient(context.space.footprints(rays, x)[..., None] ** 2 / 4)
        samples = Samples(points, jnp.broadcast_to(variances, points.shape))
        at = queries.Queries(samples, context.noise(1, x.shape[1]), rays.views[:, None])
        tau, features = queries.density_and_features(field, params["fine"], at)
        if (mask := context.sample_mask(samples, x)) is not None:
            tau = jnp.where(mask, tau, 0.0)

        tau = nodes.densities(tau)
        w = weights(nodes.s, tau, rule)
        opacity, shares = w.sum(axis=-1, keepdims=True), nodes.to_samples(node_weights(nodes.s, tau, w, rule))
        mean = jnp.einsum("rn,rnf->rf", shares, features, precision="highest") / (opacity + 1e-3)
        colour = field.apply_method("colour", params["fine"], mean, rays.views)
        rgb = context.blend(colour[:, None], opacity)
        return [proposed, Pass(rgb, opacity[:, 0], w, nodes.s, tau, nodes.positions)]


def cross_entropy(inputs: Any) -> Float[Array, "rays"]:
    """The proposal's negative log-likelihood of the interval where the final pass ends, or of its passing them all.

    The interlevel loss lets a proposal stay opaque in front of a surface that is wrong. With few samples, the field
    then never sees the true one behind it.
    """
    proposed, final = inputs.passes[0], jax.lax.stop_gradient(inputs.passes[-1])
    count = inputs.model.renderer.num_coarse
    first, last = jax.lax.stop_gradient((proposed.s[:, 1:2], proposed.s[:, count : count + 1]))
    middles = 0.5 * (final.s[:, :-1] + final.s[:, 1:])
    # The coarse samples are evenly spaced, so no search is needed.
    k = jnp.clip(1 + (middles - first) * (count - 1) / jnp.maximum(last - first, 1e-9), 0, count).astype(jnp.int32)
    if inputs.model.opaque_far:
        k = jnp.where(jnp.arange(k.shape[1]) < k.shape[1] - 1, k, count + 1)
    ends = final.weights * jnp.log(jnp.take_along_axis(proposed.weights, k, axis=1, mode="promise_in_bounds") + inputs.model.strategy.eps)
    passes = (1 - final.opacity) * jnp.log(1 - proposed.opacity + inputs.model.strategy.eps)
    return -inputs.training.interlevel_weight * (ends.sum(axis=-1) + passes)
