"""Asking a field from the front of each ray to the back, and stopping where no light is left."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.devices import on_cpu
from plnerf_jax.fields.base import Params
from plnerf_jax.kernels.sparse import sparse_map
from plnerf_jax.rendering.nodes import Nodes
from plnerf_jax.volume.compositing import optical_depths
from plnerf_jax.volume.lastaxis import running_total
from plnerf_jax.volume.rules import Rule

_SPENT = 7.0  # The optical depth past which under a thousandth of the light is left.

Answers = tuple[Float[Array, "rays n"], Float[Array, "rays n 3"]]


def lit(s: Float[Array, "rays nodes"], tau: Float[Array, "rays nodes"], rule: Rule) -> Bool[Array, "rays nodes"]:
    return running_total(optical_depths(s, tau, rule)) < _SPENT


def march(
    ask: Callable[[Params, Any], Answers],
    params: Params,
    inputs: Any,
    alive: Bool[Array, "rays n"],
    nodes: Nodes,
    rule: Rule,
    expected_end: Float[Array, "rays"] | None,
) -> tuple[Answers, Bool[Array, "rays n"]]:
    """Opacity and colour where they can be seen, and which samples those are.

    Each wave asks the next few of each ray's samples, and the first also asks all up to `expected_end`. The loop
    runs until none is left, so there is no budget to overflow.
    """
    count, (first, chunk) = alive.shape[1], (3, 256) if on_cpu() else (16, 4096)
    frozen, fixed, s = jax.lax.stop_gradient((params, inputs, nodes.s))
    likely = False if expected_end is None else s[:, 1 : count + 1] <= expected_end[:, None]

    def needed(tau: Array) -> Array:
        """A sample shapes the interval before it too, so it counts if light reaches the node before."""
        return alive & lit(s, nodes.opacities(tau), rule)[:, :count]

    def wave(carry: Any) -> Any:
        answers, asked, waiting, size = carry
        now = waiting & ((jnp.cumsum(waiting, axis=1) <= size) | likely)
        answers = jax.tree.map(jnp.add, answers, sparse_map(ask, frozen, fixed, now, chunk))
        return answers, asked | now, needed(answers[0]) & ~(asked | now), size + size // 3

    nothing = jnp.zeros(alive.shape), jnp.zeros((*alive.shape, 3))
    answers, asked, _, _ = jax.lax.while_loop(
        lambda carry: carry[2].any(), wave, (nothing, alive & False, alive, first)
    )
    # What a wave asked beyond the light's end is dropped, so that the result does not depend on the waves.
    seen = asked & needed(answers[0])
    known = jnp.where(seen, answers[0], 0), jnp.where(seen[..., None], answers[1], 0)
    return sparse_map(ask, params, inputs, seen, 2 * chunk, known), seen
