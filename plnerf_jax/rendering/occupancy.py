"""The occupancy grid: which cells are occupied, and which part of a ray is visible.

A cell is kept if any corner's density would stop `Renderer.empty_below` of the light across it, and so are those
within `Renderer.occupancy_margin` of it. A ray that meets nothing is not rendered.
"""

import itertools
import math
from typing import Self

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float

from plnerf_jax.geometry.boxes import Box
from plnerf_jax.geometry.lattice import Lattice, flat_index
from plnerf_jax.geometry.rays import Rays, clip_to_box
from plnerf_jax.geometry.space import Space
from plnerf_jax.kernels.tables import rows
from plnerf_jax.system.tuning import fusion_barrier

_EMPTY = -1.0
_OPAQUE = 9.0  # The optical depth past which a ray is ended: a transmittance of about 1e-4.


@struct.dataclass
class Occupancy:
    """For each cell, the least density at its corners, or a negative number if the cell is empty."""

    floor: Float[Array, "x y z"]

    @classmethod
    def full(cls, lattice: Lattice) -> Self:
        return cls(jnp.zeros(lattice.cells))

    @classmethod
    def of(cls, density: Float[Array, "x+1 y+1 z+1"], threshold: float, margin: int) -> Self:
        """From density at the vertices. Cells within `margin` of an occupied one are kept too."""
        highest = lowest = density
        for axis in range(3):
            highest = jnp.maximum(*_neighbours(highest, axis))
            lowest = jnp.minimum(*_neighbours(lowest, axis))
        # A field that is still faint everywhere keeps its denser part, or it could never recover.
        occupied = highest >= jnp.minimum(threshold, density.max() / 100)
        for axis, _ in itertools.product(range(3), range(margin)):
            padded = jnp.pad(occupied, [(int(axis == i),) * 2 for i in range(3)])
            occupied = jnp.logical_or(*_neighbours(jnp.logical_or(*_neighbours(padded, axis)), axis))
        return cls(jnp.where(occupied, lowest, _EMPTY))

    def restricted_to(self, other: "Occupancy", lattice: Lattice) -> Self:
        """This grid, whose cells are those of `lattice`, less the cells that are empty in another over that box."""
        vertices = lattice.vertex_points(jnp.arange(math.prod(lattice.vertices))).reshape(*lattice.vertices, 3)
        allowed = other.at(vertices[1:, 1:, 1:] - lattice.cell_size / 2, lattice.box, empty_outside=True)
        return type(self)(jnp.where(allowed < 0, allowed, self.floor))

    def at(self, points: Float[Array, "... 3"], box: Box, empty_outside: bool) -> Float[Array, "..."]:
        index = _cell_index(Lattice(box, self.floor.shape), points)
        return jnp.where(index >= 0, rows(self.floor.ravel(), jnp.maximum(index, 0)), _EMPTY if empty_outside else 0.0)

    def occupied(self, points: Float[Array, "... 3"], box: Box, empty_outside: bool) -> Bool[Array, "..."]:
        return self.at(points, box, empty_outside) >= 0

    def visible_range(self, rays: Rays, space: Space, margin: int = 1) -> tuple[Array, Array]:
        """From each ray's first occupied cell to its last visible one. Equal where there is none."""
        rays, step, floor = self._probe(rays, space, margin)
        count, index = floor.shape[-1], jnp.arange(floor.shape[-1])
        first = jnp.where(floor >= 0, index, count).min(axis=-1)
        last = jnp.minimum(jnp.where(floor >= 0, index, -1).max(axis=-1), _opaque_at(floor, step))
        near = jnp.clip(rays.near + (first - 0.5) * step, rays.near, rays.far)
        return near, jnp.where(first <= last, jnp.minimum(rays.near + (last + 1.5) * step, rays.far), near)

    def visible_stretches(self, rays: Rays, space: Space, margin: int = 1) -> tuple[Array, Array, Bool[Array, "... n"]]:
        """Each ray in equal stretches: where they start, their width, and which are occupied and not occluded."""
        rays, step, floor = self._probe(rays, space, margin)
        return rays.near, step, (floor >= 0) & (jnp.arange(floor.shape[-1]) <= _opaque_at(floor, step)[..., None])

    def hit_by(self, rays: Rays, space: Space, margin: int = 1) -> Bool[Array, "..."]:
        return self._probe(rays, space, margin)[2].max(axis=-1) >= 0

    def _probe(self, rays: Rays, space: Space, margin: int) -> tuple[Rays, Array, Float[Array, "... probes"]]:
        """The rays within the box, and the floor at even steps along them. `margin` is that given to `of`."""
        rays = clip_to_box(rays, space.field_box) if space.isolated else rays
        # An occupied region is at least 2 cells thick, or 4 with a margin, and the probes are half that apart or less.
        apart = (2 if space.isolated else 1.5) / (1 if margin else 2)
        count = max(8, round(sum(n * n for n in self.floor.shape) ** 0.5 / apart))
        step = (rays.far - rays.near) / count
        probes = rays.near[..., None] + (jnp.arange(count) + 0.5) * step[..., None]
        return rays, step, self.at(space.points(rays, probes), space.field_box, space.isolated)


@fusion_barrier
def _cell_index(lattice: Lattice, points: Float[Array, "... 3"]) -> Array:
    """The flat index of each point's cell, or -1 outside the lattice."""
    return jnp.where(lattice.contains(points), flat_index(lattice.locate(points)[0], lattice.cells), -1)


def _opaque_at(floor: Float[Array, "... probes"], step: Float[Array, "..."]) -> Array:
    """The last probe that can be visible. Two in a row must agree, since one may have clipped the corner of a cell."""
    certain = jnp.maximum(jnp.minimum(floor[..., :-1], floor[..., 1:]), 0) * step[..., None]
    return (jnp.cumsum(certain, axis=-1) < _OPAQUE).sum(axis=-1) + 1


def _neighbours(grid: Array, axis: int) -> tuple[Array, Array]:
    before = (slice(None),) * axis
    return grid[(*before, slice(None, -1))], grid[(*before, slice(1, None))]
