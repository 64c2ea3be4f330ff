"""The compiled program: several calls of `train_step` in one dispatch, on every device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.devices import AXIS
from plnerf_jax.training import optimisers
from plnerf_jax.training.batches import Batch, Overview
from plnerf_jax.training.settings import Training
from plnerf_jax.training.sharding import layout_of
from plnerf_jax.training.step import State, Stats, train_step


@functools.lru_cache(maxsize=16)
def compiled_steps(model: Model, training: Training, sharded: bool = False) -> Callable[..., tuple[State, Stats]]:
    """A `pmap` of (state, overview, batches, first step, count) that takes `count` steps in one dispatch.

    `batches` always has `steps_per_dispatch` entries, so one program serves any count, and how steps are
    grouped does not change their results. With `sharded`, the optimiser's state comes and goes as shards,
    and a sparse table's levels are dealt out among the devices.
    """
    layout = layout_of(model, training)

    def steps(state: State, overview: Overview, batches: Batch, first: Array, count: Array) -> tuple[State, Stats]:
        factors = own_factors(layout, optimisers.rate_factors(model, training, state.params, overview.coverage), state)
        # Under `jit`, so that finding the shapes of its stats does not trace it a second time.
        step = jax.jit(functools.partial(train_step, model=model, training=training, deal=sharded), inline=True)

        def arguments(i: Array | int) -> tuple[Batch, Array, Overview, Params]:
            return jax.tree.map(lambda x: x[i], batches), first + i, overview, factors

        def one(i: Array, carry: tuple[State, Stats]) -> tuple[State, Stats]:
            state, stats = step(carry[0], *arguments(i))
            return state, jax.tree.map(lambda history, value: history.at[i].set(value), carry[1], stats)

        start = state if sharded else state._replace(optimiser=layout.own(state.optimiser))
        shapes = jax.eval_shape(step, start, *arguments(0))[1]
        history = jax.tree.map(lambda x: jnp.zeros((len(batches.view), *x.shape), x.dtype), shapes)
        after, history = jax.lax.fori_loop(0, count, one, (start, history))
        return after if sharded else after._replace(optimiser=layout.whole(after.optimiser, state.optimiser)), history

    return jax.pmap(steps, axis_name=AXIS, donate_argnums=0)


def own_factors(layout: Any, factors: Params, state: State) -> Params:
    """This device's shards of those learning-rate factors that are arrays."""
    own = layout.own
    return jax.tree.map(lambda x, p: own(jnp.broadcast_to(x, p.shape)) if jnp.ndim(x) else x, factors, state.params)
