"""Grids of several resolutions whose vertices share one table (Müller et al., Instant-NGP, 2022)."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from plnerf_jax.geometry.boxes import Box
from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.geometry.simplex import tetrahedron
from plnerf_jax.system.tuning import fusion_barrier

_PRIMES = (1, 2654435761, 805459861)


@dataclasses.dataclass(frozen=True)
class Levels:
    """Lattices over one box. One with more than 2 ** `table_bits` vertices is hashed into that many rows."""

    lattices: tuple[Lattice, ...]
    table_bits: int
    row_major: bool = False  # Whether z varies fastest in a level that is not hashed, and not x.

    @classmethod
    def over(cls, box: Box, coarsest: float, finest: float, count: int, table_bits: int) -> Self:
        return cls(tuple(Lattice.over(box, n) for n in np.geomspace(coarsest, finest, count)), table_bits)

    @property
    def sizes(self) -> Int[np.ndarray, "levels"]:
        """The number of each level's rows."""
        return np.minimum(np.prod([one.vertices for one in self.lattices], axis=1), 2**self.table_bits)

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
        high, shares = tetrahedron([c - jnp.floor(c) for c in coordinates])

        dense = sizes < 2**self.table_bits
        order = slice(None, None, -1 if self.row_major else 1)
        strides = np.column_stack([np.ones_like(sizes), np.cumprod(cells[:, order][:, :2] + 1, axis=1)])[:, order]
        steps = np.where(dense[:, None], strides, _PRIMES).astype(np.uint32).T
        x, y, z = (
            (c.astype(jnp.int32) + h).astype(jnp.uint32) * by_level(step)
            for c, h, step in zip(coordinates, high, steps, strict=True)
        )
        rows = jnp.where(by_level(dense), x + y + z, (x ^ y ^ z) & np.uint32(2**self.table_bits - 1)).astype(jnp.int32)
        return rows + by_level((np.cumsum(sizes) - sizes).astype(np.int32)), shares


@fusion_barrier
def _in_unit_cube(box: Box, points: Float[Array, "... 3"], axis: int) -> list[Array]:
    """Each coordinate as a share of the box's side, in [0, 1), with a new `axis` for the levels."""
    return [jnp.expand_dims(jnp.clip(c, 0, 1 - 1e-6), axis) for c in Lattice(box, (1, 1, 1)).coordinates(points)]


@fusion_barrier
def _of_levels(values: np.ndarray, levels: Int[Array, "some"]) -> Array:
    return jnp.asarray(values).at[levels].get(mode="clip")
