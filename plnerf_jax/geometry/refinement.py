"""Small corrections to poses: a turn about the camera's centre and a move, both in the normal frame."""

import jax.numpy as jnp
from jaxtyping import Array, Float

# A move is stored in units of the cameras' usual distance, so that it shifts the image as far as an equal turn.
_DISTANCE = 4.0


def corrected(poses: Float[Array, "views 3 4"], changes: Float[Array, "views 6"]) -> Float[Array, "views 3 4"]:
    """Whatever turns, moves or scales all cameras together is left out, so the scene stays in the input's frame."""
    centres = jnp.asarray(poses)[:, :, 3]
    changes = changes - _common(centres / _DISTANCE, changes)
    half, axes = 0.5 * changes[:, None, :3], jnp.swapaxes(jnp.asarray(poses)[:, :, :3], 1, 2)
    # Cayley's form of a rotation, which has no special case at zero.
    across = jnp.cross(half, axes)
    axes = axes + 2 * (across + jnp.cross(half, across)) / (1 + (half**2).sum(axis=-1, keepdims=True))
    return jnp.concatenate([jnp.swapaxes(axes, 1, 2), (centres + _DISTANCE * changes[:, 3:])[..., None]], axis=-1)


def _common(centres: Float[Array, "views 3"], changes: Float[Array, "views 6"]) -> Float[Array, "views 6"]:
    """The least-squares fit of one small similarity transform, by Gram-Schmidt on its seven directions."""
    centres, zero = centres - centres.mean(axis=0), jnp.zeros_like(centres)
    axes = [zero + axis for axis in jnp.eye(3)]
    ways = [(zero, axis) for axis in axes] + [(zero, centres)] + [(axis, jnp.cross(axis, centres)) for axis in axes]
    basis: list[Array] = []
    for way in (jnp.concatenate(parts, axis=-1) for parts in ways):
        way = way - sum((way * other).sum() * other for other in basis)
        basis.append(way / jnp.sqrt((way**2).sum() + 1e-12))
    return jnp.asarray(sum((changes * way).sum() * way for way in basis))
