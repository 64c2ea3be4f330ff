"""Released parts of the training step, from before `loss_fn` and `train_step`. They run under `pmap`."""

import functools
from typing import Any

import jax
from jaxtyping import Array

from plnerf_jax.fields.base import Params
from plnerf_jax.kernels import shards
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.devices import AXIS
from plnerf_jax.training import Training, lazy, loss_fn, objective, ray_batch, train_step
from plnerf_jax.training.batches import Batch, Overview
from plnerf_jax.training.dispatch import compiled_steps, own_factors
from plnerf_jax.training.optimisers import optimiser
from plnerf_jax.training.ray_batches import sum_over_blocks
from plnerf_jax.training.sharding import layout_of
from plnerf_jax.training.step import State, Stats

__all__ = ["Totals", "batch_gradients", "compiled_steps", "gradients", "optimiser", "update", "updated", "with_priors"]

Totals = tuple[dict[str, Any], Array, Array]


def batch_gradients(
    model: Model, training: Training, state: State, overview: Overview, batch: Batch, step: Array
) -> tuple[Params, Totals]:
    loss = functools.partial(loss_fn, model=model, training=training, occupancy=state.occupancy, regularise=False)
    rays = ray_batch(batch, step, overview, model, training, AXIS)
    grads, metrics = sum_over_blocks(jax.grad(loss, has_aux=True), state.params, rays, model.training_block_size)
    return jax.lax.psum((grads, metrics[:3]), AXIS)


def gradients(
    model: Model, training: Training, state: State, overview: Overview, batch: Batch, step: Array
) -> tuple[Params, tuple[Array, Array, Array]]:
    grads, (terms, mse, opacity) = batch_gradients(model, training, state, overview, batch, step)
    return grads, (sum(terms.values(), 0 * mse), mse, opacity)


def update(
    model: Model, training: Training, state: State, overview: Overview, factors: Params, batch: Batch, step: Array
) -> tuple[State, Stats]:
    layout = layout_of(model, training)
    start = state._replace(optimiser=layout.own(state.optimiser))
    after, stats = train_step(start, batch, step, overview, own_factors(layout, factors, state), model, training)
    return after._replace(optimiser=layout.whole(after.optimiser, state.optimiser)), stats


def with_priors(
    grads: Params, model: Model, training: Training, params: Params, pixel_count: Array, step: Array
) -> Params:
    return objective.add_regularisers(grads, params, step, pixel_count, model, training, shards.own)


def updated(table: lazy.Table, gradient: Array, touched: Array, optimiser: Any, state: Any, rate: Array) -> lazy.Table:
    def on_rows(summed: Array, rows: lazy.Table) -> lazy.Table:
        direction, (_, adam, *_) = optimiser.update(summed, lazy.with_moments(state, rows.mu, rows.nu), rows.values)
        return lazy.Table(rows.values - rate * direction, adam.mu, adam.nu)

    return lazy.map_rows(on_rows, table, gradient, touched)
