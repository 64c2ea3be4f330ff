"""`rendering.points`, whose functions are now strategies."""

from jaxtyping import Array

from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.job import Job
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.strategies import Hierarchical, Split


def at_points(job: Job, params: Params, s: Array, stream: int = 0) -> Pass:
    return job.at_points(params, s, stream)


def coarse_to_fine(job: Job, coarse_params: Params, fine_params: Params) -> list[Pass]:
    return Hierarchical().render(job, {"coarse": coarse_params, "fine": fine_params})


def opacity_then_colour(job: Job, params: Params, _: Params) -> list[Pass]:
    return Split().render(job, {"fine": params})
