"""Choosing a field's sizes from the photos, and from the number of rays that its run will draw."""

import functools
import logging
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from plnerf_jax.config import Config
from plnerf_jax.geometry.cameras import CameraTable
from plnerf_jax.geometry.space import Space
from plnerf_jax.runs.photos import least_reduction
from plnerf_jax.scenes.scene import View
from plnerf_jax.system import memory
from plnerf_jax.training import timing

_MOST_PIXELS_PER_RAY = 8  # With more than this, the run would leave most pixels unseen, so it averages them first.
_ASKED = "Training.size_from_photos"
_log = logging.getLogger(__name__)


def for_steps(config: Config, space: Space, views: Sequence[View]) -> Config:
    """`config` with what `Training.size_from_photos` chooses in its place, if that is set."""
    if not config.training.size_from_photos:
        return config
    if not config.sized_for(100, 1e6):
        return config.with_values({_ASKED: False})
    suited = {"Training.batch_size": _batch_size(config, _pixel_count(views) ** 0.5 / 2)}
    batch = _with_open(config, suited).training.batch_size
    sized = for_rays(config, space, views, config.training.steps * batch).with_values({"Training.batch_size": batch})
    old, new = config.settings(), sized.settings()
    if chosen := [f"{name} = {new[name]}" for name in new if new[name] != old[name] and name != _ASKED]:
        _log.info("For these photos and %d steps, this run has %s.", config.training.steps, ", ".join(chosen))
    return sized


def for_rays(config: Config, space: Space, views: Sequence[View], rays: float) -> Config:
    """With the field's and the strategy's choices for a run of this many rays, except where the user chose."""
    # A cell can be a little smaller than a pixel if every pixel is drawn a few times, and must be larger if few are.
    resolution = _pixels_across(space, views) * min(1.5, 1.08 * (rays / _pixel_count(views)) ** 0.2)
    values = config.sized_for(resolution, rays)
    if values:
        values["Training.batch_size"] = _batch_size(config, rays**0.5 / 4.5)
        values |= {"Training.decay": 0.05} if rays >= 2.5e7 else {}  # A long run has the time to settle.
    return _with_open(config, values).with_values({_ASKED: False})


def with_reduction(config: Config, views: Sequence[View], rays: float = math.inf) -> Config:
    """With the least `Training.photo_reduction` at which the photos fit in memory, and these `rays` can see them."""
    least = math.ceil((_pixel_count(views) / rays / _MOST_PIXELS_PER_RAY) ** 0.5) if config.field.table_levels() else 1
    factor = max(least, least_reduction(config, views, timing.agreed(memory.total_bytes())))
    if factor == 1 or not config.is_open("Training.photo_reduction"):
        return config
    _log.warning(
        "The photos have more pixels than this %s can take, so it trains on them at %d×%d. They are still scored at "
        "their full size.",
        *("memory" if factor > least else "time", *views[0].reduced(factor).size),
    )
    return config.with_values({"Training.photo_reduction": factor})


def _with_open(config: Config, values: dict[str, Any]) -> Config:
    return config.with_values({name: value for name, value in values.items() if config.may_size(name)})


def _batch_size(config: Config, about: float) -> int:
    """A power of two, or the nearest number of whole patches."""
    size, patch = 2 ** min(max(round(math.log2(about)), 10), 14), config.training.patch_size**2
    return max(round(size / patch), 1) * patch


def _pixel_count(views: Sequence[View]) -> int:
    return sum(math.prod(view.size) for view in views)


def _pixels_across(space: Space, views: Sequence[View]) -> float:
    """How many of the photos' pixels, at their size where they meet the subject, span the field's box."""
    cameras, centres = [view.camera for view in views], np.array([view.size for view in views]) / 2
    distances = np.array([space.distance_to_box(camera.centre) / space.scale for camera in cameras])
    width = float(np.median(_radii(space, space.camera_table(cameras), centres, distances))) * 3**0.5
    return float(np.diff(space.field_box, axis=0).prod()) ** (1 / 3) / width


@functools.partial(jax.jit, static_argnums=0)
def _radii(space: Space, cameras: CameraTable, pixels: Array, distances: Array) -> Array:
    """The radius of one pixel's cone in each camera, at a distance from it. The pixel is √3 times as wide."""
    rays = space.rays(cameras, jnp.arange(len(pixels)), *pixels.T)
    return space.footprints(rays, space.parameters(rays, distances[:, None]))
