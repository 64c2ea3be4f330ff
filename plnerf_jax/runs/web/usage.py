"""How much a baked run's pictures depend on each row of its table and on each block of its voxels.

The importance of a value is the mean squared error that an error of 1 in it would give the training views' pixels.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from plnerf_jax.fields.base import Params, Samples
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.kernels.sparse import sparse_map
from plnerf_jax.rendering.baked_density import BLOCK, BakedDensity
from plnerf_jax.runs.trained import Trained
from plnerf_jax.system import devices

_RAYS, _RAYS_OF_OBJECT, _RAYS_AT_ONCE = 2**20, 2**22, 2**14  # Most rays miss an isolated object.
_DRAWS = 4  # For each ray.
# A pixel's squared error for an error of 1 in raw density, where that is the table's and where it is the voxels'.
_OF_FIELD, _OF_VOXELS = 1e-3, 4e-3
# Rays that were not drawn may read what the drawn ones did not, so every row and block counts as a fraction of a hit.
_UNSEEN_ROW, _UNSEEN_BLOCK = 0.01, 0.05


def importance(run: Trained, units: Float[np.ndarray, "levels features"]) -> tuple[np.ndarray, np.ndarray]:
    """That of a feature in each row, counted in these `units`, and that of a byte in each occupied block."""
    pixels = sum(camera.width * camera.height for camera in run.cameras)
    count = min(_RAYS_OF_OBJECT if run.model.space.isolated else _RAYS, 2 ** math.ceil(math.log2(4 * pixels)))
    points, radii, shares, views = _ends(run, count)
    field: Any = run.model.field
    voxels: Any = run.occupancy

    rows = jnp.full(len(run.params["fine"]["table"]), _UNSEEN_ROW)
    for start in range(0, len(points), _RAYS_AT_ONCE):
        rows = _tallied(field, rows, *(x[start : start + _RAYS_AT_ONCE] for x in (points, radii, shares)))
    slopes = _slopes(field, run.params["fine"], *(x[:_RAYS_AT_ONCE] for x in (points, radii, shares, views)))
    levels = (np.reshape(slopes, units.shape) * (units * field.level_weights()[:, None]) ** 2).mean(axis=1)
    rows = np.asarray(rows) * np.repeat(levels, field.table_levels().sizes)
    return rows / count, _of_blocks(voxels, points, shares) / count


def _ends(run: Trained, count: int) -> list[np.ndarray]:
    """For those of so many training rays that hit something, points where they end, and their directions.

    Each point has its cone's radius, and a share of the ray's squared opacity. Empty rays fill up the last batch.
    """
    strategy: Any = run.model.strategy
    model = run.model.with_renderer(strategy=dataclasses.replace(strategy, quantiles=_DRAWS, reweight=False))
    space = model.space

    def block(state: Any, inputs: tuple[Rays, Array]) -> tuple[Array, ...]:
        (params, voxels), (rays, seeds) = state, inputs
        final = model.render(params, rays, jax.vmap(jax.random.key)(seeds), voxels)[-1]
        s = final.positions[:, ::2]
        return space.points(rays, s), space.footprints(rays, s), final.opacity[:, None] ** 2 / _DRAWS, rays.views

    def ends(state: Any, view: Array, pixel: Array, seeds: Array) -> tuple[Array, ...]:
        params, voxels, cameras = state
        rays = space.rays(cameras, view, pixel[:, 0], pixel[:, 1]).of_photo(view)
        return sparse_map(block, (params, voxels), (rays, seeds), model.may_hit(params, rays, voxels), model.block_size)

    cameras, random = [run.refined(camera) for camera in run.cameras], np.random.default_rng(0)
    view, seeds = (random.integers(most, size=count, dtype=np.int32) for most in (len(cameras), 2**31))
    sizes = np.array([(camera.width, camera.height) for camera in cameras])
    pixel = (random.random((count, 2)) * sizes[view] - 0.5).astype(np.float32)
    state = devices.share((run.params, run.occupancy, space.camera_table(cameras)))
    found = devices.map_rows(
        jax.pmap(ends, devices.AXIS), state, (view, pixel, seeds), min(2**16, count), lambda _: None
    )
    hit = found[2][:, 0] > 0
    missing = _RAYS_AT_ONCE - hit.sum() % _RAYS_AT_ONCE
    return [np.concatenate([x[hit], np.zeros((missing, *x.shape[1:]), x.dtype)]) for x in found]


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def _tallied(field: Any, totals: Float[Array, "rows"], points: Array, radii: Array, shares: Array) -> Array:
    """Adds each row's squared weight in these points' features, in which a cone fades out the finer levels."""
    levels = field.table_levels()
    rows, weights = levels.corners(points, 0)
    return totals.at[rows].add(shares * weights**2 / (1 + 2.5 * (radii / levels.spacings[:, None, None]) ** 2))


@functools.partial(jax.jit, static_argnums=0)
def _slopes(field: Any, params: Params, points: Array, radii: Array, shares: Array, views: Array) -> Array:
    """The mean squared derivative of a pixel in each of its ray's features."""
    samples = Samples(points, jnp.broadcast_to(radii[..., None] ** 2 / 4, points.shape))
    features = field.apply_method("geometry", params, samples)[1].mean(axis=1)
    slopes = jax.jacfwd(lambda change: field.shaded(params, features + change, views).rgb)(0 * features[0])
    of_colour = (shares * (slopes**2).mean(axis=1)).sum(axis=0) / (shares.sum() + 1e-9)
    return of_colour + _OF_FIELD * params["density"]["kernel"][:, 0] ** 2


def _of_blocks(voxels: BakedDensity, points: np.ndarray, shares: np.ndarray) -> Float[np.ndarray, "blocks"]:
    """Rays that end in one block have crossed its neighbours, which so take half of the count."""
    grid = np.asarray(voxels.grid)
    at = (points.reshape(-1, 3) - np.array(voxels.box[0], np.float32)) / np.float32(BLOCK * voxels.lattice.spacing)
    index = np.ravel_multi_index(tuple(at.astype(np.int32).T), grid.shape, mode="clip")
    hits = np.bincount(index, np.repeat(shares, _DRAWS), grid.size).reshape(grid.shape)
    hits = (hits + ndimage.uniform_filter(hits, 3))[grid > 0] / 2 + _UNSEEN_BLOCK
    return hits * _OF_VOXELS * float(np.ptp(voxels.limits) / 255) ** 2 / BLOCK**3
