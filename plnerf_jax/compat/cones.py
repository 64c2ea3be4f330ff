"""`rendering.cones`, whose sampling is now a strategy."""

from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.strategies import Cones


def coarse_to_fine(job: RenderContext, coarse_params: Params, fine_params: Params) -> list[Pass]:
    return Cones().render(job, {"coarse": coarse_params, "fine": fine_params})
