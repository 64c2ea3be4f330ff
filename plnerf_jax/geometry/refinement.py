"""Small corrections to poses: a turn about the camera's centre and a move, both in the normal frame."""

import jax.numpy as jnp
from jaxtyping import Array, Float

# A move is stored in units of the cameras' usual distance, so that it shifts the image as far as an equal turn.
_DISTANCE = 4.0


def corrected(poses: Float[Array, "views 3 4"], changes: Float[Array, "views 6"]) -> Float[Array, "views 3 4"]:
    """What all cameras would share is left out, so the scene stays where held-out views expect it."""
    centres = jnp.asarray(poses)[:, :, 3]
    changes = changes - _shared(jnp.asarray(poses), changes)
    half, axes = 0.5 * changes[:, None, :3], jnp.swapaxes(jnp.asarray(poses)[:, :, :3], 1, 2)
    # Cayley's form of a rotation, which has no special case at zero.
    across = jnp.cross(half, axes)
    axes = axes + 2 * (across + jnp.cross(half, across)) / (1 + (half**2).sum(axis=-1, keepdims=True))
    return jnp.concatenate([jnp.swapaxes(axes, 1, 2), (centres + _DISTANCE * changes[:, 3:])[..., None]], axis=-1)


def _shared(poses: Float[Array, "views 3 4"], changes: Float[Array, "views 6"]) -> Float[Array, "views 6"]:
    """The least-squares fit of one small similarity transform, and one turn and move in each camera's own axes.

    Photos say nothing of the first and little of the second: a ring of cameras that all tip down sees a lower scene.
    """
    centres = (poses[:, :, 3] - poses[:, :, 3].mean(axis=0)) / _DISTANCE
    zero = jnp.zeros_like(centres)
    axes, own = [zero + axis for axis in jnp.eye(3)], [poses[:, :, k] for k in range(3)]
    ways = [(zero, axis) for axis in axes] + [(zero, centres)] + [(axis, jnp.cross(axis, centres)) for axis in axes]
    ways += [(axis, zero) for axis in own] + [(zero, axis) for axis in own]
    basis: list[Array] = []
    for way in (jnp.concatenate(parts, axis=-1) for parts in ways):  # Gram-Schmidt.
        for other in basis:
            way = way - (way * other).sum() * other
        # Where cameras are parallel or in a ring, some ways repeat others, and only rounding is left of them.
        square = (way**2).sum()
        basis.append(way * jnp.where(square > 1e-7 * len(poses), square, jnp.inf) ** -0.5)
    return jnp.asarray(sum((changes * way).sum() * way for way in basis))
