"""A fixed capacity for the samples that survive skipping, since a GPU waits for the host in a loop of unknown length.

A step that needs more changes nothing, and says how much it needed, so that the trainer can take it again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.fields.base import Params
from plnerf_jax.kernels.compaction import Capacity
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.devices import AXIS
from plnerf_jax.training.fast import lazy_rows
from plnerf_jax.training.ray_batches import PerRay, RayBatch, Summed
from plnerf_jax.training.state import Step

_KEY = "needed"  # Beside the gradients, on its way to the update.


class Counted(NamedTuple):
    """`Metrics`, and the share of its rows that each compaction needed."""

    terms: Any
    mse: Any
    opacity: Any
    errors: Any
    needed: Any


@functools.lru_cache(maxsize=16)
def compacts_anyway(model: Model) -> bool:
    """Whether the model compacts samples even without an occupancy grid."""
    return bool(jax.eval_shape(functools.partial(Capacity().run, model.trial_render), *model.trial()[:2])[1].size)


def counting(loss: Callable[..., Any], capacity: Capacity) -> Callable[..., Any]:
    """The loss with its samples in arrays of fixed sizes. It must be inside the gradient, for `unless_overflowed`."""

    def counted(params: Params, block: RayBatch) -> Any:
        (value, metrics), needed = capacity.run(loss, params, block)
        return value, Counted._make((*metrics, PerRay(jnp.broadcast_to(needed, (len(block.weight), len(needed))))))

    return counted


def unless_overflowed(step: Step, capacity: Capacity, tables: tuple[lazy_rows.Path, ...]) -> Step:
    def gradient(params: Params, batch: RayBatch) -> Any:
        grads, metrics = step.gradient(params, batch)
        of_samples = jax.lax.pmax(metrics.needed.value.max(axis=0), AXIS)
        needed = Summed(jnp.concatenate([lazy_rows.shares_touched(tables, grads), of_samples]))
        return grads | {_KEY: needed}, metrics._replace(needed=needed)

    def update(grads: Params, moments: Any, params: Params, wanted: Array) -> tuple[Params, Any]:
        fits = ~capacity.overflows(grads[_KEY].value)
        return step.update({name: grads[name] for name in params}, moments, params, wanted & fits)

    return Step(gradient, update)
