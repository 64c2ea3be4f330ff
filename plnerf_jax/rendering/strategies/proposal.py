"""Proposals in place of the coarse network, as in Mip-NeRF 360."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import jax
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Field, Params, Samples
from plnerf_jax.fields.proposals import DensityGrid, DensityNetwork
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.cones import over_intervals
from plnerf_jax.rendering.strategies.guided import Guided
from plnerf_jax.rendering.strategies.proposal_losses import cross_entropy, interlevel_loss
from plnerf_jax.system.errors import require


@dataclasses.dataclass(frozen=True)
class Proposal(Guided):
    """A cheap proposal is queried at the coarse samples, and the field only at the fine ones that are drawn from it.

    The proposal learns from the field's weights alone. `proposal.gin` has the settings that trained best.
    """

    resolution: int = 96  # The last grid has about this number of cells, cubed. Each one before it has half as many.
    rate_factor: float = 15.0  # Multiplies the grids' learning rate.
    spread: float = 0.05  # The share of samples spread along the whole ray, so that density can appear anywhere.
    annealed_by: float = 0.1  # The fraction of the run over which `spread` comes down from a half.
    kind: Literal["grid", "network"] = "grid"  # What a proposal is.
    rounds: int = 1  # The number of proposals. Each after the first is queried at samples drawn from the one before.
    num_between: int = 32  # The number of samples in each round after the first.
    depth: int = 2  # The number of layers in a network.
    width: int = 32  # The number of units in each.
    octaves: int = 6  # The number of frequencies in its positional encoding.
    # What a proposal learns by: the likelihood of where the field's rays end, or Mip-NeRF 360's interlevel loss.
    loss: Literal["likelihood", "interlevel"] = "interlevel"
    widen: bool = False  # Draw from a flattened form of the weights, so that samples lie before and behind a surface.
    cones: bool = True  # Query a `ConeField` on the stretches of the cone between samples, and not at points.

    name: ClassVar[str] = "proposal"
    training_blocks: ClassVar[int] = 8  # Each block has a gradient as large as the grids.

    def networks(self, field: Field, renderer: Renderer) -> dict[str, Field]:
        names = ["proposal", *(f"proposal_{i + 1}" for i in range(1, self.rounds))]
        return {name: self._proposal(field, len(names) - i) for i, name in enumerate(names, 1)} | {"fine": field}

    def _proposal(self, field: Field, rounds_after: int) -> Field:
        if self.kind == "grid":
            return DensityGrid(box=field.box, resolution=self.resolution >> rounds_after, rate=self.rate_factor)
        precision = {name: getattr(field, name) for name in ("dtype", "matmul_precision", "mixed_precision")}
        return DensityNetwork(depth=self.depth, width=self.width, octaves=self.octaves, **precision)

    def check(self, renderer: Renderer) -> None:
        super().check(renderer)
        for name in ("rounds", "depth", "width", "octaves"):
            require(getattr(self, name) >= 1, f"proposal.{name} is {getattr(self, name)}. Set it to 1 or more.")

    def ignored_settings(self, field: Field, renderer: Renderer) -> dict[str, str]:
        rules = [
            (self.kind == "grid", ("depth", "width", "octaves"), "its proposal is a grid"),
            (self.kind == "network", ("resolution", "rate_factor"), "its proposal is a network"),
            (self.rounds == 1, ("num_between",), "it has one round"),
            (not field.queried_on_cones, ("cones",), f"{type(field).__name__} is queried at points"),
        ]
        return self.unused_settings | {
            f"proposal.{name}": why for holds, names, why in rules if holds for name in names
        }

    def single_queries(self, renderer: Renderer) -> dict[str, int]:
        once = self.rounds == 1 and not renderer.skip and type(self).render is Proposal.render
        return {"proposal": renderer.num_coarse, "fine": renderer.num_fine} if once else {}

    def queries_per_ray(self, field: Field, renderer: Renderer) -> int:
        return renderer.num_fine + (renderer.num_coarse + (self.rounds - 1) * self.num_between) * field.is_table()

    def cheap_queries(self, field: Field, renderer: Renderer) -> bool:
        return field.is_table()

    def on_cones(self, field: Field) -> bool:
        return self.cones and field.queried_on_cones

    def loss_terms(self) -> dict[str, Callable[[Any], Array]]:
        return {"interlevel": cross_entropy if self.loss == "likelihood" else interlevel_loss}

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        cones = self.on_cones(context.field)
        passes, s, nodes = self.sample(context, params, context.renderer.num_fine + cones)
        if cones:
            return [*passes, over_intervals(context, params["fine"], jax.lax.cummax(s, axis=1), stream=1)]
        samples = Samples(context.space.points(context.rays, s))
        return [*passes, context.shade(params["fine"], samples, context.sample_mask(samples, s), nodes, stream=1)]

    def _mass(self, context: RenderContext, proposed: Pass, spread: Array) -> Float[Array, "rays n-1"]:
        if self.widen:
            return super()._mass(context, proposed, spread)
        return (1 - spread) * proposed.weights + spread / context.renderer.num_coarse
