"""Grids of several resolutions whose vertices share one table (Müller et al., Instant-NGP, 2022)."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from plnerf_jax.geometry.boxes import Box
from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.geometry.simplex import tetrahedron
from plnerf_jax.system.tuning import fusion_barrier

_PRIMES = (1, 2654435761, 805459861)
_CELL_RATIO = 2 ** (1 / 3)  # A body-centred cell holds two vertices, so its side is this many times a plain one's.
_MARGIN = 3  # The cells that a body-centred level has beyond the box, since its tetrahedra cross the box's faces.


@dataclasses.dataclass(frozen=True)
class Levels:
    """Lattices over one box. One with more than 2 ** `table_bits` vertices is hashed into that many rows."""

    lattices: tuple[Lattice, ...]
    table_bits: int
    row_major: bool = False  # Whether z varies fastest in a level that is not hashed, and not x.
    # Whether each cell has a vertex at its centre too. The tetrahedra between those vertices are nearly regular, where
    # a plain cube's six are all stretched along one diagonal.
    body_centred: bool = False

    @classmethod
    def over(
        cls, box: Box, coarsest: float, finest: float, count: int, table_bits: int, body_centred: bool = False
    ) -> Self:
        """Levels with about `coarsest`³ to `finest`³ vertices."""
        resolutions = np.geomspace(coarsest, finest, count) / (_CELL_RATIO if body_centred else 1)
        return cls(tuple(Lattice.over(box, n) for n in resolutions), table_bits, body_centred=body_centred)

    @property
    def spacings(self) -> Float[np.ndarray, "levels"]:
        """The side of a cube that holds one vertex of each level."""
        return np.array([one.spacing for one in self.lattices]) / (_CELL_RATIO if self.body_centred else 1)

    @property
    def sizes(self) -> Int[np.ndarray, "levels"]:
        """The number of each level's rows."""
        return np.minimum(self._shapes.prod(axis=1), 2**self.table_bits)

    @property
    def dense(self) -> Bool[np.ndarray, "levels"]:
        """Whether each level has a row for every vertex, and so is not hashed."""
        return self.sizes < 2**self.table_bits

    @property
    def strides(self) -> Int[np.ndarray, "levels 3"]:
        """What each of a vertex's three indices is multiplied by. A hashed level's are primes."""
        order = slice(None, None, -1 if self.row_major else 1)
        strides = np.column_stack([np.ones_like(self.sizes), np.cumprod(self._shapes[:, order][:, :2], axis=1)])
        return np.where(self.dense[:, None], strides[:, order], _PRIMES).astype(np.uint32)

    @property
    def _shapes(self) -> Int[np.ndarray, "levels 3"]:
        """How many values each of a vertex's three indices takes."""
        cells = np.array([one.cells for one in self.lattices])
        return (cells + _MARGIN) * (1, 1, 2) if self.body_centred else cells + 1

    def corners(
        self, points: Float[Array, "... 3"], axis: int, only: Int[Array, "some"] | None = None
    ) -> tuple[Int[Array, "4 ..."], Float[Array, "4 ..."]]:
        """The rows and shares of the tetrahedron around each point, in every level or `only` in these.

        After the corners' axis come the points' batch axes, with that of the levels first (`axis` 0) or last (-1).
        """

        def by_level(values: Any) -> Any:
            values = values if only is None else _of_levels(values, only)
            return values if axis else values.reshape(-1, *[1] * (points.ndim - 1))

        cells, sizes = np.array([one.cells for one in self.lattices]), self.sizes
        unit = _in_unit_cube(self.lattices[0].box, points, axis)
        coordinates = [c * by_level(n) for c, n in zip(unit, cells.T.astype(np.float32), strict=True)]
        indices, shares = (_body_centred_corners if self.body_centred else _cubic_corners)(coordinates)

        dense, steps = self.dense, self.strides.T
        x, y, z = (index.astype(jnp.uint32) * by_level(step) for index, step in zip(indices, steps, strict=True))
        rows = jnp.where(by_level(dense), x + y + z, (x ^ y ^ z) & np.uint32(2**self.table_bits - 1)).astype(jnp.int32)
        return rows + by_level((np.cumsum(sizes) - sizes).astype(np.int32)), shares


def _cubic_corners(coordinates: list[Array]) -> tuple[list[Int[Array, "4 ..."]], Float[Array, "4 ..."]]:
    """The three indices and the share of each corner of the tetrahedron around a point, which is counted in cells."""
    high, shares = tetrahedron([c - jnp.floor(c) for c in coordinates])
    return [c.astype(jnp.int32) + h for c, h in zip(coordinates, high, strict=True)], shares


def _body_centred_corners(coordinates: list[Array]) -> tuple[list[Int[Array, "4 ..."]], Float[Array, "4 ..."]]:
    """The same with a vertex at each cell's centre too. That lattice is a cubic one, skewed as for simplex noise.

    A vertex's coordinates in half cells are all even or all odd, so only z needs to keep its last bit.
    """
    x, y, z = coordinates
    (a, b, c), shares = _cubic_corners([y + z, x + z, x + y])
    return [(b + c - a + 2) >> 1, (a + c - b + 2) >> 1, a + b - c + 2], shares


@fusion_barrier
def _in_unit_cube(box: Box, points: Float[Array, "... 3"], axis: int) -> list[Array]:
    """Each coordinate as a share of the box's side, in [0, 1), with a new `axis` for the levels."""
    return [jnp.expand_dims(jnp.clip(c, 0, 1 - 1e-6), axis) for c in Lattice(box, (1, 1, 1)).coordinates(points)]


@fusion_barrier
def _of_levels(values: np.ndarray, levels: Int[Array, "some"]) -> Array:
    return jnp.asarray(values).at[levels].get(mode="clip")
