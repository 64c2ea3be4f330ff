"""Taking a regulariser's gradient once for a step, or once in several steps, and not for each block of rays."""

from typing import Any

import jax
from jaxtyping import Array

from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.devices import AXIS
from plnerf_jax.training import objective
from plnerf_jax.training.ray_batches import RayBatch
from plnerf_jax.training.settings import Training
from plnerf_jax.training.step import Step


def regularised(step: Step, number: Array, model: Model, training: Training) -> Step:
    """`number` is the step's. The devices' gradients are summed later, so each adds an equal part."""

    def part(grads: Params) -> Params:
        return jax.tree.map(lambda grad: grad / jax.lax.psum(1, AXIS), grads)

    def gradient(params: Params, batch: RayBatch) -> Any:
        grads, metrics = step.gradient(params, batch)
        return objective.add_regularisers(
            grads, params, number, batch.shared.pixel_count, model, training, part
        ), metrics

    return step._replace(gradient=gradient)
