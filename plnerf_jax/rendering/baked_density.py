"""Density in sparse blocks of 8-bit voxels, with a grid that says how far the nearest of them is."""

import dataclasses
import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int, UInt8
from scipy import ndimage

from plnerf_jax.geometry.boxes import Box
from plnerf_jax.geometry.lattice import Lattice, flat_index
from plnerf_jax.geometry.rays import Rays, clip_to_box
from plnerf_jax.geometry.space import Space
from plnerf_jax.kernels.tables import stored_rows
from plnerf_jax.system import devices

BLOCK = 4  # The voxels along a side of a block.
CURVED = 0.7  # In contracted space a ray bends, so it skips only this share of the distance that is known to be empty.
FARTHEST = 255  # The greatest distance that the grid holds.
_SIDE = BLOCK + 1  # A block repeats its neighbours' first vertices, so that interpolation stays within it.
_FIRST_SKIPS = 12

Vectors = list[Float[Array, "..."]]  # An array for each axis, which a CPU vectorises better than one of [..., 3].


class Point(NamedTuple):
    """A point on a ray. Lengths are along the ray, before any contraction."""

    at: Vectors  # Its coordinates, counted in voxels.
    entry: Int[Array, "..."]  # The grid's, for its block.
    voxel: Float[Array, "..."]  # The length in which the ray goes one voxel.
    empty: Float[Array, "..."]  # The length ahead that is known to be empty.


@struct.dataclass
class BakedDensity:
    """Density before its activation. It takes the place of a run's occupancy grid."""

    # For an occupied block, its index in `faces`. For an empty one, minus the distance to the nearest occupied one,
    # counted in blocks under the maximum norm.
    grid: Int[Array, "x y z"]
    # Each holds the four bytes at the corners of a voxel's face across z, so that two reads give all eight. Where they
    # interpolate to 0 there is no density. Empty blocks all read the first block, which is 0.
    faces: Int[Array, "blocks 4 4 5"]
    limits: Float[Array, "2"]  # The raw densities that 0 and 255 stand for.
    box: Box = struct.field(pytree_node=False)  # In the field's frame. Voxels are cubes.

    @classmethod
    def of_blocks(
        cls, box: Box, kept: Bool[np.ndarray, "x y z"], values: UInt8[np.ndarray, "n 4 4 4"], limits: np.ndarray
    ) -> Self:
        """From the vertices of the `kept` blocks, in the order of their indices. All other vertices are 0."""
        some = values.any(axis=(1, 2, 3))
        own = np.zeros_like(kept)
        own[kept] = some
        # A block also touches the first vertices of those after it.
        occupied = ndimage.maximum_filter(own, 2, mode="constant", origin=-1)
        voxels = with_margin(own, values[some], occupied, before=0)
        used = voxels.any(axis=(1, 2, 3))
        occupied[occupied.copy()] = used
        away = ndimage.distance_transform_cdt(~occupied) if used.any() else FARTHEST
        grid = np.where(occupied, places(occupied), -np.minimum(away, FARTHEST)).astype(np.int32)
        return cls(grid, _faces(voxels[used]), np.asarray(limits, np.float32), box)  # type: ignore[arg-type]

    @classmethod
    def empty(cls, box: Box) -> Self:
        return cls.of_blocks(box, np.zeros((2, 2, 2), bool), np.zeros((0, *[BLOCK] * 3), np.uint8), np.array([0, 1]))

    def blocks(self) -> tuple[Bool[np.ndarray, "x y z"], UInt8[np.ndarray, "n 4 4 4"]]:
        """What `of_blocks` takes."""
        return np.asarray(self.grid) > 0, np.asarray(self.faces)[1:, ..., :BLOCK].astype(np.uint8)

    def with_values(self, values: UInt8[np.ndarray, "n 4 4 4"]) -> Self:
        """The same blocks, and so the same steps, with other values than `blocks` gives."""
        kept = np.asarray(self.grid) > 0
        return dataclasses.replace(self, faces=_faces(with_margin(kept, values, kept, before=0)))

    @property
    def lattice(self) -> Lattice:
        """The voxels."""
        return Lattice(self.box, tuple(BLOCK * n for n in self.grid.shape))

    def occupied(self, points: Float[Array, "... 3"], box: Box, empty_outside: bool) -> Bool[Array, "..."]:
        """As `Occupancy.occupied`."""
        blocks = Lattice(self.box, self.grid.shape)
        return blocks.contains(points) & (jnp.asarray(self.grid)[*blocks.locate(points)[0]] > 0)

    def hit_by(self, rays: Rays, space: Space, margin: int = 1) -> Bool[Array, "rays"]:
        """False for the rays that a few skips take through to their end."""
        start, end = self.span(rays, space)
        return self.skipped(space, by_axis(rays.origins), by_axis(rays.directions), start) < end

    def span(self, rays: Rays, space: Space) -> tuple[Float[Array, "rays"], Float[Array, "rays"]]:
        """The lengths along each ray between which there may be density."""
        rays = rays if space.kind == "unbounded" else clip_to_box(rays, self.box)
        return space.stretch(rays.near), space.stretch(rays.far)

    def skipped(self, space: Space, origins: Vectors, directions: Vectors, t: Array) -> Float[Array, "rays"]:
        """How far a few skips from the length `t` take each ray. It meets no density up to there."""

        def skip(_: Array, t: Array) -> Array:
            point = self.point(space, origins, directions, t)
            return t + point.empty + jnp.where(point.entry < 0, point.voxel / 64, 0.0)

        return jax.lax.fori_loop(0, _FIRST_SKIPS, skip, t)

    def point(self, space: Space, origins: Vectors, directions: Vectors, t: Float[Array, "..."]) -> Point:
        """The point at the length `t` along each ray."""
        lattice = self.lattice
        points, heading, speed = space.course(origins, directions, t)
        at = [
            jnp.clip((x - low) * (1 / lattice.spacing), 0, n - 1e-3)
            for x, low, n in zip(points, self.box[0], lattice.cells, strict=True)
        ]
        blocks = [jnp.floor(x / BLOCK) for x in at]
        entry = stored_rows(self.grid.ravel(), flat_index([x.astype(jnp.int32) for x in blocks], self.grid.shape))
        # A straight ray can go to the far side of the empty cube around it. A curved one leaves its own block first.
        around = (-1 - entry).astype(jnp.float32)
        straight, curved = (0.0, CURVED * around) if space.kind == "unbounded" else (around, 0.0)
        x, y, z = (
            (jnp.abs(block + (v > 0) - x / BLOCK) + straight) / jnp.maximum(jnp.abs(v), 1e-12)
            for x, block, v in zip(at, blocks, heading, strict=True)
        )
        empty = (jnp.minimum(jnp.minimum(x, y), z) + curved) * BLOCK
        voxel = lattice.spacing / speed
        return Point(at, entry, voxel, jnp.where(entry < 0, empty * voxel, 0.0))

    def value(self, point: Point) -> Float[Array, "..."]:
        """The voxels' value at a point, from 0 to 255, by trilinear interpolation."""
        within = [x.astype(jnp.int32) & (BLOCK - 1) for x in point.at]
        first = jnp.maximum(point.entry, 0) * (BLOCK**2 * _SIDE) + flat_index(within, self.faces.shape[1:])
        faces = stored_rows(self.faces.ravel(), first + np.arange(2, dtype=np.int32).reshape(2, *[1] * first.ndim))
        corners = [((face >> shift) & 255).astype(jnp.float32) for shift in (0, 8, 16, 24) for face in faces]
        for x in point.at:
            half = len(corners) // 2
            corners = [a + (x - jnp.floor(x)) * (b - a) for a, b in zip(corners[:half], corners[half:], strict=True)]
        return corners[0]

    def raw(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        """The density before its activation that these values stand for."""
        return self.limits[0] + (self.limits[1] - self.limits[0]) * (1 / 255) * values


def _faces(voxels: UInt8[np.ndarray, "n 5 5 5"]) -> Any:
    faces = devices.shareable((1 + len(voxels), BLOCK, BLOCK, _SIDE, 4), np.uint8)
    for byte, (x, y) in enumerate(itertools.product(range(2), repeat=2)):
        faces[1:, ..., byte] = voxels[:, x : x + BLOCK, y : y + BLOCK]
    return faces.view("<i4")[..., 0]


def by_axis(vectors: Float[Array, "... 3"]) -> Vectors:
    return [vectors[..., axis] for axis in range(3)]


def places(kept: Bool[np.ndarray, "x y z"]) -> Int[np.ndarray, "x y z"]:
    """The kept blocks counted from 1, and 0 for the others."""
    return kept * np.cumsum(kept, dtype=np.int32).reshape(kept.shape)


def with_margin(
    kept: Bool[np.ndarray, "x y z"], values: np.ndarray, wanted: Bool[np.ndarray, "x y z"], before: int
) -> np.ndarray:
    """The `wanted` blocks, given the `kept` ones, each with one more vertex after it and 0 or 1 `before` it."""
    index = np.pad(places(kept), 1)
    where, values = (
        np.flatnonzero(np.pad(wanted, 1)),
        np.concatenate([np.zeros((1, *values.shape[1:]), values.dtype), values]),
    )
    wider = np.empty((len(where), *[before + _SIDE] * 3), values.dtype)
    source = {-1: slice(-1, None), 0: slice(None), 1: slice(1)}
    target = {-1: slice(1), 0: slice(before, -1), 1: slice(-1, None)}
    for offset in itertools.product(range(-before, 2), repeat=3):
        neighbours = index.ravel()[where + np.dot(offset, index.strides) // index.itemsize]
        wider[:, *map(target.get, offset)] = values[neighbours, *map(source.get, offset)]
    return wider
