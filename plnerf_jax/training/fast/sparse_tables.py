"""Updating a table at a cost that follows the batch, and not the table (`Training.gradient_samples`).

Nearly all of a ray's gradient lies in a few samples at a surface. So a few are drawn in proportion to their gradient,
and scaled to keep its expectation. Devices exchange only these, and each adds them straight to the rows that they
touch. The optimiser is RMSProp with one second moment for each row, so there is no dense gradient and no momentum.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.fields.base import Field, Params, Samples
from plnerf_jax.fields.feature_grid import FeatureGrid
from plnerf_jax.geometry.levels import Levels
from plnerf_jax.kernels import owners
from plnerf_jax.kernels.probes import Probe
from plnerf_jax.kernels.tables import on_slice
from plnerf_jax.rendering.context import uniform
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import checking, objective, optimisers, traced
from plnerf_jax.training.batches import Pixels, Shared
from plnerf_jax.training.fast.sampled_rmsprop import DECAY, DECAY_EVERY, SampledGradient, decayed, thinned, updated
from plnerf_jax.training.ray_batches import PerRay, RayBatch
from plnerf_jax.training.settings import Training, is_on
from plnerf_jax.training.state import State, Step


class SparseTables(NamedTuple):
    """The tables that are updated in this way."""

    model: Model
    training: Training
    levels: dict[str, Levels]  # By the name of the network.
    split: tuple[str, ...] = ()  # The networks whose levels are divided among the devices.

    @classmethod
    def of(cls, model: Model, training: Training, split_levels: bool = False) -> Self | None:
        """None if there are none. With `split_levels`, only `collected` gives a whole table again."""
        # A user's regulariser may touch every row, and their optimiser is meant for every parameter.
        if (
            not training.gradient_samples
            or callable(training.optimiser)
            or objective.has_own_regulariser(model, training)
            or (is_on(training.smoothness_weight) and not _is_regularised_by_l2(model))
        ):
            return None
        found = {name: model.modules[name].table_levels() for name in model.strategy.single_queries(model.renderer)}
        if not found.get("fine"):
            return None
        levels = {name: one for name, one in found.items() if one}
        # The occupancy grid is measured from whole tables.
        split = split_levels and platform().shares_levels and not model.renderer.skip
        split = split and jax.process_count() == 1 < jax.device_count()
        return cls(model, training, levels, tuple(name for name, one in levels.items() if split and one.lattices[1:]))

    def others(self, params: Params) -> Params:
        """The parameters without these tables."""
        return params | {
            owner: {name: x for name, x in params[owner].items() if name != self._name(owner)} for owner in self.levels
        }

    def with_dense_regularisers(self) -> Training:
        """The settings without `smoothness_weight`, which `apply` sees to."""
        return dataclasses.replace(self.training, smoothness_weight=0.0)

    def optimiser_state(self, params: Params) -> Any:
        """The optimiser's first state for the other parameters, beside the tables' second moments."""
        usual = optimisers.optimiser(self.training).init(self.others(params))
        moments = {owner: jnp.zeros(len(table)) for owner, table in self._tables(params).items()}
        return {"others": usual, "tables": moments}

    def around(self, step: Step, shared: Shared, factors: Params) -> Step:
        """The step with a few samples of each ray in place of each table's gradient."""

        def gradient(params: Params, batch: RayBatch) -> Any:
            others, sampled, metrics = self.sampled(step.gradient, params, batch)
            return self._with_tables(others, {owner: PerRay(one) for owner, one in sampled.items()}), metrics

        def update(grads: Params, moments: Any, params: Params, wanted: Array) -> tuple[Params, Any]:
            def update_others(moments: Any, params: Params) -> tuple[Params, Any]:
                return step.update(self.others(grads), moments, params, wanted)

            sampled = {owner: one.value for owner, one in self._tables(grads).items()}
            return self.apply(update_others, sampled, moments, params, factors, shared.step, shared.pixel_count, wanted)

        return Step(gradient, update)

    def sampled(
        self, gradient: Callable[[Params, RayBatch], Any], params: Params, batch: RayBatch
    ) -> tuple[Params, dict[str, SampledGradient], Any]:
        """What `gradient` gives for the other parameters, each table's sampled gradient, and the metrics."""
        rays, count, tables = len(batch.weight), self.training.gradient_samples, self._tables(params)
        probes = {owner: self._probe(owner, rays, table.size // len(table)) for owner, table in tables.items()}
        own = {owner: self._own_levels(owner).astype(jnp.float32) for owner in self.split}  # As `jax.grad` needs.
        grads, metrics = gradient(_with(_with(params, "probe", probes), "own_levels", own), batch)
        others = {owner: {name: grads[owner][name] for name in part} for owner, part in self.others(params).items()}
        offset, counts = (
            uniform(batch.keys, 52, 1),
            {owner: count if owner == "fine" else -(-count // 2) for owner in probes},
        )
        return others, {owner: thinned(grads[owner]["probe"], offset, counts[owner]) for owner in probes}, metrics

    def apply(
        self,
        update_others: Callable[[Any, Params], tuple[Params, Any]],
        sampled: dict[str, SampledGradient],
        moments: Any,
        params: Params,
        factors: Params,
        step: Array,
        pixel_count: Any,
        finite: Array,
    ) -> tuple[Params, Any]:
        """New parameters and a new optimiser state. `sampled` is the whole batch's, and is used if `finite`."""
        others, usual = update_others(moments["others"], self.others(params))
        tables, seconds = self._tables(params), {}
        unbiased = jnp.sqrt(1 - DECAY ** ((step + 1) / DECAY_EVERY))  # Adam's correction for moments that start at 0.
        for owner, levels in self.levels.items():
            gradient = jax.tree.map(lambda x: jnp.where(finite, x, 0.0), sampled[owner])
            if most := self.training.clip_gradients:  # There is no sum over the batch to clip, so each sample's is.
                gradient = gradient._replace(gradients=jnp.clip(gradient.gradients, -most, most))
            rate = self.training.rate(step) * factors[owner][self._name(owner)] * unbiased
            l2 = self.training.smoothness_weight / pixel_count if owner == "fine" else 0.0
            decay = functools.partial(
                decayed, rate=rate, l2=l2, weight_decay=self.training.weight_decay, warm=bool(self.training.init_from)
            )
            table, second = tables[owner].reshape(len(tables[owner]), -1), moments["tables"][owner]
            table, second = on_slice(decay, step % DECAY_EVERY, DECAY_EVERY, finite, table, second)
            own = self._own_levels(owner) if owner in self.split else None
            table, seconds[owner] = updated(table, second, levels, gradient, rate, own)
            tables[owner] = table.reshape(tables[owner].shape)
        return self._with_tables(others, tables), {"others": usual, "tables": seconds}

    def collected(self, state: State, copies: State) -> State:
        """One device's state, with the levels that the others own taken from their `copies`."""
        params, moments, occupancy = state
        for owner in self.split:
            sizes = self.levels[owner].sizes
            params = self._with_tables(params, {owner: owners.collected(self._tables(copies.params)[owner], sizes)})
            if moments is not None:
                second = owners.collected(copies.optimiser["tables"][owner], sizes)
                moments = moments | {"tables": moments["tables"] | {owner: second}}
        return State(params, moments, occupancy)

    def regulariser_values(self, params: Params, pixel_count: Any) -> dict[str, Array]:
        """`objective.regulariser_values` under `pmap`, where the levels are split."""
        squares = owners.sum_over_levels(
            lambda x: (x**2).sum(), self._tables(params)["fine"], self.levels["fine"].sizes
        )
        return {"smoothness": self.training.smoothness_weight / pixel_count * squares}

    def read_by_a_loss(self, pixels: Pixels | None = None) -> bool:
        """Whether a user's loss, or their strategy's, reads a table. That part of its gradient would be lost."""
        if not traced.calls_users_code(self.model, self.training):
            return False
        params, rays, passes = self.model.trial()

        def losses(tables: dict[str, Array], others: Params, *rest: Any) -> object:
            return checking.trial_values(
                self.model, self.with_dense_regularisers(), pixels, self._with_tables(others, tables), *rest
            )

        tables = self._tables(params)
        program = jax.make_jaxpr(losses)(tables, self.others(params), rays, passes).jaxpr
        read = {id(variable) for equation in program.eqns for variable in equation.invars}
        return bool(read & set(map(id, program.invars[: len(tables)])))

    def read_directly(self) -> bool:
        """Whether a field reads its table otherwise than by one call of `read_table`, which a probe would miss."""
        params, _, _ = self.model.trial()

        def readers(owner: str, table: jax.ShapeDtypeStruct) -> list[list[str]]:
            """The operations that take the table, and those that take the probe's gradients."""

            def query(table: Array, probe: Probe, others: Params) -> Any:
                own = others | {self._name(owner): table, "probe": probe}
                return self.model.modules[owner].apply_method("__call__", own, Samples(probe[0]), probe[0])

            probe = jax.eval_shape(lambda: self._probe(owner, 1, table.size // len(table)))
            with self.model.renderer.bindings_scope.in_force():
                program = jax.make_jaxpr(query)(table, probe, self.others(params)[owner]).jaxpr
            return [_users(program, program.invars[i]) for i in (0, 2)]

        return any(readers(*pair) != [["custom_vjp_call"]] * 2 for pair in self._tables(params).items())

    def _name(self, owner: str) -> str:
        return self.model.modules[owner].table_name

    def _tables(self, params: Params) -> dict[str, Any]:
        return {owner: params[owner][self._name(owner)] for owner in self.levels}

    def _with_tables(self, params: Params, tables: dict[str, Any]) -> Params:
        return params | {owner: params[owner] | {self._name(owner): table} for owner, table in tables.items()}

    def _own_levels(self, owner: str) -> Array:
        return owners.own_levels(len(self.levels[owner].lattices))

    def _probe(self, owner: str, rays: int, features: int) -> Probe:
        shape = rays, self.model.strategy.single_queries(self.model.renderer)[owner]
        return jnp.zeros((*shape, 3)), jnp.zeros((len(self.levels[owner].lattices), *shape, features))


def _users(program: Any, variable: Any) -> list[str]:
    """The operations of a jaxpr that take this variable, or that take it in another shape."""
    names: list[str] = []
    for equation in (one for one in program.eqns if any(given is variable for given in one.invars)):
        reshapes = equation.primitive.name in ("reshape", "broadcast_in_dim", "stop_gradient")
        names += _users(program, equation.outvars[0]) if reshapes else [equation.primitive.name]
    return names


def _is_regularised_by_l2(model: Model) -> bool:
    """Whether `Training.smoothness_weight` multiplies only the squares of the field's table, as `decayed` takes it."""
    return all(
        type(module).regulariser is (FeatureGrid if name == "fine" else Field).regulariser
        for name, module in model.modules.items()
    )


def _with(params: Params, name: str, entries: dict[str, Any]) -> Params:
    return params | {owner: params[owner] | {name: entry} for owner, entry in entries.items()}
