"""The released `Sharding`, whose work `training/fast/sharded.py` and `lazy_rows.py` now do."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Params
from plnerf_jax.kernels import shards
from plnerf_jax.kernels.budgets import stacked
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.devices import AXIS
from plnerf_jax.training.capture.parameters import PHOTOS
from plnerf_jax.training.fast import lazy_rows as lazy
from plnerf_jax.training.fast.lazy_rows import Update
from plnerf_jax.training.fast.sharded import layout_of
from plnerf_jax.training.fast.sparse_tables import SampledGradient
from plnerf_jax.training.settings import Training


class Sharding(NamedTuple):
    """Its methods run under `pmap`."""

    layout: Any
    tables: list[tuple[str, str]]  # The network and the name of each table that is updated by rows.

    @classmethod
    def of(cls, model: Model, training: Training, params: Params) -> Self:
        layout = layout_of(model, training)
        return cls(layout, lazy.tables_of(model, training, params) if training.lazy_tables and layout is shards else [])

    def own(self, tree: Any) -> Any:
        """This device's shards."""
        return self.layout.own(tree)

    def sum_over_devices(self, grads: Params, metrics: Any) -> tuple[Params, Any]:
        """This device's shards of the summed gradient, and the summed metrics. A table's rows are summed later."""
        summed, metrics = self.layout.summed((self._without_tables(grads), metrics))
        for owner, name in self.tables:
            summed[owner][name] = lazy.Gradient(grads[owner][name], lazy.row_squares(grads[owner][name]))
        return summed, metrics

    def finite(
        self, loss: Array, grads: Params, networks: Sequence[str], sampled: dict[str, SampledGradient]
    ) -> Bool[Array, "networks"]:
        """Whether the loss and each network's squared gradient are finite. Adam's second moment needs the square."""
        dense, rows = self._without_tables(grads), [grads[owner][name].squares for owner, name in self.tables]
        parts = [(dense[name], dense.get(PHOTOS)) for name in networks]
        squares = jax.lax.psum(jnp.stack([_square(part) for part in parts]), AXIS)
        squares += jnp.stack([_square(sampled.get(name)) for name in networks])
        return jnp.isfinite(loss + squares + sum(row.sum() for row in rows))

    def shares_touched(self, grads: Params) -> Float[Array, "tables"]:
        """What each table needs of a `Budget`."""
        return stacked([lazy.share_touched(grads[owner][name]) for owner, name in self.tables])

    def apply(
        self, update: Update, grads: Params, moments: Any, params: Params, shares: Sequence[float] = ()
    ) -> tuple[Params, Any]:
        """Runs `update` on this device's shards. `params` come and go whole, and `moments` as shards.

        `shares` are the tables' parts of a `Budget`, if there is one.
        """
        rest = self._without_tables(params)
        others = lazy.with_moments(moments, *map(self._without_tables, moments[1][1:])) if self.tables else moments
        own, new_moments = update(self._without_tables(grads), others, self.own(rest))
        new = self.layout.whole(own, rest)
        for (owner, name), share in itertools.zip_longest(self.tables, shares):
            new[owner][name], new_moments[1].mu[owner][name], new_moments[1].nu[owner][name] = lazy.update_table(
                update, (owner, name), grads[owner][name], moments, params, share
            )
        return new, new_moments

    def _without_tables(self, tree: Params) -> Params:
        return {
            owner: {name: x for name, x in part.items() if (owner, name) not in self.tables}
            for owner, part in tree.items()
        }


def _square(tree: Any) -> Array:
    return sum((jnp.vdot(x, x) for x in jax.tree.leaves(tree)), jnp.zeros(()))
