"""Holding the training photos in memory, reduced if need be (`Training.photo_reduction`)."""

import itertools
from collections.abc import Sequence

from plnerf_jax.config import Config
from plnerf_jax.scenes.scene import View
from plnerf_jax.system import memory
from plnerf_jax.system.errors import UserError
from plnerf_jax.training.batches import Pixels, bytes_for

_SHARE = 0.4  # Of the memory, which leaves room for the model and for decoding.


def training_pixels(config: Config, views: Sequence[View]) -> Pixels:
    """Loads the photos, if they fit in memory."""
    training, total = config.training, memory.total_bytes()
    if (needed := _bytes(config, views, training.photo_reduction)) >= total:
        raise UserError(
            f"The {len(views)} training photos need {needed / 1e9:.1f} GB of memory, and this machine has "
            f"{total / 1e9:.1f} GB. Set Training.photo_reduction = {least_reduction(config, views, total)}, as "
            "--minutes would, or give --downscale."
        )
    if training.photo_reduction > 1:
        views = [view.reduced(training.photo_reduction) for view in views]
    return Pixels(views, config.data.scales, training.depth_weight > 0, training.points_weight > 0)


def least_reduction(config: Config, views: Sequence[View], total_bytes: float) -> int:
    """The smallest `Training.photo_reduction` that suits a machine with this much memory."""
    return next(k for k in itertools.count(1) if _bytes(config, views, k) < _SHARE * total_bytes)


def _bytes(config: Config, views: Sequence[View], reduction: int) -> int:
    training = config.training
    reduced = [view.reduced(reduction * scale) for scale in config.data.scales for view in views]
    return bytes_for(reduced, training.depth_weight > 0, training.points_weight > 0)
