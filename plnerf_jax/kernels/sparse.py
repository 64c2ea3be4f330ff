"""Applying a function to some rows only, with static shapes and a cost that follows their number."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Int

from plnerf_jax.system.devices import on_cpu

Tree = Any


def sparse_map(
    function: Callable[[Tree, Tree], Tree],
    params: Tree,
    inputs: Tree,
    mask: Bool[Array, "..."],
    chunk: int = 0,
    known: Tree = None,
) -> Tree:
    """`function(params, inputs)` where `mask` is true, and zeros elsewhere.

    Every leaf of `inputs` starts with the shape of `mask`, and `function` maps rows to rows. The selected rows
    are gathered `chunk` at a time, in a loop that runs only as often as they need. If the outputs are
    already `known`, only the gradient is computed.
    """
    given = inputs, jax.lax.stop_gradient(known)
    flat, known = jax.tree.map(lambda x: x.reshape(mask.size, *x.shape[mask.ndim :]), given)
    chunk = min(chunk or (512 if on_cpu() else 32768), mask.size)
    outputs = _map(function, params, flat, chunked_indices(mask.ravel(), chunk), known)
    return jax.tree.map(lambda x: x.reshape(*mask.shape, *x.shape[1:]), outputs)


def chunked_indices(mask: Bool[Array, "rows"], chunk: int) -> Int[Array, "chunks chunk"]:
    """The indices where `mask` is true, then indices out of range, where reads are clipped and writes dropped."""
    size = -(-len(mask) // chunk) * chunk
    slots = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, size)
    return jnp.full(size, size).at[slots].set(jnp.arange(len(mask)), mode="drop").reshape(-1, chunk)


def _over_chunks(body: Callable[[Tree, Array, Tree], Tree], start: Tree, inputs: Tree, selected: Array) -> Tree:
    def step(i: Array, carry: Tree) -> Tree:
        index = selected[i]
        return body(carry, index, jax.tree.map(lambda x: jnp.asarray(x).at[index].get(mode="clip"), inputs))

    return jax.lax.fori_loop(0, (selected[:, 0] < selected.size).sum(), step, start)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _map(function: Callable[[Tree, Tree], Tree], params: Tree, inputs: Tree, selected: Array, known: Tree) -> Tree:
    if known is not None:
        return known

    def write(outputs: Tree, index: Array, some: Tree) -> Tree:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part, mode="drop"), outputs, function(params, some))

    shapes = jax.eval_shape(function, params, jax.tree.map(lambda x: x[: selected.shape[1]], inputs))
    rows = len(jax.tree.leaves(inputs)[0])
    zeros = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape[1:]), x.dtype), shapes)
    return _over_chunks(write, zeros, inputs, selected)


def _forward(function: Callable[[Tree, Tree], Tree], *arguments: Tree) -> tuple[Tree, Tree]:
    params, inputs, selected, known = jax.tree.map(lambda x: x.value, arguments)
    # The inputs that need a gradient, as a ray does while its pose is refined, and None for the others.
    varying = [x.value if x.perturbed else None for x in jax.tree.leaves(arguments[1])]
    return _map(function, params, inputs, selected, known), (params, inputs, selected, varying)


def _backward(function: Callable[[Tree, Tree], Tree], arguments: Tree, cotangents: Tree) -> Tree:
    """JAX cannot reverse a loop of unknown length, so this one runs each chunk forward again."""
    params, inputs, selected, varying = arguments
    cotangents = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x, cotangents)

    def add(total: Tree, index: Array, some: Tree) -> Tree:
        _, pull_back = jax.vjp(function, params, some)
        of_params, of_rows = pull_back(jax.tree.map(lambda x: x.at[index].get(mode="fill", fill_value=0), cotangents))
        pairs = zip(total[1], jax.tree.leaves(of_rows), strict=True)
        of_inputs = [None if whole is None else whole.at[index].set(part, mode="drop") for whole, part in pairs]
        return jax.tree.map(jnp.add, total[0], of_params), of_inputs

    of_params, of_inputs = _over_chunks(add, jax.tree.map(jnp.zeros_like, (params, varying)), inputs, selected)
    return of_params, jax.tree.unflatten(jax.tree.structure(inputs), of_inputs), None, None


_map.defvjp(_forward, _backward, symbolic_zeros=True)
