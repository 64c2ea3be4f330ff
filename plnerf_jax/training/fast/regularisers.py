"""Taking a regulariser's gradient once for a step, or once in several steps, and not for each block of rays."""

import functools
from typing import Any

import jax

from plnerf_jax.fields.base import Params
from plnerf_jax.kernels import shards
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.system.devices import AXIS
from plnerf_jax.training import objective
from plnerf_jax.training.fast.sharded import as_shard
from plnerf_jax.training.ray_batches import RayBatch, is_marked
from plnerf_jax.training.settings import Training
from plnerf_jax.training.state import Step


def regularised(step: Step, model: Model, training: Training, occupancy: Occupancy | None) -> Step:
    """A gradient that is already a shard of the sum gets that shard of the regulariser's.

    The others are summed over the devices later, so each device adds an equal part.
    """

    def gradient(params: Params, batch: RayBatch) -> Any:
        grads, metrics = step.gradient(params, batch)

        def by_kind(of_shard: Any, of_other: Any, tree: Params) -> Params:
            return jax.tree.map(
                lambda g, x: (of_shard if is_marked(g) else of_other)(x), grads, tree, is_leaf=is_marked
            )

        part = functools.partial(by_kind, shards.own, lambda x: x / jax.lax.psum(1, AXIS))
        values = by_kind(lambda shard: shard.value, lambda x: x, grads)
        inputs = objective.Inputs.without_rays(params, batch.shared, model, training, occupancy, AXIS)
        values = objective.add_regularisers(values, inputs, part)
        return by_kind(as_shard, lambda x: x, values), metrics

    return step._replace(gradient=gradient)
