"""Learning a correction to each training photo's pose (`Training.refine_poses`)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.fields.base import Params
from plnerf_jax.geometry import refinement
from plnerf_jax.geometry.cameras import CameraTable
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.geometry.space import Space
from plnerf_jax.training.capture.parameters import PHOTOS
from plnerf_jax.training.ray_batches import RayBatch

_PULL = 0.015
_SETTLED = 0.01  # The share of the poses' learning rate that is left at the end.


def pull_poses(directions: Params, params: Params, progress: Array, rays: int) -> Params:
    """Adam's directions, with those of the poses drawn back towards the given ones, and slowed as the run goes on.

    Neighbouring cameras can drift together at no cost, since the scene bends with them, and held-out views would
    be left behind. A pull of constant strength stops that, and yields to a photo that truly disagrees.
    """
    if "pose" not in params.get(PHOTOS, {}):
        return directions
    # A photo's gradient is steadier the more of a batch's `rays` it has. Adam's direction is 1 if it never wavers.
    pull = min(_PULL * (rays / len(params[PHOTOS]["pose"])) ** 0.5, 0.15)
    pose = (directions[PHOTOS]["pose"] + pull * jnp.sign(params[PHOTOS]["pose"])) * _SETTLED**progress
    return directions | {PHOTOS: directions[PHOTOS] | {"pose": pose}}


def refined(params: Params, cameras: CameraTable) -> CameraTable:
    """`cameras` are the training views' in the normal frame, once for each of `Data.scales`."""
    changes = params.get(PHOTOS, {}).get("pose")
    if changes is None:
        return cameras
    poses = refinement.corrected(cameras.poses[: len(changes)], changes)
    return cameras.replace(poses=jnp.tile(poses, (len(cameras.poses) // len(changes), 1, 1)))  # type: ignore[attr-defined]


def refined_rays(params: Params, batch: RayBatch, space: Space) -> Rays:
    """The batch's rays, from the refined poses if there are any."""
    if "pose" not in params.get(PHOTOS, {}):
        return batch.rays
    pixels = map(jnp.asarray, (batch.pixels.view, batch.pixels.column, batch.pixels.row))
    return without_sliding(space.rays(refined(params, batch.shared.cameras), *pixels).of_photo(batch.rays.photo))


def without_sliding(rays: Rays) -> Rays:
    """The same rays, with no gradient along themselves. Sliding only moves the samples, so that gradient is noise."""
    origins, directions, near, far = jax.lax.stop_gradient((rays.origins, rays.directions, rays.near, rays.far))
    slide = ((rays.origins - origins) * directions).sum(axis=-1, keepdims=True)
    return rays._replace(origins=rays.origins - slide * directions, near=near, far=far)
