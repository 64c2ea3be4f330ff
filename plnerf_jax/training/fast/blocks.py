"""Taking the gradient a block of rays at a time, so that the activations fit a CPU's cache or a card's memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from plnerf_jax.fields.base import Params
from plnerf_jax.training.ray_batches import RayBatch, apart, together
from plnerf_jax.training.step import Step

T = TypeVar("T")
U = TypeVar("U")


def in_blocks(step: Step, size: int) -> Step:
    def gradient(params: Params, batch: RayBatch) -> Any:
        return together(*over_blocks(lambda *block: apart(step.gradient(*block)), params, batch, size))

    return step._replace(gradient=gradient)


def sum_over_blocks(function: Callable[[Params, RayBatch], T], params: Params, batch: RayBatch, size: int) -> T:
    """The sum of `function(params, block)` over blocks of `size` rays, which are small enough to stay in cache."""
    return over_blocks(lambda *arguments: (function(*arguments), None), params, batch, size)[0]


def over_blocks(
    function: Callable[[Params, RayBatch], tuple[T, U]], params: Params, batch: RayBatch, size: int
) -> tuple[T, U]:
    """The same for a function that returns a pair: what is to be summed, and arrays with an entry for each ray."""
    count = len(batch.weight)
    size = min(count, size)
    per_ray: Any = batch[:-1]
    if count % size:  # The last block is filled with copies of the last ray, at weight 0.
        index = jnp.arange(count + -count % size)
        *per_ray, weight = jax.tree.map(lambda x: x[jnp.minimum(index, count - 1)], per_ray)
        per_ray = (*per_ray, jnp.where(index < count, weight, 0.0))
    blocks = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), per_ray)

    def with_shared(block: Any) -> RayBatch:
        return RayBatch._make((*block, batch.shared))

    def add(total: T, block: Any) -> tuple[T, U]:
        part, each = traced(params, with_shared(block))
        return jax.tree.map(jnp.add, total, part), each

    traced = jax.jit(function, inline=True)  # So that finding its shapes does not trace it a second time.
    shapes = jax.eval_shape(traced, params, with_shared(jax.tree.map(lambda x: x[0], blocks)))[0]
    total, each = jax.lax.scan(add, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), blocks)
    return total, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], each)
