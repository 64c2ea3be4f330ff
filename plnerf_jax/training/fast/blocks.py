"""Gradient accumulation over blocks (microbatches) of rays, so that activations fit a CPU's cache or GPU memory."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from plnerf_jax.fields.base import Params
from plnerf_jax.training.ray_batches import RayBatch, apart, together
from plnerf_jax.training.state import Step

T = TypeVar("T")


def in_blocks(step: Step, size: int, patch: int = 1) -> Step:
    return step._replace(gradient=functools.partial(block_by_block, step.gradient, size=size, patch=patch))


def block_by_block(
    function: Callable[[Params, RayBatch], T], params: Params, batch: RayBatch, size: int, patch: int = 1
) -> T:
    """The sum of `function(params, block)` over blocks of `size` rays. Results for each ray are joined instead."""
    count = len(batch.weight)
    size = min(count, size)
    per_ray: Any = batch[:-1]
    if count % size:  # The last block is filled with copies of the last ray, or of the last `patch` rays, at weight 0.
        index = jnp.arange(count + -count % size)
        last = count - 1 if patch == 1 else count - patch + index % patch
        *per_ray, weight = jax.tree.map(lambda x: x[jnp.minimum(index, last)], per_ray)
        per_ray = (*per_ray, jnp.where(index < count, weight, 0.0))
    blocks = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), per_ray)

    def with_shared(block: Any) -> RayBatch:
        return RayBatch._make((*block, batch.shared))

    def add(total: Any, block: Any) -> tuple[Any, Any]:
        part, each = apart(traced(params, with_shared(block)))
        return jax.tree.map(jnp.add, total, part), each

    traced = jax.jit(function, inline=True)  # So that finding its shapes does not trace it a second time.
    shapes = apart(jax.eval_shape(traced, params, with_shared(jax.tree.map(lambda x: x[0], blocks))))[0]
    total, each = jax.lax.scan(add, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), blocks)
    return together(total, jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], each))
