"""Reading rows of a table, in forms that XLA compiles well."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from plnerf_jax.system.tuning import behind_barrier


def on_slice(
    function: Callable[..., tuple[Array, ...]], index: Array, count: int, condition: Array, *arrays: Array
) -> list[Array]:
    """The arrays with `function` applied to one of `count` slices of their rows, if `condition` holds."""
    size = -(-len(arrays[0]) // count)
    start = jnp.minimum(index * size, len(arrays[0]) - size)  # The last slices are moved back to fit.
    changes = condition & (start + jnp.arange(size) >= index * size)
    old = [jax.lax.dynamic_slice_in_dim(array, start, size) for array in arrays]
    new = [
        jnp.where(_per_row(changes, before), after, before) for before, after in zip(old, function(*old), strict=True)
    ]
    new = jax.lax.optimization_barrier(behind_barrier(new))  # Or XLA copies each array, for the others to read.
    return [jax.lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in zip(arrays, new, strict=True)]


def rows(table: Array, index: Int[Array, "..."]) -> Array:
    """`table[index]` for indices known to be in range, without the cost of checking."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def stored_rows(table: Array, index: Int[Array, "..."]) -> Array:
    """`rows`, kept apart from what computes the index and what uses the result, so that a CPU vectorises both."""
    return behind_barrier(rows(table, behind_barrier(index)))


@jax.custom_vjp
def blend(table: Float[Array, "rows *channels"], index: Int[Array, "k ..."], shares: Float[Array, "k ..."]) -> Array:
    """The sum over k of `table[index[k]] * shares[k]`. It reads with k gathers, and its gradient is one scatter."""
    return sum((rows(table, i) * _per_row(share, table) for i, share in zip(index, shares, strict=True)), jnp.zeros(()))


def _per_row(shares: Array, table: Array) -> Array:
    return shares if table.ndim == 1 else shares[..., None]


def _forward(*arguments: Array) -> tuple[Array, Any]:
    return blend(*arguments), arguments


def _backward(arguments: Any, cotangent: Array) -> tuple[Array, None, Array]:
    table, index, shares = arguments
    cotangent = behind_barrier(cotangent)
    spread = jax.linear_transpose(lambda table: rows(table, index), table)
    of_shares = rows(table, index) * cotangent
    return spread(_per_row(shares, table) * cotangent)[0], None, of_shares if table.ndim == 1 else of_shares.sum(-1)


blend.defvjp(_forward, _backward)
