"""From a field to baked density: choosing the blocks of voxels, querying the field there, and rounding to 8 bits."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import ndimage

from plnerf_jax.fields.base import Params, Samples
from plnerf_jax.geometry.boxes import as_box
from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.baked_density import BLOCK, BakedDensity, places, with_margin
from plnerf_jax.rendering.model import Model, users_bindings
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.runs.baking import ray_ends
from plnerf_jax.runs.baking.ray_ends import Ends
from plnerf_jax.runs.trained import Trained
from plnerf_jax.system import devices, memory
from plnerf_jax.system.errors import require
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import timing

Progress = Callable[[str, float], None]  # It is told what is being done, and the share of that which is done.

# The rays that are drawn, and the blocks that are baked on every side of one in which a ray ends. A ray through a
# network costs as much as several blocks do.
_RAYS_AND_MARGIN = {"table": (2**19, 2), "network": (2**16, 3)}
_MOST_BLOCKS = 5 * 2**17  # Unless `baked.resolution` asks for more. Finer voxels gain little, since they only guide.
_BYTES_OF_BLOCK, _BYTES_OF_GRID = 1200, 24  # While baking: for each block that is baked, and for each in the box.
_MEMORY_SHARE = 0.25
_ROUND = 32  # A chosen resolution is a multiple of this, so that the bakes of a run in training have one shape.
_NOTHING = -6e4  # The raw density where an occupancy grid says that there is none. It fits in 16 bits.
_CLIPPED = 0.01  # The share of the raw densities around the rays' ends that may lie beyond each limit.
_COARSE = 16  # The number of cells along each side of the grid that holds the cones' widths.


class Blocks(NamedTuple):
    """The blocks of a lattice that lie near some ends of rays."""

    lattice: Lattice
    kept: Bool[np.ndarray, "x y z"]

    @classmethod
    def near(cls, ends: Ends, lattice: Lattice, margin: int) -> Self:
        marked = np.zeros([n // BLOCK for n in lattice.cells], bool)
        marked[*(_voxels_of(lattice, ends.points) // BLOCK)] = True
        return cls(lattice, ndimage.maximum_filter(marked, 2 * margin + 1))


def voxelised(run: Trained, resolution: int | None, progress: Progress) -> BakedDensity:
    """The run's density where its training rays end. With many hosts, all call this together."""
    most, margin = _RAYS_AND_MARGIN["table" if run.model.field.is_table() else "network"]
    count = min(most, 2 ** math.ceil(math.log2(sum(camera.width * camera.height for camera in run.cameras))))
    ends = ray_ends.drawn(run, count, functools.partial(progress, "Finding where rays end"))
    blocks = _chosen(run, ends, resolution, margin)
    raw = raw_density(run.model, run.params["fine"], run.occupancy, blocks, ends, progress)
    return quantised(run.model, blocks, raw, ends)


def _chosen(run: Trained, ends: Ends, resolution: int | None, margin: int) -> Blocks:
    """By default a voxel is as wide as a pixel where rays end, unless that takes too many."""
    space, side = run.model.space, float(np.diff(run.model.space.field_box, axis=0).prod()) ** (1 / 3)
    pixel = 3**0.5 * run.config.training.photo_reduction * float(np.median(ends.radii)) if len(ends.radii) else side
    tried = resolution or _ROUND * max(round(side / pixel / _ROUND), 2)
    room = _MEMORY_SHARE * timing.agreed(min(memory.total_bytes(), platform().memory))
    while True:
        lattice = _lattice_around(ends, side / tried, margin, space)
        excess = math.prod(lattice.cells) / BLOCK**3 * _BYTES_OF_GRID / room
        if excess <= 1:
            blocks = Blocks.near(ends, lattice, margin)
            count = int(blocks.kept.sum())
            excess = max(excess + count * _BYTES_OF_BLOCK / room, count / (2**24 if resolution else _MOST_BLOCKS))
        if excess <= 1:
            return blocks
        require(
            not resolution,
            f"baked.resolution is {resolution}, which takes more memory than this machine can spare. Set it to None, "
            f"or try {int(tried / excess**0.5)}.",
        )
        tried = max(_ROUND * math.floor(tried / excess ** (1 / 3) / _ROUND), tried // 2)


def _lattice_around(ends: Ends, spacing: float, margin: int, space: Space) -> Lattice:
    """Whole blocks that hold the ends with their margin, or the field's box if they cannot lie outside it."""
    if space.kind == "unbounded" or space.isolated or not len(ends.points):
        low, high = np.array(space.field_box)
    else:
        reach = (margin + 1) * BLOCK * spacing
        low, high = ends.points.min(axis=0).astype(float) - reach, ends.points.max(axis=0) + reach
    voxels = BLOCK * np.ceil((high - low) / (BLOCK * spacing) - 1e-6).astype(int)
    return Lattice(as_box(low, low + voxels * spacing), tuple(voxels.tolist()))


def _voxels_of(lattice: Lattice, points: Float[np.ndarray, "n 3"]) -> Int[np.ndarray, "3 n"]:
    at = (points - np.array(lattice.box[0], np.float32)) / np.float32(lattice.spacing)
    return np.clip(at, 0, np.array(lattice.cells, np.float32) - 1).astype(np.int32).T


def raw_density(
    model: Model, params: Params, occupancy: Occupancy | None, blocks: Blocks, ends: Ends, progress: Progress
) -> Float[np.ndarray, "n 4 4 4"]:
    """The field's density at the blocks' vertices, before its activation."""
    (lattice, kept), where = blocks, np.argwhere(blocks.kept)
    if not len(where):
        return np.zeros((0, BLOCK, BLOCK, BLOCK), np.float16)
    corners = (lattice.box[0] + where * (BLOCK * lattice.spacing)).astype(np.float32)
    coarse = (where / kept.shape * _COARSE - 0.5).T
    radii = ndimage.map_coordinates(_usual_radii(lattice, ends), coarse, order=1, mode="nearest")
    state = devices.share((params, occupancy, np.float32(lattice.spacing)))
    each = platform().points_at_once // BLOCK**3 * (8 if model.field.is_table() else 1)
    told = functools.partial(progress, "Querying density")
    return devices.map_rows(compiled_raw(model), state, (corners, radii), each, told)


@functools.lru_cache(maxsize=4)
def compiled_raw(model: Model) -> Callable[..., Array]:
    """A `pmap` from the lowest corners of blocks, and a cone's radius in each, to the raw density at their vertices."""
    steps, field = np.indices((BLOCK,) * 3).reshape(3, -1).T.astype(np.float32), model.field

    def raw(state: Any, corners: Array, radii: Array) -> Array:
        params, occupancy, spacing = state

        def some(blocks: tuple[Array, Array]) -> Array:
            points = blocks[0][:, None] + steps * spacing
            variances = jnp.broadcast_to(blocks[1][:, None, None] ** 2 / 4, points.shape)
            samples = Samples(points, variances if model.strategy.on_cones(field) else None).of_photo()
            with users_bindings(model):
                cheaper, own = field.baked(params, samples, None)
                values = cheaper.apply_method("geometry", own, samples)[0]
            if occupancy is not None:
                values = jnp.where(occupancy.occupied(points, field.box, model.space.isolated), values, _NOTHING)
            return jnp.clip(values, _NOTHING, -_NOTHING).astype(jnp.float16)

        size = platform().vertices_at_once // BLOCK**3
        values = jax.lax.map(some, (corners.reshape(-1, size, 3), radii.reshape(-1, size)))
        return values.reshape(-1, BLOCK, BLOCK, BLOCK)

    return jax.pmap(raw, devices.AXIS)


def quantised(model: Model, blocks: Blocks, raw: Float[np.ndarray, "n 4 4 4"], ends: Ends) -> BakedDensity:
    """In 8 bits. A vertex becomes 0 unless it or a neighbour is more than faint, which leaves few blocks occupied."""
    require(not np.isnan(raw).any(), "The field's density is NaN in places, so it cannot be baked. Train it again.")
    faint, around = _raw_below(model, ends.faint), _around(blocks, raw, ends.points[:: len(ends.points) // 2**16 + 1])
    low, high = np.quantile(np.append(around[around > _NOTHING], faint), [_CLIPPED, 1 - _CLIPPED])
    low, high = min(low, faint - 1), max(high, faint + 1)
    near = with_margin(blocks.kept, raw > faint, blocks.kept, before=1)
    for _ in range(3):
        near = np.moveaxis(near[:, :-2] | near[:, 1:-1] | near[:, 2:], 1, 3)
    every = np.nan_to_num(np.arange(2**16, dtype=np.uint16).view(np.float16)).astype(float)
    values = np.rint((every - low) * 255 / (high - low)).clip(0, 255).astype(np.uint8)[raw.view(np.uint16)]
    return BakedDensity.of_blocks(blocks.lattice.box, blocks.kept, near * values, np.array([low, high]))


def _raw_below(model: Model, density: float) -> float:
    """The highest raw density whose activation is at most `density`."""
    raw = np.sinh(np.linspace(-10, 10, 4001, dtype=np.float32))
    with users_bindings(model):
        tau = np.asarray(jax.jit(lambda raw: model.strategy.to_density(model.field, model.field.activation(raw)))(raw))
    return float(raw[tau <= density].max(initial=raw[0]))


def _around(blocks: Blocks, raw: np.ndarray, points: Float[np.ndarray, "n 3"]) -> np.ndarray:
    """The raw density at the corners of the voxels that hold these points."""
    vertex = _voxels_of(blocks.lattice, points)[:, None] + np.indices((2, 2, 2)).reshape(3, 8, 1)
    vertex = np.minimum(vertex.T, np.array(blocks.lattice.cells) - 1).T
    return raw[places(blocks.kept)[*(vertex // BLOCK)] - 1, *(vertex % BLOCK)].astype(np.float32).ravel()


def _usual_radii(lattice: Lattice, ends: Ends) -> Float[np.ndarray, "x y z"]:
    """On a coarse grid, the geometric mean radius of the cones that end nearby. A field may be blurred by that much."""
    points, logs = (x[:: len(ends.radii) // 2**18 + 1] for x in (ends.points, np.log(np.maximum(ends.radii, 1e-12))))
    sums = (np.histogramdd(points, _COARSE, np.transpose(lattice.box).tolist(), weights=w)[0] for w in (logs, None))
    total, count = (ndimage.gaussian_filter(one, 0.7) for one in sums)
    return np.exp((total + 1e-6 * logs.mean()) / (count + 1e-6)).astype(np.float32)
