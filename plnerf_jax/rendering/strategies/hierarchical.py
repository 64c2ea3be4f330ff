"""Sampling at points, coarse to fine, as in NeRF."""

import dataclasses
from typing import ClassVar

from plnerf_jax.fields.base import Field, Params
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.base import Strategy
from plnerf_jax.volume.lastaxis import merge


@dataclasses.dataclass(frozen=True)
class Hierarchical(Strategy):
    """NeRF's hierarchical sampling. The fine network sees the coarse samples and the resampled ones together."""

    name: ClassVar[str] = "hierarchical"

    def networks(self, field: Field, renderer: Renderer) -> dict[str, Field]:
        return coarse_and_fine(field, renderer)

    def queries_per_ray(self, field: Field, renderer: Renderer) -> int:
        return renderer.num_coarse * (2 if renderer.num_fine else 1) + renderer.num_fine

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        settings = context.renderer
        s = context.along(context.stratified(0, settings.num_coarse))
        coarse = context.at_points(params.get("coarse", params["fine"]), s)
        if not settings.num_fine:
            return [coarse]
        # `centre_bins` moves the bins only under the constant rule.
        drawn = context.resample(coarse, context.stratified(1, settings.num_fine), settings.centre_bins)
        return [coarse, context.after(coarse).at_points(params["fine"], merge(s, drawn), stream=1)]


def coarse_and_fine(field: Field, renderer: Renderer) -> dict[str, Field]:
    """NeRF's two networks, unless one pass or a shared network leaves only one."""
    return {"coarse": field, "fine": field} if renderer.num_fine and not renderer.shared_network else {"fine": field}
