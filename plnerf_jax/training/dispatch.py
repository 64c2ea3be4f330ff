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
from plnerf_jax.training.drawing import Pool, draw
from plnerf_jax.training.error_map import Errors, steps_between_updates
from plnerf_jax.training.fast import planned
from plnerf_jax.training.fast.sharded import layout_of, own_factors
from plnerf_jax.training.ray_batches import ray_batch
from plnerf_jax.training.settings import Training, with_numbers
from plnerf_jax.training.step import Now, State, take_step

Results = tuple[Any, Array]  # From `take_step`: the metrics, and what was finite.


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


class Grouping(NamedTuple):
    """How steps are grouped into dispatches."""

    most: int  # The steps in one dispatch.
    least: int  # Fewer steps would take as long as this many.
    ends_every: int  # A dispatch must end at each multiple of this step.


def grouping(model: Model, training: Training) -> Grouping:
    """On an accelerator, a dispatch divides the intervals at which the host steps in."""
    if not platform().fixed_work:
        steps = training.steps
        every = int(steps_between_updates(training.batch_size, steps)) if training.error_sampling else steps
        return Grouping(training.steps_per_dispatch, 1, every)
    grid_updates = training.occupancy_every if model.renderer.skip else 0
    interval = math.gcd(training.log_every, training.checkpoint_every, training.preview_every, grid_updates)
    most = min(training.steps_per_dispatch, platform().most_steps_at_once)
    length = max(n for n in range(1, most + 1) if interval % n == 0)
    return Grouping(length, length, training.steps)


def dispatch_length(model: Model, training: Training) -> int:
    """The steps in one dispatch."""
    return grouping(model, training).most


@functools.lru_cache(maxsize=16)
def compiled_loop(
    model: Model, fixed: Training, length: int, budget: Budget | None
) -> Callable[[Carry, Given], tuple[Carry, Results]]:
    """A `pmap` that draws the batches of up to `length` steps and takes them. `fixed` is from `traced.split`.

    How steps are grouped does not change their results. An accelerator always goes round `length` times, so that it
    never waits for the host, and discards the steps past the end. A step that overflows the `budget` changes nothing,
    not even the step's number.
    """
    share = fixed.batch_size // jax.device_count()
    plan, layout = planned(model, fixed, share, budget, deal=True), layout_of(model, fixed)
    has_factors = optimisers.has_rate_factors(model, fixed)

    def loop(carry: Carry, given: Given) -> tuple[Carry, Results]:
        training, overview, state = with_numbers(fixed, given.numbers), given.overview, carry.state
        factors = jax.tree.map(lambda _: 1.0, state.params)
        if has_factors:
            whole = optimisers.rate_factors(model, training, state.params, overview.coverage)
            factors = own_factors(layout, whole, state)
        rays = jax.lax.axis_index(AXIS) * share + jnp.arange(share)

        @functools.partial(jax.jit, inline=True)  # So that finding the shapes of its results does not trace it again.
        def advance(state: State, errors: Errors | None, step: Array) -> tuple[Carry, Results]:
            pixels, taken = draw(given.pool, errors, overview.seed, step, training, rays), step < given.end
            batch = ray_batch(pixels, step, overview, model, training, AXIS)
            now = Now(step, training, factors, overview.pixel_count)
            state, metrics, finite = take_step(plan, now, state, batch, taken)
            if plan.budget:
                taken &= ~plan.budget.overflows(metrics.needed.value)
            if errors is not None:
                errors = _recorded(errors, pixels, metrics, taken)
            return Carry(state, errors, step + taken), (metrics._replace(errors=None), finite)

        def turn(i: Array, before: tuple[Carry, Results]) -> tuple[Carry, Results]:
            carry, results = advance(*before[0])
            return carry, jax.tree.map(lambda history, value: history.at[i].set(value), before[1], results)

        history = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), jax.eval_shape(advance, *carry)[1])
        if platform().fixed_work:
            return jax.lax.fori_loop(0, length, _updating_the_map(turn, training), (carry, history))
        # A CPU's branch copies the map, so it follows the last turn, and `grouping` ends a dispatch when it is due.
        turns = functools.partial(jax.lax.fori_loop, 0, jnp.minimum(given.end - carry.step, length), turn)
        return _updating_the_map(turns, training)((carry, history))

    return jax.pmap(loop, axis_name=AXIS, donate_argnums=0)


def _recorded(errors: Errors, pixels: Batch, metrics: Any, taken: Array) -> Errors:
    """The error map with all devices' errors in a step, if that was `taken`."""
    tile = jax.lax.all_gather(errors.tiles.holding(*pixels[:3]), AXIS, tiled=True)
    return errors.recorded(tile, metrics.errors, taken)


def _updating_the_map(steps: Callable[..., Any], training: Training) -> Callable[..., tuple[Carry, Results]]:
    """`steps`, and then the error map's update if they made it due. Their last argument starts with the `Carry`."""
    if not training.error_sampling:
        return steps

    def followed(*arguments: Any) -> tuple[Carry, Results]:
        before, (after, history) = arguments[-1][0], steps(*arguments)
        every = steps_between_updates(training.batch_size, training.steps)
        due = (after.step > before.step) & (after.step % every == 0)
        return after._replace(errors=after.errors.updated_if(due, training.error_sampling)), history

    return followed
