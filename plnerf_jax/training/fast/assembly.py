"""Choosing the wrappers that a model's step needs, before it is traced."""

import functools
from typing import Any

import jax
from jaxtyping import Array

from plnerf_jax.fields.base import Params
from plnerf_jax.kernels import shards
from plnerf_jax.kernels.budgets import Budget
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.devices import AXIS
from plnerf_jax.training import objective
from plnerf_jax.training.batches import Batch, Overview
from plnerf_jax.training.capture import parameters
from plnerf_jax.training.capture.planarity import ROW
from plnerf_jax.training.fast import capacities, lazy_rows
from plnerf_jax.training.fast.blocks import in_blocks
from plnerf_jax.training.fast.regularisers import regularised
from plnerf_jax.training.fast.sharded import layout_of, sharded
from plnerf_jax.training.fast.sparse_tables import SparseTables
from plnerf_jax.training.ray_batches import ray_batch
from plnerf_jax.training.settings import Training, is_on
from plnerf_jax.training.step import Now, Plan, State, Stats, plain_plan, take_step


def planned(model: Model, training: Training, rays: int, budget: Budget | None = None, deal: bool = False) -> Plan:
    """The plan of a step that takes this many `rays` on each device. NeRF's is the plain one, in blocks if need be.

    With `deal`, each device may keep only its own levels of a sparse table up to date, as `Trainer` allows.
    """
    params, sparse = model.trial()[0], SparseTables.of(model, training, deal)
    # What is learnt for the photos is large if they are many.
    large = parameters.are_learnt(training) or any(x.size >= shards.LARGE for x in jax.tree.leaves(params))
    large = large and layout_of(model, training) is shards
    lazy = lazy_rows.tables_of(model, training, params) if large and training.lazy_tables else []
    if budget and not (model.masked or model.renderer.skip or lazy or capacities.compacts_anyway(model)):
        budget = None
    size = model.rays_within(budget, training=True)
    size += -size % ROW if is_on(training.planarity_weight) else 0  # So that no block ends within a row.

    in_use: list[tuple[Any, object]] = [
        (sparse.around, sparse.levels),
        (functools.partial(in_blocks, size=size), size < rays),
        (functools.partial(lazy_rows.by_rows, tables=lazy, budget=budget), lazy),
        (sharded, large),
        (functools.partial(regularised, model=model), not sparse.levels and objective.regularisers(model, training)),
    ]
    plan = plain_plan(model, training)._replace(wrappers=tuple(wrapper for wrapper, used in in_use if used))
    return capacities.within(plan, budget, lazy) if budget else plan


def stats_of(metrics: Any, finite: Array, budget: Budget | None) -> Stats:
    """What the trainer is told, from the results of `take_step` for one step or for several."""
    loss: Any = sum(metrics.terms.values())
    stats = Stats(loss, metrics.mse, metrics.opacity, finite, metrics.terms, metrics.errors)
    if budget is None:
        return stats
    needed = metrics.needed.value if isinstance(metrics, capacities.Counted) else stats.opacity[..., :0]
    return stats._replace(needed=needed, overflowed=budget.overflows(needed))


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

    `factors` multiply each parameter's learning rate, and the state is unchanged unless the step is `active`.
    `fast.planned` explains `deal`.
    """
    plan = planned(model, training, len(pixels.view), budget, deal)
    now = Now(step, training, factors, overview.pixel_count)
    batch = ray_batch(pixels, step, overview, model, training, AXIS)
    state, metrics, finite = take_step(plan, now, state, batch, active)
    stats = stats_of(metrics, finite, budget)
    return state, stats if stats.overflowed is None else stats._replace(overflowed=active & stats.overflowed)
