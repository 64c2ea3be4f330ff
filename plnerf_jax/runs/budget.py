"""Fitting a run into `Training.minutes`: its sizes follow from the photos, and its length from a few timed steps."""

import functools
import logging
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from plnerf_jax.config import Config
from plnerf_jax.config.functions import name_of
from plnerf_jax.geometry.cameras import CameraTable
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.ignored import masks_itself
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs.photos import least_reduction
from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.system import memory
from plnerf_jax.system.errors import require
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import timing, traced
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.fitting import check_fits

_MOST_PIXELS_PER_RAY = 8  # With more than this, the run would leave most pixels unseen, so it averages them first.
_TIMED_SHARE, _MOST_TIMED_SECONDS = 0.02, 25.0
_SPARE = 0.03  # The share of the time that is left for logs, checkpoints and previews.
_FIRST_PREVIEW = 0.4  # The time to compile the preview and start the checkpoints, as a share of the step's compilation.
_FEWEST_STEPS = 10
_log = logging.getLogger(__name__)


class Pace(NamedTuple):
    step: float  # The mean seconds of a step.
    compiling: float  # The seconds that went into compiling, before and among the timed steps.


def fitted(config: Config, scene: Scene, pixels: Pixels, started: float) -> Config:
    """`config` with what was chosen in place of `Training.minutes`.

    `started` is the `time.perf_counter` at which the budget began. With many hosts, all call this together.
    """
    minutes = config.training.minutes
    assert minutes is not None

    def seconds_left() -> float:
        return timing.agreed(started + 60 * minutes - time.perf_counter())

    def check_time(needed: float) -> None:
        enough = math.ceil(2 * (60 * minutes - seconds_left() + needed) / 60)
        require(
            seconds_left() > needed,
            f"Training.minutes is {minutes:g}, which is too short to load this scene, compile and take "
            f"{_FEWEST_STEPS} steps on this machine. Give --minutes={enough} or more, or a smaller preset.",
        )

    sized_for = functools.partial(_sized, config, scene.space, pixels.views)
    rays = _guessed_rays(config)
    for attempt in range(2):  # The sizes depend on the pace, and the pace a little on the sizes.
        sized = sized_for(rays)
        check_fits(Model(sized.field, sized.renderer, scene.space), sized.training, pixels)
        check_time(0)
        _log.info("Compiling and timing a few steps, to see how many fit into %g minutes.", minutes)
        pace = _timed(sized, scene, pixels, min(_TIMED_SHARE * 60 * minutes, _MOST_TIMED_SECONDS))
        guess, rays = rays, seconds_left() / pace.step * sized.training.batch_size
        if attempt or 0.4 < rays / guess < 2.5 or seconds_left() < 20 * pace.compiling:
            break
        if sized_for(rays) == sized:
            break
    # The run goes on with the timed programs, unless its length is compiled into them or it opens with another rule.
    again = traced.calls_users_code(Model(sized.field, sized.renderer), sized.training) + bool(
        sized.training.constant_steps
    )
    fixed, step = (again + _FIRST_PREVIEW) * pace.compiling, pace.step / (1 - _SPARE)
    check_time(fixed + _FEWEST_STEPS * step)
    steps = int((seconds_left() - fixed) / step)
    steps = max(_FEWEST_STEPS, round(steps, min(0, 3 - len(str(steps)))))
    chosen = sized.with_values({"Training.steps": steps, "Training.minutes": None})
    _announce(config, chosen, pace)
    return chosen


def chosen_names(before: Config, after: Config) -> list[str]:
    """The settings that `fitted` chose."""
    old, new = before.settings(), after.settings()
    return [name for name in new if name == "Training.steps" or (new[name] != old[name] and name != "Training.minutes")]


def _guessed_rays(config: Config) -> float:
    rate = jax.device_count() * platform().rays_per_second
    return 60 * (config.training.minutes or 0) * rate


def with_reduction(config: Config, views: Sequence[View]) -> Config:
    """With the least `Training.photo_reduction` at which the photos fit in memory, and a fast field can see them."""
    pixels_per_ray = _pixel_count(views) / _guessed_rays(config)
    least = math.ceil((pixels_per_ray / _MOST_PIXELS_PER_RAY) ** 0.5) if config.field.table_levels() else 1
    factor = max(least, least_reduction(config, views, timing.agreed(memory.total_bytes())))
    if factor == 1 or not config.is_open("Training.photo_reduction"):
        return config
    _log.warning(
        "The photos have more pixels than this %s can take, so it trains on them at %d×%d. They are still scored at "
        "their full size.",
        *("memory" if factor > least else "time", *views[0].reduced(factor).size),
    )
    return config.with_values({"Training.photo_reduction": factor})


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


def _sized(config: Config, space: Space, views: Sequence[View], rays: float) -> Config:
    """With the field's and the strategy's own choices for a run of this many rays, except where the user chose."""
    model = Model(config.field, config.renderer, space)
    # A cell can be a little smaller than a pixel if every pixel is drawn a few times, and must be larger if few are.
    resolution = _pixels_across(space, views) * min(1.5, 1.08 * (rays / _pixel_count(views)) ** 0.2)
    sizes = model.field.sized_for(resolution, rays)
    if not sizes:
        return config
    values = {f"{name_of(type(config.field))}.{name}": value for name, value in sizes.items()}
    values |= model.strategy.sized_for(resolution, rays)
    values["Training.batch_size"] = 2 ** min(max(round(math.log2(rays**0.5 / 4.5)), 10), 14)
    values |= {"Training.decay": 0.05} if rays >= 2.5e7 else {}  # A long run has the time to settle.
    return config.with_values({name: value for name, value in values.items() if config.is_open(name)})


def _timed(config: Config, scene: Scene, pixels: Pixels, seconds: float) -> Pace:
    """Trains each stage of a new model for its share of `seconds`, and throws it away."""
    model = Model(config.field, config.renderer, scene.space)
    shares, step, compiling = np.diff([0, *model.field.stage_starts(), 1]), 0.0, 0.0
    for stage, share in enumerate(shares):
        began = time.perf_counter()
        timed, count = timing.timed_steps(timing.untrained(model, config.training, pixels, stage), seconds * share)
        step += share * timed / count
        compiling += time.perf_counter() - began - timed
    return Pace(-timing.agreed(-step), -timing.agreed(-compiling))


def _announce(before: Config, after: Config, pace: Pace) -> None:
    new, names = after.settings(), chosen_names(before, after)
    _log.info(
        "A step takes %.3g ms here. For %g minutes, this run has %s.",
        *(1000 * pace.step, before.training.minutes, ", ".join(f"{name} = {new[name]}" for name in names)),
    )
    if after.renderer.skip or masks_itself(Model(after.field, after.renderer)):
        _log.info("Steps get faster as empty space is found, so this run may end early.")
