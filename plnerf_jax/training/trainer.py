"""Advancing a model through its schedule: stages, opening phases and occupancy. Knows no files."""

import dataclasses
import functools
import math
import operator
import threading
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from plnerf_jax.kernels import shards
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.system import devices
from plnerf_jax.system.errors import require
from plnerf_jax.training import objective, photos
from plnerf_jax.training.batches import Batch, Overview, Pixels
from plnerf_jax.training.dispatch import compiled_steps
from plnerf_jax.training.error_map import ErrorMap
from plnerf_jax.training.settings import Training
from plnerf_jax.training.sharding import layout_of
from plnerf_jax.training.sparse_tables import SparseTables
from plnerf_jax.training.step import State, Stats

_WAIT_SECONDS = 2.0  # Not less, since each dispatch maps its working memory afresh, which takes 0.1 s on a CPU.
_MOST_AHEAD = 16  # Dispatches.


class Snapshot(NamedTuple):
    """All that changes in training. Batches and random draws follow from the seed and the step."""

    state: State
    step: int = 0
    stage: int = 0
    seconds: float = 0.0
    errors: np.ndarray | None = None  # The arrays of the `ErrorMap`, which batches then follow from too.


def check_batch(training: Training) -> None:
    count = jax.device_count()
    require(
        training.batch_size % count == 0,
        f"Training.batch_size is {training.batch_size}, which {count} devices cannot share equally. "
        f"Use a multiple of {count}, such as {math.ceil(training.batch_size / count) * count}.",
    )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def initial_state(model: Model, training: Training, views: int = 1) -> State:
    """A new state for the model's stage, and for this many training photos."""
    params = model.init(jax.random.fold_in(jax.random.key(training.seed), 2**31 + model.field.stage))
    params |= photos.initial(training, views)
    occupancy = None
    if model.masked:  # The mask stays on the cells of the stage that found it.
        occupancy = Occupancy.full(model.at_stage(0).occupancy_lattice)
    elif model.renderer.skipping.enabled:
        occupancy = Occupancy.full(model.occupancy_lattice)
    return State(params, SparseTables.of(model, training).optimiser_state(params), occupancy)


@functools.partial(jax.jit, static_argnums=(0, 1, 3))
def _next_stage(model: Model, training: Training, state: State, dense: bool = False) -> State:
    """With `dense`, the run has yet to start skipping."""
    following = model.at_stage(model.field.stage + 1)
    fresh = initial_state(following, training)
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
def _compiled_grid_update(model: Model) -> "jax.stages.Wrapped":
    return jax.pmap(functools.partial(model.occupancy_grid, axis=devices.AXIS), devices.AXIS)


@functools.lru_cache(maxsize=4)
def _compiled_regularisers(model: Model, training: Training) -> Any:
    return jax.pmap(SparseTables.of(model, training, deal=True).regulariser_values, devices.AXIS)


class Trainer:
    """Holds the state on the devices, and advances it by calls of `train_step`."""

    def __init__(self, model: Model, training: Training, pixels: Pixels, start: Snapshot | None = None) -> None:
        check_batch(training)
        overview = pixels.overview(model.space, training.seed)
        start = start or Snapshot(_first_state(model, training, pixels, overview))
        state, self.step, stage, self.seconds, errors = start
        self.model, self.training = model.at_stage(stage), training
        self._pixels, self._errors = pixels, pixels.error_map(training, errors)
        self._layout = layout_of(self.model, training)
        self._state: State
        self._place(state)
        self._overview = devices.replicate(overview)
        self._stage_starts = [math.ceil(start * training.steps) for start in model.field.stage_starts()]
        self._drawn: dict[int, Batch] = {}
        self._compiling: threading.Thread | None = None
        self.most_seconds: float | None = None  # For one call of `advance`, if the usual is too long.
        self._pace = 1  # Steps between waits.

    def snapshot(self, with_optimiser: bool = True) -> Snapshot:
        """The optimiser's state is spread over the devices, so for that all hosts call this together."""
        state = devices.unreplicate(self._state._replace(optimiser=None))
        if with_optimiser:
            state = state._replace(optimiser=self._layout.collected(self._state.optimiser, self._moments))
        tables = SparseTables.of(self.model, self.training, deal=True)
        state = State(*tables.collected(state.params, state.optimiser, self._state[:2]), state.occupancy)
        errors = self._errors.arrays.copy() if self._errors and with_optimiser else None
        return Snapshot(state, self.step, self.model.field.stage, self.seconds, errors)

    def advance(self, limit: int) -> Stats:
        """Takes about two seconds' steps, at least one and not past step `limit`. Returns each one's stats."""
        started = time.perf_counter()
        self._keep_up()
        due = time.perf_counter()
        training, local = self.training, jax.local_device_count()
        constant_until = training.phase_end(training.constant_steps)
        redrawn_from = self._next_error_update()
        events = [limit, constant_until, *self._stage_starts, self._next_grid_update(self.step + 1), redrawn_from]
        count = min(self._pace, *(event - self.step for event in events if event > self.step))
        model = self.model
        if self.step < constant_until:
            model = dataclasses.replace(model, renderer=model.strategy.warming_up(model.renderer))

        self._compile_next_stage()
        # Every dispatch is sent before any is waited for, so the host draws batches while the devices work.
        program, sent, end = compiled_steps(model, _as_compiled(training), True), [], self.step + count
        while self.step < end:
            size = min(training.steps_per_dispatch, end - self.step)
            self._state, stats = program(
                self._state, self._overview, self._batches(size), np.full(local, self.step), np.full(local, size)
            )
            self.step += size
            sent.append((stats, size))
        for step in range(end, min(end + min(self._pace, training.steps_per_dispatch), redrawn_from)):
            self._batch(step)
        parts = [jax.tree.map(operator.itemgetter(slice(size)), devices.unreplicate(stats)) for stats, size in sent]
        stats = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        self._note_errors(stats, due=end == redrawn_from)

        finished = time.perf_counter()
        pace = np.clip(
            (self.most_seconds or _WAIT_SECONDS) * count / (finished - due),
            1,
            _MOST_AHEAD * training.steps_per_dispatch,
        )
        self._pace = int(devices.from_all_hosts(np.int32(pace)).min())
        self.seconds += finished - started
        return stats

    def regularisers(self) -> dict[str, float]:
        """Each regulariser's present value, which no step computes. With many hosts, all call this together."""
        if not objective.regularisers(self.model, self.training):
            return {}
        progress = np.full(jax.local_device_count(), (self.step - 1) / self.training.steps)
        program = _compiled_regularisers(self.model, _as_compiled(self.training))
        values = devices.unreplicate(program(self._state.params, progress, self._overview.pixel_count))
        return {name: float(value) for name, value in values.items()}

    def _place(self, state: State) -> None:
        """Without an optimiser's state, it starts a new one."""
        self._shapes = jax.eval_shape(lambda same: same, state._replace(optimiser=None))
        first_moments = SparseTables.of(self.model, self.training).optimiser_state
        self._moments = jax.eval_shape(first_moments, state.params)
        params, occupancy = devices.replicate((state.params, state.occupancy))
        moments = state.optimiser
        if moments is None:  # Only Adam's is sharded. It starts as zeros, for which their shapes stand.
            moments = self._moments if self._layout is shards else jax.jit(first_moments)(state.params)
        self._state = State(params, self._layout.placed(moments), occupancy)

    def _compile_next_stage(self) -> None:
        """Into the cache, on a thread. It is traced here, since tracing may touch gin's state."""
        stage = self.model.field.stage + 1
        cached = jax.config.values["jax_enable_compilation_cache"] and jax.config.values["jax_compilation_cache_dir"]
        if self._compiling or stage > len(self._stage_starts) or not cached or jax.process_count() > 1:
            return
        model, local = self.model.at_stage(stage), jax.local_device_count()
        state = _next_stage.eval_shape(self.model, self.training, self._shapes)
        moments = jax.eval_shape(SparseTables.of(model, self.training).optimiser_state, state.params)
        sharding = jax.tree.leaves(self._state)[0].sharding
        state = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((local, *x.shape), x.dtype, sharding=sharding),
            state._replace(optimiser=self._layout.shapes(moments)),
        )
        arguments = state, self._overview, self._batches(1), np.full(local, 0), np.full(local, 0)
        lowered = compiled_steps(model, _as_compiled(self.training), True).lower(*arguments)  # type: ignore[attr-defined]
        self._compiling = threading.Thread(target=lowered.compile)
        self._compiling.start()

    def _keep_up(self) -> None:
        """Does what is due before the next step."""
        while self.model.field.stage < sum(start <= self.step for start in self._stage_starts):
            if self._compiling:
                self._compiling.join()
            self._compiling = None
            dense = self.step < self.training.phase_end(self.training.dense_steps)
            self._place(_next_stage(self.model, self.training, self.snapshot(with_optimiser=False).state, dense))
            self.model = self.model.at_stage(self.model.field.stage + 1)
        if self._next_grid_update(self.step) == self.step:
            self._state = self._state._replace(occupancy=_compiled_grid_update(self.model)(self._state.params))

    def _next_grid_update(self, step: int) -> int:
        if self.model.masked:  # Its occupancy grid is part of the model.
            return -1
        first = self.training.phase_end(self.training.dense_steps)
        return self.model.renderer.skipping.next_update(step, first, self.training.occupancy_every)

    def _next_error_update(self) -> int:
        """The step before which the error map next changes, or the run's last."""
        every = ErrorMap.steps_between_updates(self.training.batch_size, self.training.steps)
        return min((self.step // every + 1) * every, self.training.steps) if self._errors else self.training.steps

    def _note_errors(self, stats: Stats, due: bool) -> None:
        """Tells the error map of the steps just taken, and forgets their batches."""
        for step, errors in enumerate(() if stats.errors is None else stats.errors, self.step - len(stats.loss)):
            assert self._errors
            self._errors.record(*self._drawn[step][:3], errors)
        self._drawn = {step: batch for step, batch in self._drawn.items() if step >= self.step}
        if self._errors and due:
            self._errors.update()

    def _batch(self, step: int) -> Batch:
        """This host's share. With an error map, it keeps the whole batch, to know where each error lies."""
        share = self.training.batch_size // jax.process_count()
        own = slice(jax.process_index() * share, (jax.process_index() + 1) * share)
        if step not in self._drawn:
            self._drawn[step] = self._pixels.draw(
                step, self.training, slice(None) if self._errors else own, self._errors
            )
        return jax.tree.map(operator.itemgetter(own), self._drawn[step]) if self._errors else self._drawn[step]

    def _batches(self, count: int) -> Batch:
        """The next batches as [local devices, steps_per_dispatch, rays, ...]."""
        batches = [self._batch(step) for step in range(self.step, self.step + count)]

        def arrange(*arrays: np.ndarray) -> np.ndarray:
            shared = [array.reshape(jax.local_device_count(), -1, *array.shape[1:]) for array in arrays]
            return np.stack(shared + shared[-1:] * (self.training.steps_per_dispatch - count), axis=1)

        return jax.tree.map(arrange, *batches)


def _first_state(model: Model, training: Training, pixels: Pixels, overview: Overview) -> State:
    state, views = initial_state(model, training, pixels.photos), pixels.view_counts(model.space, overview)
    networks = {name: module.init_from_views(state.params[name], views) for name, module in model.modules.items()}
    return state._replace(params=state.params | networks, optimiser=None)


def _as_compiled(training: Training) -> Training:
    """Without the settings that the step does not read, so that changing them compiles nothing."""
    return dataclasses.replace(training, seed=0, log_every=1, checkpoint_every=1, preview_every=0, collapse_patience=0)
