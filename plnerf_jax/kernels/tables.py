"""Reading rows of a table, in forms that XLA compiles well."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from plnerf_jax.system.devices import on_cpu

T = TypeVar("T")


def materialised(tree: T) -> T:
    """The same arrays, computed once and stored in memory rather than fused into their users.

    On a CPU, XLA copies whatever computes an index into each gather that uses it, where it runs unvectorised;
    a grid lookup then costs 5 to 10 times as much. `optimization_barrier` is dropped before that happens, but
    a branch is not. This one is always taken, which the compiler cannot prove.
    """
    first = jnp.asarray(jax.tree.leaves(tree)[0])
    if not on_cpu() or not first.size:
        return tree
    impossible = first.ravel()[0] == -(2**31)
    return jax.lax.cond(impossible, lambda: jax.tree.map(jnp.zeros_like, tree), lambda: tree)


def in_place_if(condition: Array, function: Callable[..., tuple[Array, ...]], *arrays: Array) -> tuple[Array, ...]:
    """`function(*arrays)` if `condition` holds, or else `arrays`. Under `lax.cond`, XLA may copy them either way."""
    return jax.lax.fori_loop(0, condition.astype(jnp.int32), lambda _, carry: function(*carry), arrays)


def rows(table: Array, index: Int[Array, "..."]) -> Array:
    """`table[index]` for indices known to be in range, without the cost of checking."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
    cotangent = materialised(cotangent)
    spread = jax.linear_transpose(lambda table: rows(table, index), table)
    of_shares = rows(table, index) * cotangent
    return spread(_per_row(shares, table) * cotangent)[0], None, of_shares if table.ndim == 1 else of_shares.sum(-1)


blend.defvjp(_forward, _backward)
