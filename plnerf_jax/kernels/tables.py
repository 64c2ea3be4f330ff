"""Reading rows of a table, in forms that XLA compiles well."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from plnerf_jax.system.tuning import platform

T = TypeVar("T")


def materialised(tree: T) -> T:
    """The same arrays, computed once and stored in memory rather than fused into their users.

    On a CPU, XLA copies whatever computes an index into each gather that uses it, where it runs unvectorised;
    a grid lookup then costs 5 to 10 times as much. `optimization_barrier` is dropped before that happens, but
    a branch is not. This one is always taken, which the compiler cannot prove.
    """
    first = jnp.asarray(jax.tree.leaves(tree)[0])
    if not platform().stores_indices or not first.size:
        return tree
    impossible = first.ravel()[0] == -(2**31)
    return jax.lax.cond(impossible, lambda: jax.tree.map(jnp.zeros_like, tree), lambda: tree)


def with_stored_gradient(x: Array) -> Array:
    """The same array. On an accelerator, its gradient is stored in memory rather than fused into its users.

    Otherwise XLA can fuse a transpose into the GPU's matrix product that follows, and then fail to tile that product.
    """
    return _with_barrier(x) if platform().stores_gradients else x


@jax.custom_jvp
def _with_barrier(x: Array) -> Array:
    return x


_with_barrier.defjvps(lambda tangent, *_: jax.lax.optimization_barrier(tangent))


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
    new = jax.lax.optimization_barrier(materialised(new))  # Or XLA copies each array, for the others to read.
    return [jax.lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in zip(arrays, new, strict=True)]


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
