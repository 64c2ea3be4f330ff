"""A regular grid of cells over a box, and interpolation on it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from plnerf_jax.geometry.boxes import Box
from plnerf_jax.geometry.simplex import tetrahedron
from plnerf_jax.kernels.tables import blend
from plnerf_jax.system.tuning import fusion_barrier


@dataclasses.dataclass(frozen=True)
class Lattice:
    box: Box
    cells: tuple[int, ...]

    @classmethod
    def over(cls, box: Box, resolution: float) -> Self:
        """About `resolution`³ cells, as nearly cubes as they can be."""
        sides = np.diff(box, axis=0)[0]
        return cls(box, tuple(max(2, round(n)) for n in (sides * resolution / sides.prod() ** (1 / 3)).tolist()))

    @property
    def vertices(self) -> tuple[int, ...]:
        return tuple(n + 1 for n in self.cells)

    @property
    def cell_size(self) -> Float[np.ndarray, "3"]:
        return np.diff(self.box, axis=0)[0] / self.cells

    @property
    def spacing(self) -> float:
        return float(self.cell_size.mean())

    def coordinates(self, points: Float[Array, "... 3"]) -> list[Float[Array, "..."]]:
        """Each axis's coordinate, counted in cells from the box's low corner."""
        return [(points[..., i] - self.box[0][i]) * float(1 / self.cell_size[i]) for i in range(3)]

    def contains(self, points: Float[Array, "... 3"]) -> Bool[Array, "..."]:
        x, y, z = ((c >= 0) & (c <= n) for c, n in zip(self.coordinates(points), self.cells, strict=True))
        return x & y & z

    def locate(self, points: Float[Array, "... 3"]) -> tuple[list[Int[Array, "..."]], list[Float[Array, "..."]]]:
        """For each axis, the cell and the fraction across it. Points outside go to the nearest face."""
        clipped = [jnp.clip(c, 0, n) for c, n in zip(self.coordinates(points), self.cells, strict=True)]
        cells = [jnp.clip(c.astype(jnp.int32), 0, n - 1) for c, n in zip(clipped, self.cells, strict=True)]
        return cells, [c - cell for c, cell in zip(clipped, cells, strict=True)]

    def vertex_points(self, index: Int[Array, "..."]) -> Float[Array, "... 3"]:
        steps = jnp.stack(jnp.unravel_index(index, self.vertices), axis=-1)
        return jnp.array(self.box[0]) + steps * self.cell_size.astype(np.float32)


def flat_index(indices: Sequence[Array], shape: Sequence[int]) -> Array:
    return sum((index * math.prod(shape[axis + 1 :]) for axis, index in enumerate(indices[:-1])), indices[-1])


def corners(cells: Sequence[Array], shape: Sequence[int]) -> tuple[list[np.ndarray], Int[Array, "corners ..."]]:
    """For each axis, whether each corner of a cell is at its high end; and the corners' flat indices in `shape`."""
    first = flat_index(cells, shape)
    high = np.indices((2,) * len(shape)).reshape(len(shape), -1, *[1] * first.ndim)
    return list(high > 0), first + np.ravel_multi_index(tuple(high), shape)


def interpolate(
    table: Float[Array, "vertices *channels"], shape: Sequence[int], cells: Sequence[Array], fractions: Sequence[Array]
) -> Array:
    """Multilinear interpolation in a table whose rows are the vertices of a grid of any dimension."""
    high, index = corners(cells, shape)
    shares = math.prod(jnp.where(h, f, 1 - f) for h, f in zip(high, fractions, strict=True))
    return blend(table, index, shares)


def interpolate_simplex(table: Float[Array, "vertices"], lattice: Lattice, points: Float[Array, "... 3"]) -> Array:
    """Linear interpolation between the four corners of the tetrahedron that holds each point."""
    return blend(table, *_simplex_corners(lattice, *fusion_barrier(lattice.locate)(points)))


@fusion_barrier
def _simplex_corners(lattice: Lattice, cells: Sequence[Array], fractions: Sequence[Array]) -> tuple[Array, Array]:
    """The flat indices of a tetrahedron's corners, and their shares."""
    high, shares = tetrahedron(fractions)
    return flat_index([cell + h for cell, h in zip(cells, high, strict=True)], lattice.vertices), shares


def resample(table: Float[Array, "vertices *channels"], old: Sequence[int], new: Sequence[int]) -> Array:
    """The same function at the vertices of another grid over the same box."""
    grid = jnp.reshape(table, (*old, *table.shape[1:]))
    for axis, (before, after) in enumerate(zip(old, new, strict=True)):
        at = np.linspace(0, before - 1, after)
        cell = np.minimum(at.astype(int), before - 2)
        share = (at - cell).astype(np.float32).reshape(-1, *[1] * (grid.ndim - axis - 1))
        grid = jnp.take(grid, cell, axis) * (1 - share) + jnp.take(grid, cell + 1, axis) * share
    return grid.reshape(-1, *table.shape[1:])
