"""Choosing the wrappers that a model's step needs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.fields.base import Params
from plnerf_jax.kernels import shards
from plnerf_jax.kernels.budgets import Budget
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.devices import AXIS
from plnerf_jax.training import objective, optimisers
from plnerf_jax.training.batches import Batch, Overview
from plnerf_jax.training.capture.planarity import ROW
from plnerf_jax.training.fast import capacities, lazy_rows
from plnerf_jax.training.fast.blocks import in_blocks
from plnerf_jax.training.fast.regularisers import regularised
from plnerf_jax.training.fast.sharded import layout_of, sharded
from plnerf_jax.training.fast.sparse_tables import SparseTables
from plnerf_jax.training.ray_batches import RayBatch, ray_batch
from plnerf_jax.training.settings import Training, is_on
from plnerf_jax.training.step import State, Stats, Step, loss_fn, plain, take_step


def wrapped_step(
    model: Model,
    training: Training,
    state: State,
    batch: RayBatch,
    number: Array,
    factors: Params,
    budget: Budget | None = None,
    deal: bool = False,
) -> Step:
    """The step of this `number`, under `pmap`. For NeRF it is the plain one, in blocks if the batch is too large.

    `factors` multiply each parameter's learning rate. With `deal`, each device may keep only its own levels of a sparse
    table up to date, as `Trainer` allows.
    """
    sparse = SparseTables.of(model, training, deal) if training.gradient_samples else None
    sparse = sparse if sparse and sparse.levels else None
    large = any(x.size >= shards.LARGE for x in jax.tree.leaves(state.params)) and layout_of(model, training) is shards
    lazy = lazy_rows.tables_of(model, training, state.params) if large and training.lazy_tables else []
    if budget and not (state.occupancy is not None or lazy or capacities.compacts_anyway(model)):
        budget = None
    size = model.rays_within(budget, training=True)
    size += -size % ROW if is_on(training.planarity_weight) else 0  # So that no block ends within a row.

    loss: Any = functools.partial(loss_fn, model=model, training=training, occupancy=state.occupancy, regularise=False)
    if budget:
        loss = capacities.counting(loss, Budget(budget.shares[len(lazy) :]))
    step = plain(loss, optimisers.scheduled(training, factors, number))
    if sparse:
        step = sparse.around(step, factors, number, batch.shared.pixel_count)
    if size < len(batch.weight):
        step = in_blocks(step, size)
    if lazy:
        step = lazy_rows.by_rows(step, lazy, budget)
    if large:
        step = sharded(step)
    if not sparse and objective.regularisers(model, training):
        step = regularised(step, number, model, training)
    if budget:
        step = capacities.unless_overflowed(step, budget, functools.partial(lazy_rows.shares_touched, lazy))
    return step


def stats_of(metrics: Any, finite: Array, budget: Budget | None, wanted: Array | bool) -> Stats:
    """What the trainer is told of a step, from the results of `take_step`."""
    loss = jnp.asarray(sum(metrics.terms.values()))
    stats = Stats(loss, metrics.mse, metrics.opacity, finite, metrics.terms, metrics.errors)
    if budget is None:
        return stats
    if not isinstance(metrics, capacities.Counted):
        return stats._replace(needed=jnp.zeros(0), overflowed=jnp.zeros((), bool))
    return stats._replace(needed=metrics.needed.value, overflowed=wanted & budget.overflows(metrics.needed.value))


def train_step(
    state: State,
    pixels: Batch,
    step: Array,
    overview: Overview,
    factors: Params,
    model: Model,
    training: Training,
    deal: bool = False,
    budget: Budget | None = None,
    active: Array | bool = True,
) -> tuple[State, Stats]:
    """One step on this device's share of a batch, for a `pmap` of your own.

    It makes the calls that `dispatch.compiled_loop` makes for our trainer. `wrapped_step` explains the arguments.
    """
    batch = ray_batch(pixels, step, overview, model, training, AXIS)
    pair = wrapped_step(model, training, state, batch, step, factors, budget, deal)
    state, metrics, finite = take_step(pair, state, batch, model.networks, active)
    return state, stats_of(metrics, finite, budget, active)
