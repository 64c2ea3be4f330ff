"""Released functions that made or scored passes, before strategies and the render context did."""

from typing import Any, Literal

from jaxtyping import Array

from plnerf_jax.compat.names import call_on_passes
from plnerf_jax.compat.proposal import interlevel_loss
from plnerf_jax.compat.split import Split
from plnerf_jax.fields.base import Params, Samples
from plnerf_jax.rendering import Pass, RenderContext
from plnerf_jax.rendering.nodes import Nodes
from plnerf_jax.rendering.strategies import Hierarchical, Voxels

Answer = Literal["opacity", "optical depth"]


def at_points(job: RenderContext, params: Params, s: Array, stream: int = 0) -> Pass:
    return job.at_points(params, s, stream)


def shade(job: RenderContext, params: Params, places: Samples, alive: Array | None, nodes: Nodes, stream: int) -> Pass:
    return RenderContext.shade(job, params, places, alive, nodes, stream)


def coarse_to_fine(job: RenderContext, coarse_params: Params, fine_params: Params) -> list[Pass]:
    return Hierarchical().render(job, {"coarse": coarse_params, "fine": fine_params})


def opacity_then_colour(job: RenderContext, params: Params, _: Params) -> list[Pass]:
    return Split().render(job, {"fine": params})


def through_voxels(job: RenderContext, params: Params, _: Params) -> list[Pass]:
    return Voxels().render(job, {"fine": params})


def interlevel(passes: list[Pass], rule: Any) -> Array:
    return call_on_passes(interlevel_loss, passes, rule)
