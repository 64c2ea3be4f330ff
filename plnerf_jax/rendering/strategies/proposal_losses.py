"""The losses by which proposals learn where the final pass ends. Neither sends a gradient to the field."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.system.tuning import fusion_barrier
from plnerf_jax.volume.compositing import cdf
from plnerf_jax.volume.lastaxis import rank, take

_UNLIKELY = 1e-4  # Added to a probability before its logarithm.


def interlevel_loss(inputs: Any) -> Float[Array, "rays"]:
    """Mip-NeRF 360's penalty on final weight that a proposal does not cover.

    The rule gives a proposal's exact mass between any two nodes, so no bound on it is needed.
    """
    final, rule = jax.lax.stop_gradient(inputs.passes[-1]), inputs.model.renderer.quadrature
    total = jnp.zeros(final.s.shape[:-1])
    for proposed in inputs.passes[:-1]:
        covered = jnp.maximum(jnp.diff(cdf(proposed.s, proposed.tau, final.s, rule), axis=-1), 0)
        total += (jnp.maximum(final.weights - covered, 0) ** 2 / (covered + 1e-3)).sum(axis=-1)
    return inputs.training.interlevel_weight * total


def cross_entropy(inputs: Any) -> Float[Array, "rays"]:
    """The proposals' negative log-likelihood of the interval where the final pass ends, or of its passing them all.

    Mip-NeRF 360's interlevel loss would let a proposal stay opaque at a surface that is too near. With so few samples,
    the field then never sees the true one behind it.
    """
    final = jax.lax.stop_gradient(inputs.passes[-1])
    middles = _middles(final.s)
    total = jnp.zeros_like(final.opacity)
    for proposed in inputs.passes[:-1]:
        last = proposed.weights.shape[1] - 1
        k = jnp.clip(rank(proposed.s, middles, "right") - 1, 0, last)
        k = k.at[:, -1].set(last) if inputs.model.opaque_far else k
        total += _log_likelihoods(final.weights, take(proposed.weights, k)).sum(axis=-1)
        total += (1 - final.opacity) * jnp.log(1 - proposed.opacity + _UNLIKELY)
    return -inputs.training.interlevel_weight * total


@fusion_barrier
def _middles(s: Float[Array, "rays n"]) -> Float[Array, "rays n-1"]:
    return 0.5 * (s[:, :-1] + s[:, 1:])


@fusion_barrier
def _log_likelihoods(true: Float[Array, "rays n"], proposed: Float[Array, "rays n"]) -> Float[Array, "rays n"]:
    return true * jnp.log(proposed + _UNLIKELY)
