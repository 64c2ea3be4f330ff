"""The host side of training: runs compiled steps, switches stages and warm-up phases, and updates the occupancy grid.

It does no file I/O.
"""

import dataclasses
import functools
import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from plnerf_jax.fields.base import Field, Params
from plnerf_jax.kernels.compaction import Capacity, Planner
from plnerf_jax.rendering.context import overrides
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.system import compiling, devices
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import objective, optimisers, traced
from plnerf_jax.training.batches import Pixels, Shared
from plnerf_jax.training.capture import parameters
from plnerf_jax.training.dispatch import compiled_loop, dispatch_length, grouping
from plnerf_jax.training.error_map import Errors
from plnerf_jax.training.fast.plan import Plan
from plnerf_jax.training.fitting import pools_for
from plnerf_jax.training.settings import Training, with_numbers
from plnerf_jax.training.state import State, Stats

_WAIT_SECONDS = 2.0  # Not less, since each dispatch maps its working memory afresh, which takes 0.1 s on a CPU.
_MOST_AHEAD = 16  # Queue at most this many times `Training.steps_per_dispatch` steps before waiting for results.
# Steps to observe before shrinking the buffers for non-skipped samples. The number of such samples varies while
# surfaces form, but hardly under a fixed occupancy mask.
_PATIENCE, _PATIENCE_IF_MASKED = 200, 10
_log = logging.getLogger(__name__)


class Snapshot(NamedTuple):
    """All that changes in training. Batches and random draws follow from the seed and the step."""

    state: State
    step: int = 0
    stage: int = 0
    seconds: float = 0.0
    errors: np.ndarray | None = None  # The error map's sums, counts and density, which batches then follow from too.
    compile_seconds: float = 0.0  # The part of `seconds` that went on compiling. NaN if an earlier release began it.


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def initial_state(model: Model, training: Training, views: int = 1) -> State:
    """A new state for the model's stage, and for this many training photos."""
    return _seeded_state(model, traced.split(training, model)[0], views, training.seed)


@functools.partial(jax.jit, static_argnums=(0, 1, 2), inline=True)
def _seeded_state(model: Model, training: Training, views: int, seed: int) -> State:
    params = model.init(jax.random.fold_in(jax.random.key(seed), 2**31 + model.field.stage))
    params |= parameters.initial(training, views)
    occupancy = model.strategy.trial_occupancy(model.field)
    if model.masked:  # The mask stays on the cells of the stage that found it.
        occupancy = Occupancy.full(model.at_stage(0).occupancy_lattice)
    elif model.renderer.skipping.enabled:
        occupancy = Occupancy.full(model.occupancy_lattice)
    return State(params, Plan.of(model, training).first_moments(training, params), occupancy)


@functools.partial(jax.jit, static_argnums=(0, 1, 4))
def _next_stage(model: Model, training: Training, state: State, seed: int, dense: bool) -> State:
    """With `dense`, the run has yet to start skipping."""
    following = model.at_stage(model.field.stage + 1)
    fresh = _seeded_state(following, training, 1, seed)
    params = state.params | {
        name: module.inherit(fresh.params[name], model.modules[name], state.params[name])
        for name, module in following.modules.items()
    }
    if following.masked:
        # The next stage's field is new, so the old one's density says nothing of where its rays end.
        occupancy = (
            state.occupancy if model.masked else Occupancy(jnp.minimum(model.occupancy_grid(state.params).floor, 0))
        )
    else:
        skips = following.renderer.skipping.enabled and not dense
        occupancy = following.occupancy_grid(params) if skips else fresh.occupancy
    return State(params, None, occupancy)


@functools.lru_cache(maxsize=4)
def compiled_grid_update(model: Model) -> "jax.stages.Wrapped":
    """A `pmap` from parameters to their occupancy grid."""
    return jax.pmap(functools.partial(model.occupancy_grid, axis=devices.AXIS), devices.AXIS)


@functools.lru_cache(maxsize=4)
def _compiled_regularisers(model: Model, fixed: Training) -> Any:
    def values(
        params: Params, occupancy: Occupancy | None, step: Array, overview: Shared, numbers: traced.Numbers
    ) -> dict[str, Array]:
        training = with_numbers(fixed, numbers)
        if (tables := Plan.of(model, fixed, split_levels=True).tables) and "fine" in tables.split:
            return tables._replace(training=training).regulariser_values(params, overview.pixel_count)
        shared = overview._replace(step=step, progress=step / training.steps)
        return objective.regulariser_values(
            objective.Inputs.without_rays(params, shared, model, training, occupancy, devices.AXIS)
        )

    return jax.pmap(values, devices.AXIS)


def lowered_steps(
    model: Model, training: Training, pixels: Pixels, capacity: Capacity | None, sharding: Any = None
) -> jax.stages.Lowered:
    """The program that `Trainer` runs for this stage, ready to compile. `sharding` is that of a trainer's arrays."""
    fixed, numbers = traced.split(training, model)
    state = Plan.of(model, fixed).shapes(_seeded_state.eval_shape(model, fixed, pixels.photos, 0))
    errors, step = Errors.of(pixels.sizes) if training.error_sampling else None, jnp.int32(0)
    overview, pool = _overview(model, training, pixels), pools_for(model, training, pixels).shapes()
    arguments = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((jax.local_device_count(), *x.shape), x.dtype, sharding=sharding),
        jax.eval_shape(lambda *same: same, state, errors, step, step, overview, pool, numbers),
    )
    program: Any = compiled_loop(model, fixed, dispatch_length(model, training), capacity)
    return program.lower(*arguments)


class Trainer:
    """Holds the state and the photos on the devices, and advances the state a few seconds at a time."""

    def __init__(self, model: Model, training: Training, pixels: Pixels, start: Snapshot | None = None) -> None:
        start = start or Snapshot(_first_state(model, training, pixels))
        self.model = model.at_stage(start.stage)
        self.training = training  # Between steps, it may be replaced by one that is `replanned`.
        self.overflows = 0  # The steps that overflowed an accelerator's capacity of samples, and were taken again.
        self.programs: set[object] = set()  # Those that it has run. Each one's first call may include compiling it.
        self._pixels, self._pools = pixels, pools_for(model, training, pixels)
        self._state: State
        self.restart(start)
        self._overview = devices.share(_overview(model, training, pixels))
        self._follow(training.planned_at(self.step))
        self._planners: dict[Model, Planner] = {}
        self._compiling: threading.Thread | None = None
        self.most_seconds: float | None = None  # For one call of `advance`, if the usual is too long.
        self.on_compiling: Callable[[], None] = lambda: None  # Called before the first use of each form of the step.
        self._pace = 1  # The number of steps to run before the host next synchronises with the devices.

    def restart(self, start: Snapshot) -> None:
        """Goes on from this state, which is of the model's stage."""
        state, self.step, _, self.seconds, errors, self.compile_seconds = start
        self._errors = (
            devices.replicate(Errors.of(self._pixels.sizes, errors)) if self.training.error_sampling else None
        )
        self._place(state)

    def snapshot(self, with_optimiser: bool = True) -> Snapshot:
        """The optimiser's state is spread over the devices, so for that all hosts call this together."""
        state = self._plan.collected(self._state, self._moments if with_optimiser else None)
        errors = np.stack(devices.unreplicate(self._errors[:3])) if self._errors and with_optimiser else None
        return Snapshot(state, self.step, self.model.field.stage, self.seconds, errors, self.compile_seconds)

    def on_devices(self) -> tuple[Params, Occupancy | None]:
        """The parameters and the occupancy grid, whole on each device. They last until the next step."""
        if self._plan.tables and self._plan.tables.split:
            return self._shared()
        return self._state.params, self._state.occupancy

    def _shared(self) -> tuple[Params, Occupancy | None]:
        state = self.snapshot(with_optimiser=False).state
        return devices.share((state.params, state.occupancy))

    def advance(self, limit: int) -> Stats:
        """Trains for about two seconds: at least one step, and not past step `limit`. Returns per-step stats."""
        started, compiled = time.perf_counter(), compiling.seconds()
        self._prepare_step()
        due = time.perf_counter()
        training, first = self._planned, self.step
        constant_until = training.phase_end(training.constant_steps)
        model = self.model
        if self.step < constant_until:  # The constant rule stands in, for `Training.constant_steps`.
            model = dataclasses.replace(model, renderer=model.strategy.warming_up(model.renderer))
        _, least, ends_every = grouping(model, training)
        events = [limit, constant_until, *self._stage_starts, self._next_grid_update(self.step + 1)]
        events += [self._pools.next_change(first, training), (first // ends_every + 1) * ends_every]
        events += [start for start, _ in self.training.plans()]
        count = min([self._pace, *(event - self.step for event in events if event > self.step)])

        self._compile_next_stage()
        while self.step == first:
            stats = self._dispatch(model, first + count)
            self.step += len(stats.loss)

        finished = time.perf_counter()
        pace = (self.most_seconds or _WAIT_SECONDS) * (self.step - first) / (finished - due)
        pace = np.clip(pace // least * least, least, _MOST_AHEAD * training.steps_per_dispatch)
        self._pace = int(devices.from_all_hosts(np.int32(pace)).min())
        self.seconds += finished - started
        self.compile_seconds += compiling.seconds() - compiled
        return stats

    def regularisers(self) -> dict[str, float]:
        """Each regulariser's present value, which no step computes. With many hosts, all call this together."""
        if not objective.regularisers(self.model, self.training):
            return {}
        last, program = devices.share(np.int32(self.step - 1)), _compiled_regularisers(self.model, self._fixed)
        params, _, occupancy = self._state
        values = devices.unreplicate(program(params, occupancy, last, self._overview, self._numbers))
        return {name: float(value) for name, value in values.items()}

    def lowered(self) -> jax.stages.Lowered:
        """The program of its next step, once any opening phase is over."""
        return lowered_steps(self.model, self._planned, self._pixels, self._capacity(self.model), self._sharding)

    @property
    def _sharding(self) -> Any:
        return jax.tree.leaves(self._state)[0].sharding

    def _capacity(self, model: Model) -> Capacity | None:
        return self._planner(model).capacity if platform().fixed_work else None

    def _dispatch(self, model: Model, end: int) -> Stats:
        """Takes the steps up to `end`, or fewer if one overflows. All are sent before any is waited for."""
        length, capacity = dispatch_length(model, self.training), self._capacity(model)
        program, sent = compiled_loop(model, self._fixed, length, capacity), []
        if program not in self.programs:
            self.programs.add(program)
            self.on_compiling()
        step, last = devices.share((np.int32(self.step), np.int32(end)))
        constants = last, self._overview, self._pools.at(self.step, self._planned), self._numbers
        for _ in range(self.step, end, length):
            self._state, self._errors, step, results = program(self._state, self._errors, step, *constants)
            sent.append(results)
        stats = jax.tree.map(lambda *parts: np.concatenate(parts)[: end - self.step], *devices.unreplicate(sent))
        if stats.needed is None:
            return stats
        self._planner(model).observe(stats.needed)
        if stats.overflowed.any():
            self.overflows += 1
            _log.info(
                "Step %d had more samples than there was room for, so it is compiled with more room and taken again "
                "(overflows so far: %d).",
                *(self.step + stats.overflowed.argmax() + 1, self.overflows),
            )
        return jax.tree.map(lambda x: x[~stats.overflowed], stats)

    def _planner(self, model: Model) -> Planner:
        return self._planners.setdefault(model, Planner(_PATIENCE_IF_MASKED if model.masked else _PATIENCE))

    def _place(self, state: State) -> None:
        """Without an optimiser's state, it starts a new one."""
        self._plan = Plan.of(self.model, self.training, split_levels=True)
        self._moments = jax.eval_shape(functools.partial(self._plan.first_moments, self.training), state.params)
        self._state = self._plan.placed(state, self.training)

    def _compile_next_stage(self) -> None:
        """Into the cache, on a thread. It is traced here, since tracing may touch gin's state."""
        stage = self.model.field.stage + 1
        cached = jax.config.values["jax_enable_compilation_cache"] and jax.config.values["jax_compilation_cache_dir"]
        if self._compiling or stage > len(self._stage_starts) or not cached or jax.process_count() > 1:
            return
        following = self.model.at_stage(stage)
        lowered = lowered_steps(following, self._planned, self._pixels, self._capacity(following), self._sharding)
        self._compiling = threading.Thread(target=lowered.compile)
        self._compiling.start()

    def _follow(self, planned: Training) -> None:
        """Splits the settings into static `_fixed` and traced `_numbers`, and finds the step that starts each stage."""
        self._planned, (self._fixed, numbers) = planned, traced.split(planned, self.model)
        self._numbers = devices.share(numbers)
        self._stage_starts = [math.ceil(start * planned.steps) for start in self.model.field.stage_starts()]

    def _prepare_step(self) -> None:
        """Starts a new schedule or the field's next stage, or updates the occupancy grid, if the next step needs it."""
        if (planned := self.training.planned_at(self.step)) != self._planned:
            self._follow(planned)
        while self.model.field.stage < sum(start <= self.step for start in self._stage_starts):
            if self._compiling:
                with compiling.waiting():
                    self._compiling.join()
            self._compiling = None
            dense = self.step < self._planned.phase_end(self.training.dense_steps)
            state = self.snapshot(with_optimiser=False).state
            self._place(_next_stage(self.model, self._fixed, state, self.training.seed, dense))
            self.model = self.model.at_stage(self.model.field.stage + 1)
        if self._next_grid_update(self.step) == self.step:
            self.programs.add(update := compiled_grid_update(self.model))
            self._state = self._state._replace(occupancy=update(self._state.params))

    def _next_grid_update(self, step: int) -> int:
        if self.model.masked:  # Its occupancy grid is part of the model.
            return -1
        first = self._planned.phase_end(self.training.dense_steps)
        return self.model.renderer.skipping.next_update(step, first, self.training.occupancy_every)


def first_state(model: Model, training: Training, pixels: Pixels) -> State:
    """The state that training starts from, on the local devices, for `train_step` under `pmap`."""
    return Plan.of(model, training).placed(_first_state(model, training, pixels), training)


def _first_state(model: Model, training: Training, pixels: Pixels) -> State:
    fixed = traced.split(training.planned_at(0), model)[0]
    params, _, occupancy = _seeded_state(model, fixed, pixels.photos, np.int32(training.seed))
    for name, module in model.modules.items():
        if overrides(module, Field.init_from_views):
            views = pixels.view_counts(model.space, pixels.overview(model.space, training.seed))
            params = params | {name: module.init_from_views(params[name], views)}
    return State(params, None, occupancy)


def _overview(model: Model, training: Training, pixels: Pixels) -> Shared:
    stages = map(model.at_stage, range(len(model.field.stage_starts()) + 1))
    return pixels.overview(model.space, training.seed, with_coverage=any(map(optimisers.reads_coverage, stages)))
