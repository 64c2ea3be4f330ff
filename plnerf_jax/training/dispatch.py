"""The compiled program: a loop that draws batches and calls `train_step`, on every device.

All that it needs is on the devices, so the host only has to say "again".
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.kernels.compaction import Capacity
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.devices import AXIS
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import traced
from plnerf_jax.training.batches import Batch, Shared
from plnerf_jax.training.drawing import Pool, draw
from plnerf_jax.training.error_map import Errors, steps_between_updates
from plnerf_jax.training.fast.plan import Plan
from plnerf_jax.training.groups import Groups
from plnerf_jax.training.ray_batches import ray_batch
from plnerf_jax.training.settings import Training, with_numbers
from plnerf_jax.training.state import State, Stats
from plnerf_jax.training.step import train_step


class Grouping(NamedTuple):
    """How steps are grouped into dispatches."""

    most: int  # The steps in one dispatch.
    least: int  # The fewest steps worth dispatching, since an accelerator always runs a whole dispatch.
    ends_every: int  # A dispatch must end at each multiple of this step.


def grouping(model: Model, training: Training) -> Grouping:
    """On an accelerator, the steps per dispatch divide every interval at which the host acts, such as logging's."""
    if not platform().fixed_work:
        steps = training.steps
        every = int(steps_between_updates(training.batch_size, steps)) if training.error_sampling else steps
        return Grouping(training.steps_per_dispatch, 1, every)
    grid_updates = training.occupancy_every if model.renderer.skip else 0
    periods = training.log_every, training.checkpoint_every, training.preview_every, training.validate_every
    interval = math.gcd(*periods, grid_updates)
    most = min(training.steps_per_dispatch, platform().most_steps_at_once)
    length = max(n for n in range(1, most + 1) if interval % n == 0)
    return Grouping(length, length, training.steps)


def dispatch_length(model: Model, training: Training) -> int:
    """The steps in one dispatch."""
    return grouping(model, training).most


@functools.lru_cache(maxsize=16)
def compiled_loop(model: Model, fixed: Training, length: int, capacity: Capacity | None) -> Callable[..., Any]:
    """A `pmap` that draws the batches of up to `length` steps and takes them. `fixed` is from `traced.split`.

    How steps are grouped does not change their results. An accelerator always goes round `length` times, so that it
    never waits for the host, and discards the steps past the end. A step that overflows the `capacity` changes nothing,
    not even the step's number.
    """
    plan, groups = Plan.of(model, fixed, capacity, split_levels=True), Groups.of(fixed)
    share = groups.share(jax.device_count())

    def loop(
        state: State,
        errors: Errors | None,
        step: Array,
        end: Array,
        overview: Shared,
        pool: Pool,
        numbers: traced.Numbers,
    ) -> tuple[State, Errors | None, Array, Stats]:
        """Gives its first three arguments after the steps from `step` towards `end`, and each step's stats."""
        training, rays = with_numbers(fixed, numbers), jax.lax.axis_index(AXIS) * share + jnp.arange(share)

        @functools.partial(jax.jit, inline=True)  # So that finding the shapes of its results does not trace it again.
        def one_step(state: State, errors: Errors | None, step: Array) -> tuple[State, Errors | None, Array, Stats]:
            pixels, taken = draw(pool, errors, overview.seed, step, training, rays), step < end
            if share * jax.device_count() > groups.rays:
                pixels = pixels._replace(weight=pixels.weight * (rays < groups.rays))
            batch = ray_batch(pixels, step, overview, model, training, AXIS)
            state, stats = train_step(state, batch, model, training, taken, plan)
            if stats.overflowed is not None:
                taken &= ~stats.overflowed
            if errors is not None:
                errors = _recorded(errors, pixels, stats.errors, taken, groups.rays)
            return state, errors, step + taken, stats._replace(errors=None)

        def turn(i: Array, before: Any) -> Any:
            *after, stats = one_step(*before[:3])
            return *after, jax.tree.map(lambda history, value: history.at[i].set(value), before[3], stats)

        shapes = jax.eval_shape(one_step, state, errors, step)[3]
        start = state, errors, step, jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
        if platform().fixed_work:
            return jax.lax.fori_loop(0, length, _updating_the_map(turn, training), start)
        # On a CPU, `lax.cond` would copy the error map in every iteration, so the map is updated once, after the loop.
        # `grouping` ends a dispatch at each step where an update is due.
        turns = functools.partial(jax.lax.fori_loop, 0, jnp.minimum(end - step, length), turn)
        return _updating_the_map(turns, training)(start)

    return jax.pmap(loop, axis_name=AXIS, donate_argnums=(0, 1, 2))


def _recorded(errors: Errors, pixels: Batch, each: Any, taken: Array, rays: int) -> Errors:
    """The error map with the error of `each` of a step's `rays`, if the step was `taken`."""
    tile = jax.lax.all_gather(errors.tiles.holding(*pixels[:3]), AXIS, tiled=True)
    return errors.recorded(tile[:rays], each[:rays], taken)


def _updating_the_map(steps: Callable[..., Any], training: Training) -> Callable[..., Any]:
    """Wraps `steps` to update the error map afterwards, when due. `steps` takes the loop carry last, and returns it."""
    if not training.error_sampling:
        return steps

    def followed(*arguments: Any) -> Any:
        before, (state, errors, step, history) = arguments[-1][2], steps(*arguments)
        due = (step > before) & (step % steps_between_updates(training.batch_size, training.steps) == 0)
        return state, errors.updated_if(due, training.error_sampling), step, history

    return followed
