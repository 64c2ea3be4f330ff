"""Sampling over stretches of a pixel's cone, as in Mip-NeRF."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.fields.base import Field, Params, Samples
from plnerf_jax.geometry.cones import gaussians
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Nodes, Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.base import Strategy
from plnerf_jax.rendering.strategies.hierarchical import coarse_and_fine
from plnerf_jax.volume.rules import interval_means


@dataclasses.dataclass(frozen=True)
class Cones(Strategy):
    """Mip-NeRF's sampling of conical frustums, in two passes. The fine one sees only the resampled intervals."""

    half_intervals: bool = True  # Extend the ray past its first and last node, to the ends of their intervals.

    name: ClassVar[str] = "cones"
    unused_settings: ClassVar[dict[str, str]] = {"Renderer.centre_bins": "its bins are its intervals"}

    def networks(self, field: Field, renderer: Renderer) -> dict[str, Field]:
        return coarse_and_fine(field, renderer)

    def on_cones(self, field: Field) -> bool:
        return True

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        settings = context.renderer
        count = settings.num_coarse
        jittered = (jnp.arange(count + 1) + context.uniform(0, count + 1) - 0.5) / count
        # The first and last edge jitter inwards only, so that they stay within the ray.
        edges = context.along(jnp.minimum(jnp.abs(jittered), 2 - jittered))
        coarse = self._over(context, params.get("coarse", params["fine"]), edges, stream=0)
        if not settings.num_fine:
            return [coarse]
        count = settings.num_fine + 1
        u = context.stratified(1, count) if context.keys is not None else jnp.linspace(0, 1, count)
        edges = jax.lax.cummax(context.resample(coarse, u), axis=1)
        return [coarse, self._over(context.after(coarse), params["fine"], edges, stream=1)]

    def _over(self, context: RenderContext, params: Params, edges: Array, stream: int) -> Pass:
        return over_intervals(context, params, edges, stream, self.half_intervals)


def over_intervals(
    context: RenderContext, params: Params, edges: Array, stream: int, half_intervals: bool = True
) -> Pass:
    """A whole pass over the stretches of each ray's cone between these edges."""
    # The rule says where an interval's value sits: at its start if constant, and at its centre if linear.
    anchors = interval_means(edges, context.renderer.quadrature)
    span = edges if half_intervals else anchors
    nodes = Nodes.around(anchors, span[:, 0], span[:, -1], clear_ends=False, opaque_far=context.opaque_far)
    samples = gaussians(context.space, context.rays, edges, context.field.reads_covariances)
    mask = context.sample_mask(samples, edges[:, :-1])
    if mask is not None:  # An interval can be longer than a cell, so look at its ends too.
        at_edges = jnp.asarray(context.sample_mask(Samples(context.space.points(context.rays, edges)), edges))
        mask |= at_edges[:, :-1] | at_edges[:, 1:]
    return context.shade(params, samples, mask, nodes, stream)
