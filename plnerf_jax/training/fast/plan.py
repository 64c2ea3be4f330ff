"""Choosing the wrappers that a model's step needs, and placing its state on the devices as they expect it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from plnerf_jax.fields.base import Params
from plnerf_jax.kernels import shards
from plnerf_jax.kernels.compaction import Capacity
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.system import devices
from plnerf_jax.training import objective, optimisers
from plnerf_jax.training.capture import parameters
from plnerf_jax.training.fast import capacities, lazy_rows
from plnerf_jax.training.fast.blocks import in_blocks
from plnerf_jax.training.fast.regularisers import regularised
from plnerf_jax.training.fast.sharded import sharded
from plnerf_jax.training.fast.sparse_tables import SparseTables
from plnerf_jax.training.groups import Groups
from plnerf_jax.training.ray_batches import RayBatch
from plnerf_jax.training.settings import Training
from plnerf_jax.training.state import State, Step


class Plan(NamedTuple):
    """What is decided about a model's step before it is traced. For the paper's NeRF on a GPU, all of it is empty."""

    model: Model
    tables: SparseTables | None = None
    sharded: bool = False  # Whether each device updates only its shard of a large parameter.
    lazy: tuple[lazy_rows.Path, ...] = ()  # The tables whose touched rows alone are updated.
    capacity: Capacity | None = None  # The room for the samples that survive skipping, and for those rows.

    @classmethod
    def of(cls, model: Model, training: Training, capacity: Capacity | None = None, split_levels: bool = False) -> Self:
        """With `split_levels`, a CPU's devices each update some levels of a table, which `collected` joins again."""
        params = model.trial()[0]
        tables = SparseTables.of(model, training, split_levels) if training.gradient_samples else None
        # Per-photo parameters, such as poses and exposures, grow with the number of photos, so they count as large.
        large = parameters.are_learnt(training) or any(x.size >= shards.LARGE for x in jax.tree.leaves(params))
        # A user's optimiser may need whole arrays. Beside sparse tables, all else is small.
        large = large and not (tables or callable(training.optimiser))
        lazy = lazy_rows.tables_of(model, training, params) if large and training.lazy_tables else ()
        compacts = capacity and (model.masked or model.renderer.skip or lazy or capacities.compacts_anyway(model))
        return cls(model, tables, large, lazy, capacity if compacts else None)

    # The step.

    def counted(self, loss: Callable[[Params, RayBatch], Any]) -> Callable[[Params, RayBatch], Any]:
        """With a capacity, makes `loss` compact its samples into fixed-size buffers and report how much it needed.

        The first entries of `capacity.shares` belong to the lazily updated tables, and are left out here.
        """
        return capacities.counting(loss, Capacity(self.capacity.shares[len(self.lazy) :])) if self.capacity else loss

    def own_factors(self, factors: Params, params: Params) -> Params:
        """This device's shards of those learning-rate factors that are arrays."""
        own = self._layout.own
        return jax.tree.map(lambda x, p: own(jnp.broadcast_to(x, p.shape)) if jnp.ndim(x) else x, factors, params)

    def wrapped(
        self, step: Step, batch: RayBatch, training: Training, factors: Params, occupancy: Occupancy | None
    ) -> Step:
        """The plain step within its wrappers, from the inside out."""
        size = Groups.of(training).block(self.model.rays_within(self.capacity, training=True))
        if self.tables:
            step = self.tables._replace(training=training).around(step, batch.shared, factors)
        if size < len(batch.weight):
            step = in_blocks(step, size, training.patch_size**2)
        if self.lazy:
            step = lazy_rows.by_rows(step, self.lazy, self.capacity)
        if self.sharded:
            step = sharded(step)
        if not self.tables and objective.regularisers(self.model, training):
            step = regularised(step, self.model, training, occupancy)
        return capacities.unless_overflowed(step, self.capacity, self.lazy) if self.capacity else step

    # The state.

    def first_moments(self, training: Training, params: Params) -> Any:
        """The optimiser's first state, whole."""
        return self.tables.optimiser_state(params) if self.tables else optimisers.optimiser(training).init(params)

    def placed(self, state: State, training: Training) -> State:
        """A whole state on the local devices, as `pmap` takes it. Without an optimiser's state, it starts a new one."""
        moments = state.optimiser
        if moments is None:  # Only Adam's is sharded. It starts as zeros, for which their shapes stand.
            first = jax.jit(lambda params: self.first_moments(training, params))
            moments = first.eval_shape(state.params) if self.sharded else first(state.params)
        params, occupancy = devices.replicate((state.params, state.occupancy))
        return State(params, self._layout.placed(moments), occupancy)

    def shapes(self, state: State) -> State:
        """The shapes of one device's shard of the state, given the shapes of the whole state."""
        return state._replace(optimiser=self._layout.shapes(state.optimiser))

    def collected(self, placed: State, moments: Any = None) -> State:
        """Undoes `placed`, with the optimiser's state if its shapes are given. Then all hosts call this together."""
        state = devices.unreplicate(placed._replace(optimiser=None))
        if moments is not None:
            state = state._replace(optimiser=self._layout.collected(placed.optimiser, moments))
        return self.tables.collected(state, placed) if self.tables else state

    @property
    def _layout(self) -> Any:
        return shards if self.sharded else shards.Replicated
