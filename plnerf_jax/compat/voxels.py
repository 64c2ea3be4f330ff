"""`rendering.voxels`, whose sampling is now a strategy."""

from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.job import Job
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.strategies import Voxels


def through_voxels(job: Job, params: Params, _: Params) -> list[Pass]:
    return Voxels().render(job, {"fine": params})
