"""Released parts of the training step, from before `loss_fn` and `train_step`. They run under `pmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.compat.platforms import on_cpu
from plnerf_jax.fields.base import Params
from plnerf_jax.kernels import shards
from plnerf_jax.kernels.budgets import Budget, stacked
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.devices import AXIS
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import Training, loss_fn, objective, optimisers, ray_batch, train_step
from plnerf_jax.training.batches import Batch, Overview
from plnerf_jax.training.fast import lazy_rows as lazy
from plnerf_jax.training.fast.blocks import block_by_block
from plnerf_jax.training.fast.lazy_rows import Update
from plnerf_jax.training.fast.sharded import layout_of, own_factors
from plnerf_jax.training.fast.sparse_tables import SparseTables
from plnerf_jax.training.optimisers import optimiser
from plnerf_jax.training.ray_batches import PerRay, RayBatch, Summed
from plnerf_jax.training.step import State, Stats

__all__ = ["Totals", "batch_gradients", "compiled_steps", "gradients", "optimiser", "update", "updated", "with_priors"]

Totals = tuple[dict[str, Any], Array, Array]


@functools.lru_cache(maxsize=16)
def compiled_steps(
    model: Model, training: Training, sharded: bool = False, budget: Budget | None = None
) -> Callable[..., tuple[State, Stats]]:
    """A `pmap` of (state, overview, batches, first step, count) that takes `count` steps in one dispatch.

    One program serves any count up to the number of `batches`, and how steps are grouped does not change their results.
    An accelerator goes through all the batches and discards the surplus steps, so that it never waits for the host.
    With `sharded`, the optimiser's state comes and goes as shards, and a sparse table's levels are dealt out among the
    devices.

    With a `budget`, no step is taken from the first that overflows it. A sixth argument, the
    `Stats.overflowed` of the dispatch before, carries that on.
    """
    layout = layout_of(model, training)

    def steps(
        state: State, overview: Overview, batches: Batch, first: Array, count: Array, before: Array | None = None
    ) -> tuple[State, Stats]:
        factors = own_factors(layout, optimisers.rate_factors(model, training, state.params, overview.coverage), state)
        # Under `jit`, so that finding the shapes of its stats does not trace it a second time.
        settings = {"model": model, "training": training, "deal": sharded, "budget": budget}
        step = jax.jit(functools.partial(train_step, **settings), inline=True)  # type: ignore[arg-type]

        def take(state: State, i: Array | int, active: Array) -> tuple[State, Stats]:
            return step(state, jax.tree.map(lambda x: x[i], batches), first + i, overview, factors, active=active)

        def one(i: Array, carry: tuple[State, Stats]) -> tuple[State, Stats]:
            state, history = carry
            halted = stacked([x.any() for x in (before, history.overflowed) if x is not None]).any()
            state, stats = take(state, i, (i < count) & ~halted)
            stats = stats._replace(overflowed=halted | stats.overflowed) if stats.overflowed is not None else stats
            return state, jax.tree.map(lambda history, value: history.at[i].set(value), history, stats)

        start = state if sharded else state._replace(optimiser=layout.own(state.optimiser))
        shapes, length = jax.eval_shape(take, start, 0, count > 0)[1], len(batches.view)
        history = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
        after, history = jax.lax.fori_loop(0, count if on_cpu() else length, one, (start, history))
        return after if sharded else after._replace(optimiser=layout.whole(after.optimiser, state.optimiser)), history

    return jax.pmap(steps, axis_name=AXIS, donate_argnums=0)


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


def sum_over_blocks(function: Callable[[Params, RayBatch], Any], params: Params, batch: RayBatch, size: int) -> Any:
    return over_blocks(lambda *arguments: (function(*arguments), None), params, batch, size)[0]


def over_blocks(function: Callable[[Params, RayBatch], Any], params: Params, batch: RayBatch, size: int) -> Any:
    """`block_by_block` for a function that returns a pair: what is to be summed, and arrays for each ray."""

    def marked(params: Params, block: RayBatch) -> tuple[Summed, PerRay]:
        summed, each = function(params, block)
        return Summed(summed), PerRay(each)

    return tuple(part.value for part in block_by_block(marked, params, batch, size))


def with_priors(
    grads: Params, model: Model, training: Training, params: Params, pixel_count: Array, step: Array
) -> Params:
    return objective.add_regularisers(grads, params, step, pixel_count, model, training, shards.own)


def updated(table: lazy.Table, gradient: Array, touched: Array, optimiser: Any, state: Any, rate: Array) -> lazy.Table:
    def on_rows(summed: Array, rows: lazy.Table) -> lazy.Table:
        direction, (_, adam, *_) = optimiser.update(summed, lazy.with_moments(state, rows.mu, rows.nu), rows.values)
        return lazy.Table(rows.values - rate * direction, adam.mu, adam.nu)

    return lazy.map_rows(on_rows, table, gradient, touched)


def only_if(condition: Array, update: Update) -> Update:
    """An update that changes nothing unless `condition` holds. `optax.apply_if_finite` would add to checkpoints."""

    def guarded(grads: Params, moments: Any, params: Params) -> tuple[Params, Any]:
        return platform().only_if(condition, lambda old: update(grads, old[1], old[0]), (params, moments))

    return guarded


def gradient(self: SparseTables, loss: Any, params: Params, batch: Any) -> Any:
    """`SparseTables.gradient`."""
    return self.sampled(jax.grad(loss, has_aux=True), params, batch)
