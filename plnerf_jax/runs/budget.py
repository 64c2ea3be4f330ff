"""Fitting a run into `Training.minutes`: its sizes follow from the photos, and its length from a few timed steps."""

import functools
import logging
import math
import time
from collections.abc import Sequence

import jax

from plnerf_jax.config import Config
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs import sizing
from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.system.errors import require
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import checking, timing, traced
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.fitting import check_fits

_TIMED_SHARE, _MOST_TIMED_SECONDS = 0.02, 25.0
SPARE = 0.03  # The share of the time that is left for logs, checkpoints and previews.
_FIRST_PREVIEW = 0.4  # The time to compile the preview and start the checkpoints, as a share of the step's compilation.
_FEWEST_STEPS = 10
_LEAST_BAKED_RAYS = 2e7
_log = logging.getLogger(__name__)


def fitted(config: Config, scene: Scene, pixels: Pixels, started: float) -> Config:
    """`config` with what was chosen in place of `Training.minutes`. `corrections.py` then keeps the run on time.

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

    sized_for = functools.partial(sizing.for_rays, config, scene.space, pixels.views)
    rays = _guessed_rays(config)
    for attempt in range(2):  # The sizes depend on the pace, and the pace a little on the sizes.
        sized = sized_for(rays)
        check_fits(model := Model(sized.field, sized.renderer, scene.space), sized.training, pixels)
        check_time(0)
        _log.info("Compiling and timing a few steps, to see how many fit into %g minutes.", minutes)
        pace = timing.pace(model, sized.training, pixels, min(_TIMED_SHARE * 60 * minutes, _MOST_TIMED_SECONDS))
        guess, rays = rays, seconds_left() / pace.step * sized.training.batch_size
        if attempt or 0.4 < rays / guess < 2.5 or seconds_left() < 20 * pace.compiling:
            break
        if sized_for(rays) == sized:
            break
    # The run goes on with the timed programs, unless its length is compiled into them or it opens with another rule.
    again = traced.calls_users_code(Model(sized.field, sized.renderer), sized.training) + bool(
        sized.training.constant_steps
    )
    fixed, step = (again + _FIRST_PREVIEW) * pace.compiling, pace.step / (1 - SPARE)
    check_time(fixed + _FEWEST_STEPS * step)
    steps = int((seconds_left() - fixed) / step)
    steps = max(_FEWEST_STEPS, round(steps, min(0, 3 - len(str(steps)))))
    chosen = sized.with_values({"Training.steps": steps, "Training.minutes": None, "Training.planned_lengths": ()})
    if _gains_from_baking(chosen, model, pixels):
        chosen = chosen.with_values({"Training.baked_share": 0.5})
    _announce(config, chosen, pace)
    return chosen


def _gains_from_baking(config: Config, model: Model, pixels: Pixels) -> bool:
    """An object does on a CPU, if the run repays the bakes and yet draws each pixel only a few times."""
    rays, training = config.training.steps * config.training.batch_size, config.training
    suits = model.space.isolated and not platform().fixed_work and not checking.against_baked_steps(model, training)
    return (
        suits
        and config.is_open("Training.baked_share")
        and _LEAST_BAKED_RAYS <= rays <= 3 * pixels.sizes.prod(axis=1).sum()
    )


def chosen_names(before: Config, after: Config) -> list[str]:
    """The settings that were chosen for `Training.minutes` or `Training.size_from_photos`."""
    old, new = before.settings(), after.settings()
    names = [name for name in new if new[name] != old[name] or (name == "Training.steps" and before.training.minutes)]
    return [name for name in names if name not in ("Training.minutes", "Training.size_from_photos")]


def _guessed_rays(config: Config) -> float:
    rate = jax.device_count() * platform().rays_per_second
    return 60 * (config.training.minutes or 0) * rate


def with_reduction(config: Config, views: Sequence[View]) -> Config:
    """With the least `Training.photo_reduction` at which the photos fit in memory, and a fast field can see them."""
    return sizing.with_reduction(config, views, _guessed_rays(config))


def _announce(before: Config, after: Config, pace: timing.Pace) -> None:
    new, names = after.settings(), chosen_names(before, after)
    _log.info(
        "A step takes %.3g ms here. For %g minutes, this run has %s.",
        *(1000 * pace.step, before.training.minutes, ", ".join(f"{name} = {new[name]}" for name in names)),
    )
