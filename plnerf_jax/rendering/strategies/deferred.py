"""Deferred shading: features are composited along the ray, and the colour network runs once for each pixel."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Field, Params
from plnerf_jax.fields.proposals import DensityTable
from plnerf_jax.rendering import queries
from plnerf_jax.rendering.context import RenderContext, overrides, summed
from plnerf_jax.rendering.nodes import Nodes, Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.guided import Guided, first_samples, proposal_pass
from plnerf_jax.rendering.strategies.proposal_losses import cross_entropy
from plnerf_jax.system.errors import require
from plnerf_jax.volume.compositing import node_weights, weights

EMPTY = 1e-3  # An image leaves out the rays to which the first proposal gives less opacity than this.


@dataclasses.dataclass(frozen=True)
class Deferred(Guided):
    """Two proposal grids place the fine samples. Their features are composited, and then turned into one colour.

    This is the deferred shading of Hedman et al. (SNeRG, 2021), behind two rounds of sampling as in Mip-NeRF 360.
    """

    coarse_resolution: int = 64  # The first grid has about this number of cells, cubed.
    resolution: int = 256  # The same for the second.
    num_between: int = 32  # The number of samples of the second grid, which are drawn from the first.
    rate_factor: float = 6.0  # Multiplies the grids' learning rate.
    spread: float = 0.03  # The share of samples spread along the whole ray, so that density can appear anywhere.
    annealed_by: float = 0.05  # The fraction of the run over which `spread` comes down from a half.
    # An image that is not jittered takes this many times `Renderer.num_fine` samples, which smooths its silhouettes.
    image_factor: int = 1

    name: ClassVar[str] = "deferred"
    training_blocks: ClassVar[int] = 4
    defers_shading: ClassVar[bool] = True

    def networks(self, field: Field, renderer: Renderer) -> dict[str, Field]:
        first = DensityTable(box=field.box, resolution=self.coarse_resolution, rate=self.rate_factor)
        second = first.clone(resolution=self.resolution, levels=2)
        return {"first_proposal": first, "second_proposal": second, "fine": field}

    def single_queries(self, renderer: Renderer) -> dict[str, int]:
        return {"first_proposal": renderer.num_coarse, "second_proposal": self.num_between, "fine": renderer.num_fine}

    def sized_for(self, resolution: float, rays: float) -> dict[str, Any]:
        second = round(min(max(resolution / 4, 256), max(resolution, 8), 1024))
        return {
            "deferred.coarse_resolution": min(second // 2, 64 if resolution < 3000 else 96),
            "deferred.resolution": second,
            "Renderer.num_coarse": 40 if resolution < 1000 else 48 if resolution < 3000 else 64,
            "Renderer.num_fine": 16 if rays < 2.5e7 else 24 if rays < 3e8 else 32,
        }

    def queries_per_ray(self, field: Field, renderer: Renderer) -> int:
        return sum(self.single_queries(renderer).values())

    def check(self, renderer: Renderer) -> None:
        super().check(renderer)
        require(self.image_factor >= 1, f"deferred.image_factor is {self.image_factor}. Set it to 1 or more.")
        require(self.coarse_resolution >= 2, "Set deferred.coarse_resolution to 2 or more.")

    def ignored_settings(self, field: Field, renderer: Renderer) -> dict[str, str]:
        return self.unused_settings | {"Renderer.march": "it queries all of a ray's samples at once"}

    def on_cones(self, field: Field) -> bool:
        return True

    def cheap_queries(self, field: Field, renderer: Renderer) -> bool:
        return field.is_table()

    def differentiable_in_rays(self, renderer: Renderer) -> bool:
        return True

    def loss_terms(self) -> dict[str, Callable[[Any], Array]]:
        return {"interlevel": cross_entropy}

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        count = context.renderer.num_fine * (self.image_factor if context.keys is None else 1)
        passes, s, nodes = self.sample(context, params, count)
        return [*passes, _shade(context, params["fine"], s, nodes)]

    def may_hit(self, context: RenderContext, params: Params) -> Bool[Array, "rays"]:
        grid = self.networks(context.field, context.renderer)["first_proposal"]
        first = proposal_pass(context, grid, params["first_proposal"], *first_samples(context))
        return ~(first.opacity < EMPTY)  # So that a NaN still shows.


def mean_features(shares: Float[Array, "rays n"], features: Array, opacity: Float[Array, "rays 1"]) -> Array:
    """Each ray's weighted mean of its samples' features."""
    return jnp.einsum("rn,rnf->rf", shares, features, precision="highest") / (opacity + 1e-3)


def _shade(context: RenderContext, params: Params, s: Float[Array, "rays n"], nodes: Nodes) -> Pass:
    """The pass whose colour is that of the ray's mean features."""
    field, rule, rays = context.field, context.renderer.quadrature, context.rays
    samples = context.cones(s)
    at = context.queries(samples, stream=1)
    tau, features = queries.density_and_features(field, params, at)
    if (mask := context.sample_mask(samples, s)) is not None:
        tau = jnp.where(mask, tau, 0.0)

    tau = nodes.densities(tau)
    w = weights(nodes.s, tau, rule)
    opacity, shares = w.sum(axis=-1, keepdims=True), nodes.to_samples(node_weights(nodes.s, tau, w, rule))
    mean = mean_features(shares, features, opacity)
    rgb = context.blend(field.shaded(params, mean, rays.views).rgb[:, None], opacity)
    # Only colour is deferred. Extras are evaluated at each sample, since they need not be linear in the features.
    extras = field.shaded(params, features, at.views).extras if overrides(field, Field.extras) else {}
    return Pass(rgb, opacity[:, 0], w, nodes.s, tau, nodes.positions, summed(extras, shares))
