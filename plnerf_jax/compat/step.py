"""`training.step.gradients`, from before the loss had named terms."""

from jaxtyping import Array

from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.model import Model
from plnerf_jax.training.batches import Batch, Overview
from plnerf_jax.training.settings import Training
from plnerf_jax.training.step import State, batch_gradients


def gradients(
    model: Model, training: Training, state: State, overview: Overview, batch: Batch, step: Array
) -> tuple[Params, tuple[Array, Array, Array]]:
    grads, (terms, mse, matter) = batch_gradients(model, training, state, overview, batch, step)
    return grads, (sum(terms.values(), 0 * mse), mse, matter)
