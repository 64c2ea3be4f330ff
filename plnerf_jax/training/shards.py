"""Sharing the update of large parameters among devices, so that each number is updated once. Runs under `pmap`.

A device's shard of a large array is its equal part of the flattened array. A small array is its own shard.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.devices import AXIS

LARGE = 2**17  # Below this, gathering an array costs more than updating it everywhere.


def own(tree: Any) -> Any:
    """This device's shards."""
    return jax.tree.map(lambda x: _parts(x)[jax.lax.axis_index(AXIS)] if jnp.size(x) >= LARGE else x, tree)


def summed(tree: Any) -> Any:
    """This device's shards of the sum over devices."""
    leaves, structure = jax.tree.flatten(tree)
    small = iter(jax.lax.psum([x for x in leaves if x.size < LARGE], AXIS))
    return jax.tree.unflatten(
        structure, [jax.lax.psum_scatter(_parts(x), AXIS) if x.size >= LARGE else next(small) for x in leaves]
    )


def whole(shards: Any, like: Any) -> Any:
    """Every device's shards, put back in the shapes of `like`."""

    def gather(shard: Array, like: Array) -> Array:
        if like.size < LARGE:
            return shard
        return jax.lax.all_gather(shard, AXIS, tiled=True)[: like.size].reshape(like.shape)

    return jax.tree.map(gather, shards, like)


def _parts(x: Array) -> Array:
    count = jax.lax.psum(1, AXIS)
    # On a CPU, a loop is vectorised only if its length divides among the threads.
    return jnp.pad(x.ravel(), (0, -x.size % (4 * count))).reshape(count, -1)
