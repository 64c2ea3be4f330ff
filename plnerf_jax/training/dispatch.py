"""The compiled program: several calls of `train_step` in one dispatch, on every device."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.fields.base import Params
from plnerf_jax.kernels.budgets import Budget, stacked
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.devices import AXIS, on_cpu
from plnerf_jax.training import optimisers
from plnerf_jax.training.batches import Batch, Overview
from plnerf_jax.training.settings import Training
from plnerf_jax.training.sharding import layout_of
from plnerf_jax.training.step import State, Stats, train_step

_LONGEST_FIXED = 5  # Enough to hide the cost of a call. A dispatch that is cut short takes as long as a whole one.


def dispatch_length(model: Model, training: Training) -> int:
    """The batches in one dispatch. On an accelerator, it divides the intervals at which the host steps in."""
    if on_cpu():
        return training.steps_per_dispatch
    grid_updates = training.occupancy_every if model.renderer.skip else 0
    interval = math.gcd(training.log_every, training.checkpoint_every, training.preview_every, grid_updates)
    return max(n for n in range(1, min(training.steps_per_dispatch, _LONGEST_FIXED) + 1) if interval % n == 0)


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


def own_factors(layout: Any, factors: Params, state: State) -> Params:
    """This device's shards of those learning-rate factors that are arrays."""
    own = layout.own
    return jax.tree.map(lambda x, p: own(jnp.broadcast_to(x, p.shape)) if jnp.ndim(x) else x, factors, state.params)
