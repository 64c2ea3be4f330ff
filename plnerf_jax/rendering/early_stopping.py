"""Early ray termination: samples are evaluated from near to far, until the transmittance is below 0.001."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.fields.base import Params
from plnerf_jax.kernels.compaction import has_capacity
from plnerf_jax.kernels.sparse import sparse_map
from plnerf_jax.rendering.nodes import Nodes
from plnerf_jax.system.tuning import platform
from plnerf_jax.volume.compositing import optical_depth
from plnerf_jax.volume.rules import Rule

_OPAQUE = 7.0  # The optical depth at which the transmittance falls below 0.001.

Outputs = tuple[Float[Array, "rays n"], Any]  # Density, and any other arrays with an entry for each sample.


def visible(s: Float[Array, "rays nodes"], tau: Float[Array, "rays nodes"], rule: Rule) -> Bool[Array, "rays nodes"]:
    """Whether each node is in front of the point where its ray becomes opaque."""
    return optical_depth(s, tau, rule) < _OPAQUE


def march(
    query: Callable[[Params, Any], Outputs],
    params: Params,
    inputs: Any,
    mask: Bool[Array, "rays n"],
    nodes: Nodes,
    rule: Rule,
    expected_end: Float[Array, "rays"] | None,
) -> tuple[Outputs, Bool[Array, "rays n"]]:
    """The query's outputs at the visible samples, and a mask of those samples.

    Each round queries the next few of each ray's samples, and the first also queries all up to `expected_end`. The
    loop runs until none is left. Under a fixed capacity there are two rounds, and the second takes all that are left.
    """
    count, first, chunk = mask.shape[1], platform().first_round, 0 if has_capacity() else platform().round_samples
    frozen, fixed, s = jax.lax.stop_gradient((params, inputs, nodes.s))
    likely = False if expected_end is None else s[:, 1 : count + 1] <= expected_end[:, None]

    def needed(tau: Array) -> Array:
        """A sample shapes the interval before it too, so it counts if the node before is visible."""
        return mask & visible(s, nodes.densities(tau), rule)[:, :count]

    def one_round(carry: Any) -> Any:
        outputs, queried, waiting, size = carry
        now = waiting & ((jnp.cumsum(waiting, axis=1) <= size) | likely)
        outputs = jax.tree.map(jnp.add, outputs, sparse_map(query, frozen, fixed, now, chunk))
        return outputs, queried | now, needed(outputs[0]) & ~(queried | now), size + size // 3

    row = jax.eval_shape(lambda: query(frozen, jax.tree.map(lambda x: x[:1, 0], fixed)))
    start = jax.tree.map(lambda x: jnp.zeros(mask.shape + x.shape[1:]), row), mask & False, mask, first
    if has_capacity():
        outputs, queried, _, _ = one_round((*one_round(start)[:3], count))
    else:
        outputs, queried, _, _ = jax.lax.while_loop(lambda carry: carry[2].any(), one_round, start)
    # Occluded samples that a round queried anyway are dropped, so that the result does not depend on the rounds.
    used = queried & needed(outputs[0])
    known = jax.tree.map(lambda x: jnp.where(jnp.expand_dims(used, tuple(range(2, x.ndim))), x, 0), outputs)
    return sparse_map(query, params, inputs, used, 2 * chunk, known), used
