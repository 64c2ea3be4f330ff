"""Applying a function to some rows only, with static shapes and a cost that follows their number."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Int

from plnerf_jax.kernels import compaction
from plnerf_jax.system.tuning import behind_barrier, platform

Tree = Any
Function = Callable[[Tree, Tree], Tree]


def sparse_map(
    function: Function,
    params: Tree,
    inputs: Tree,
    mask: Bool[Array, "..."],
    chunk: int = 0,
    known: Tree = None,
) -> Tree:
    """`function(params, inputs)` where `mask` is true, and zeros elsewhere.

    Every leaf of `inputs` starts with the shape of `mask`, and `function` maps rows to rows. The selected rows
    are gathered `chunk` at a time, in a loop that runs only as often as they need. Within `Capacity.run` they are
    gathered into the capacity's fixed number of rows, and by default all at once. If the outputs are already `known`,
    only the gradient is computed.
    """
    given = inputs, jax.lax.stop_gradient(known)
    flat, known = jax.tree.map(lambda x: x.reshape(mask.size, *x.shape[mask.ndim :]), given)
    if fixed := compaction.has_capacity():
        room = compaction.claim(mask)
        selected = chunked_indices(mask.ravel(), min(chunk or room, room), room)
    else:
        selected = chunked_indices(mask.ravel(), min(chunk or platform().samples_at_once, mask.size))
    if fixed and len(selected) == 1 and known is None:  # JAX can reverse this itself, and keeps the activations.
        some = function(params, _gathered(flat, selected[0]))
        outputs = _written(_zeros(some, mask.size), selected[0], some)
    else:
        outputs = _map(function, fixed, params, flat, selected, known)
    return jax.tree.map(lambda x: x.reshape(*mask.shape, *x.shape[1:]), outputs)


def until_finished(step: Function, running: Callable[[Tree, Tree], Array], fixed: Tree, state: Tree) -> Tree:
    """Repeats `state = step(fixed, state)` until no ray is `running`. It must leave the finished ones as they are.

    Every leaf has the rays on its last axis. Once few of them are left, those are gathered and go on alone.
    """
    count = jax.tree.leaves(state)[0].shape[-1]
    few = count // 4 if count >= platform().least_to_gather else 0
    state = jax.lax.while_loop(lambda now: running(fixed, now).sum() > few, functools.partial(step, fixed), state)
    if not few:
        return state
    index = behind_barrier(chunked_indices(running(fixed, state), few, few)[0])
    some = until_finished(step, running, *jax.tree.map(lambda x: x.at[..., index].get(mode="clip"), (fixed, state)))
    return jax.tree.map(lambda whole, part: whole.at[..., index].set(part, mode="drop"), state, some)


def chunked_indices(mask: Bool[Array, "rows"], chunk: int, most: int = 0) -> Int[Array, "chunks chunk"]:
    """The indices where `mask` is true, then indices out of range, where reads are clipped and writes dropped.

    With `most`, there are only as many chunks as hold that many.
    """
    size = -(-(most or len(mask)) // chunk) * chunk
    beyond = max(size, len(mask))
    slots = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, beyond)
    return jnp.full(size, beyond).at[slots].set(jnp.arange(len(mask)), mode="drop").reshape(-1, chunk)


def _gathered(inputs: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(x).at[index].get(mode="clip"), inputs)


def _written(outputs: Tree, index: Array, some: Tree) -> Tree:
    return jax.tree.map(lambda whole, part: whole.at[index].set(part, mode="drop"), outputs, some)


def _zeros(like: Tree, rows: int) -> Tree:
    return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape[1:]), x.dtype), like)


def _over_chunks(body: Callable[..., Tree], fixed: bool, start: Tree, inputs: Tree, selected: Array) -> Tree:
    count = len(selected) if fixed else (selected[:, 0] < selected.size).sum()
    return jax.lax.fori_loop(0, count, lambda i, carry: body(carry, selected[i], _gathered(inputs, selected[i])), start)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _map(function: Function, fixed: bool, params: Tree, inputs: Tree, selected: Array, known: Tree) -> Tree:
    if known is not None:
        return known

    def write(outputs: Tree, index: Array, some: Tree) -> Tree:
        return _written(outputs, index, function(params, some))

    shapes = jax.eval_shape(function, params, jax.tree.map(lambda x: x[: selected.shape[1]], inputs))
    return _over_chunks(write, fixed, _zeros(shapes, len(jax.tree.leaves(inputs)[0])), inputs, selected)


def _forward(function: Function, fixed: bool, *arguments: Tree) -> tuple[Tree, Tree]:
    params, inputs, selected, known = jax.tree.map(lambda x: x.value, arguments)
    # The inputs that need a gradient, as a ray does while its pose is refined, and None for the others.
    varying = [x.value if x.perturbed else None for x in jax.tree.leaves(arguments[1])]
    return _map(function, fixed, params, inputs, selected, known), (params, inputs, selected, varying)


def _backward(function: Function, fixed: bool, arguments: Tree, cotangents: Tree) -> Tree:
    """JAX cannot reverse a loop of unknown length, so this one runs each chunk forward again."""
    params, inputs, selected, varying = arguments
    cotangents = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x, cotangents)

    def add(total: Tree, index: Array, some: Tree) -> Tree:
        _, pull_back = jax.vjp(function, params, some)
        of_params, of_rows = pull_back(jax.tree.map(lambda x: x.at[index].get(mode="fill", fill_value=0), cotangents))
        pairs = zip(total[1], jax.tree.leaves(of_rows), strict=True)
        of_inputs = [None if whole is None else whole.at[index].set(part, mode="drop") for whole, part in pairs]
        return jax.tree.map(jnp.add, total[0], of_params), of_inputs

    of_params, of_inputs = _over_chunks(add, fixed, jax.tree.map(jnp.zeros_like, (params, varying)), inputs, selected)
    return of_params, jax.tree.unflatten(jax.tree.structure(inputs), of_inputs), None, None


_map.defvjp(_forward, _backward, symbolic_zeros=True)
