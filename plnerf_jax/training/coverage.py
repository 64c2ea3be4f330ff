"""How many of the training views see each part of space."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from plnerf_jax.geometry.cameras import CameraTable
from plnerf_jax.geometry.lattice import Lattice, flat_index
from plnerf_jax.geometry.space import Space

_CELLS, _RAYS_ACROSS, _SAMPLES, _MOST_VIEWS = 20, 24, 48, 128


def coverage(space: Space, cameras: CameraTable, sizes: Int[np.ndarray, "views 2"]) -> Float[Array, "x y z"]:
    """At the vertices of a coarse lattice over the field's box, the views that pass by, over the most that do."""
    counts = np.asarray(_counts(space, cameras, sizes))
    return jnp.asarray(counts / counts.max())


def share_of_views(space: Space, cameras: CameraTable, sizes: Int[np.ndarray, "views 2"]) -> Float[Array, "x y z"]:
    """The same, over the number of all views."""
    return _counts(space, cameras, sizes) / min(len(sizes), _MOST_VIEWS)


@functools.partial(jax.jit, static_argnums=0)
def _counts(space: Space, cameras: CameraTable, sizes: Int[Array, "views 2"]) -> Float[Array, "x y z"]:
    lattice = Lattice.over(space.field_box, _CELLS)
    across = (np.indices((_RAYS_ACROSS,) * 2).reshape(2, -1) + 0.5) / _RAYS_ACROSS

    def seen_by(view: Array) -> Array:
        column, row = across * sizes[view][:, None]
        rays = space.rays(cameras, jnp.full(len(row), view), column, row)
        points = space.points(rays, jnp.linspace(rays.near, rays.far, _SAMPLES, axis=-1))
        nearest = [cell + (fraction > 0.5) for cell, fraction in zip(*lattice.locate(points), strict=True)]
        return jnp.zeros(np.prod(lattice.vertices)).at[flat_index(nearest, lattice.vertices)].set(1.0)

    views = np.unique(np.linspace(0, len(sizes) - 1, _MOST_VIEWS).astype(int))
    return jax.lax.map(seen_by, views).sum(axis=0).reshape(lattice.vertices)
