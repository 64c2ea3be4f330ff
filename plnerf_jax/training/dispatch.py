"""The compiled program: a loop that draws batches and calls `take_step`, on every device.

All that it needs is on the devices, so the host only has to say "again".
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from plnerf_jax.kernels.budgets import Budget
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.devices import AXIS
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import optimisers, traced
from plnerf_jax.training.batches import Batch, Overview
from plnerf_jax.training.drawing import draw
from plnerf_jax.training.error_map import Errors, steps_between_updates
from plnerf_jax.training.fast import stats_of, wrapped_step
from plnerf_jax.training.fast.sharded import layout_of, own_factors
from plnerf_jax.training.pools import Pool
from plnerf_jax.training.ray_batches import ray_batch
from plnerf_jax.training.settings import Training
from plnerf_jax.training.step import State, Stats, take_step


class Carry(NamedTuple):
    """What one dispatch hands to the next."""

    state: State  # With the optimiser's state as shards, and a sparse table's levels shared out among the devices.
    errors: Errors | None
    step: Int[Array, ""]  # The number of steps taken.


class Given(NamedTuple):
    """What a dispatch only reads."""

    overview: Overview
    pool: Pool
    numbers: traced.Numbers
    end: Int[Array, ""]  # No step is taken once this many have been.


def dispatch_length(model: Model, training: Training) -> int:
    """The steps in one dispatch. On an accelerator, it divides the intervals at which the host steps in."""
    if not platform().fixed_work:
        return training.steps_per_dispatch
    grid_updates = training.occupancy_every if model.renderer.skip else 0
    interval = math.gcd(training.log_every, training.checkpoint_every, training.preview_every, grid_updates)
    return max(
        n for n in range(1, min(training.steps_per_dispatch, platform().most_steps_at_once) + 1) if interval % n == 0
    )


@functools.lru_cache(maxsize=16)
def compiled_loop(
    model: Model, fixed: Training, length: int, budget: Budget | None
) -> Callable[[Carry, Given], tuple[Carry, Stats]]:
    """A `pmap` that draws the batches of up to `length` steps and takes them. `fixed` is from `traced.split`.

    How steps are grouped does not change their results. An accelerator always goes round `length` times, so that it
    never waits for the host, and discards the steps past the end. A step that overflows the `budget` changes nothing,
    not even the step's number.
    """
    layout = layout_of(model, fixed)

    def loop(carry: Carry, given: Given) -> tuple[Carry, Stats]:
        training, overview, state = traced.joined(fixed, given.numbers), given.overview, carry.state
        factors = own_factors(layout, optimisers.rate_factors(model, training, state.params, overview.coverage), state)
        share = training.batch_size // jax.lax.psum(1, AXIS)
        rays = jax.lax.axis_index(AXIS) * share + jnp.arange(share)

        @functools.partial(jax.jit, inline=True)  # So that finding the shapes of its stats does not trace it again.
        def advance(state: State, errors: Errors | None, step: Array) -> tuple[Carry, Stats]:
            pixels, active = draw(given.pool, errors, overview.seed, step, training, rays), step < given.end
            batch = ray_batch(pixels, step, overview, model, training, AXIS)
            pair = wrapped_step(model, training, state, batch, step, factors, budget, deal=True)
            state, metrics, finite = take_step(pair, state, batch, model.networks, active)
            stats = stats_of(metrics, finite, budget, active)
            taken = active if stats.overflowed is None else active & ~stats.overflowed
            if errors is not None:
                errors = _with_errors(errors, pixels, stats, step + 1, taken, training)
            return Carry(state, errors, step + taken), stats._replace(errors=None)

        def turn(i: Array, before: tuple[Carry, Stats]) -> tuple[Carry, Stats]:
            carry, stats = advance(*before[0])
            return carry, jax.tree.map(lambda history, value: history.at[i].set(value), before[1], stats)

        history = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), jax.eval_shape(advance, *carry)[1])
        turns = length if platform().fixed_work else jnp.minimum(given.end - carry.step, length)
        after, history = jax.lax.fori_loop(0, turns, turn, (carry, history))
        if after.errors is not None and not platform().fixed_work:
            after = after._replace(errors=_updated_if_due(after.errors, after.step, after.step > carry.step, training))
        return after, history

    return jax.pmap(loop, axis_name=AXIS, donate_argnums=0)


def _with_errors(errors: Errors, batch: Batch, stats: Stats, done: Array, taken: Array, training: Training) -> Errors:
    """The error map after a step, if that was `taken`. `done` steps have then been."""
    assert stats.errors is not None
    tile = jax.lax.all_gather(errors.tiles.holding(*batch[:3]), AXIS, tiled=True)
    errors = errors.recorded(tile, stats.errors, taken)
    return _updated_if_due(errors, done, taken, training) if platform().fixed_work else errors


def _updated_if_due(errors: Errors, done: Array, taken: Array, training: Training) -> Errors:
    """A CPU's branch copies the map, so there this ends a dispatch, and `next_map_update` ends one when it is due."""
    due = taken & (done % steps_between_updates(training.batch_size, training.steps) == 0)

    def updated(changing: Any) -> Any:
        return Errors._make((*changing, errors.tiles)).updated(training.error_sampling)[:-1]

    return Errors._make((*platform().only_if(due, updated, errors[:-1]), errors.tiles))


def next_map_update(step: int, training: Training) -> int:
    """The next step at which a dispatch must end for the error map's sake, or the run's length."""
    if platform().fixed_work or not training.error_sampling:
        return training.steps
    every = int(steps_between_updates(training.batch_size, training.steps))
    return (step // every + 1) * every
