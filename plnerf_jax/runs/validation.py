"""`val_psnr`: the curve of the validation views' PSNR."""

import logging
import math
from collections.abc import Callable
from typing import Self

import numpy as np

from plnerf_jax.config import Config
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.rendering.exposure import ExposureModel
from plnerf_jax.rendering.images import MOST_CAMERAS, ImageRenderer
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.scoring import pixels
from plnerf_jax.scenes.scene import Scene
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError
from plnerf_jax.training.capture import exposure, parameters
from plnerf_jax.training.trainer import Trainer

_log = logging.getLogger(__name__)


class Validation:
    """Scores a model while it trains. With many hosts, all use theirs together."""

    def __init__(self, samples: list[pixels.Sample], cameras: list[Camera]) -> None:
        self._samples, self._cameras = samples, cameras
        self._runs: dict[int, tuple[Model, list[Camera]]] = {}  # By stage, as `eval` would render it.

    @classmethod
    def of(cls, scene: Scene, config: Config) -> Self | None:
        """None if the run has no curve. Unless `Training.validate_every` is 0, it then says why."""
        if not config.training.validate_every:
            return None
        views, scales, samples = pixels.held_out(scene), config.data.scales, []
        count = min(len(views), max(1, MOST_CAMERAS // len(scales)))
        chosen = [views[i * len(views) // count].reduced(k) for k in scales for i in range(count)][:MOST_CAMERAS]
        remedy = "set Data.validation = 8 in a new run, which holds out every 8th training photo"
        why = f"the scene has no validation views. For a curve, {remedy}"
        if views:
            why = "masks hide all of the validation views. Correct the masks"
        elif "val" in scene.splits:
            why = (
                f"the validation views are also test or training views. Remove that split from the scene, and {remedy}"
            )
        try:
            samples = pixels.sampled(chosen, pixels.PIXELS, scene.space)
        except UserError as error:
            why = f"a validation view cannot be read. {str(error).removesuffix('.')}"
        if devices.from_all_hosts(bool(samples)).all():
            return cls(samples, [view.camera for view in views])
        level = logging.INFO if config.is_open("Training.validate_every") and not views else logging.WARNING
        _log.log(level, "There is no val_psnr, because %s.", why)
        return None

    def psnr(self, trainer: Trainer, current: Callable[[], Run]) -> float:
        """The mean over the views, or NaN if they cannot be rendered."""
        try:
            return self._psnr(trainer, current)
        except Exception as error:  # No curve is worth a run.
            _log.warning("val_psnr failed at step %d, and training goes on: %s", trainer.step, error)
            return math.nan

    def _psnr(self, trainer: Trainer, current: Callable[[], Run]) -> float:
        """It runs the program that previews and `eval` run, on the trainer's own arrays."""
        if (stage := trainer.model.field.stage) not in self._runs:
            run = current().seen_from(self._cameras)
            self._runs[stage] = run.model, run.cameras
        (model, trained), (params, occupancy) = self._runs[stage], trainer.on_devices()
        of_photos = devices.unreplicate({parameters.PHOTOS: params.get(parameters.PHOTOS, {})})
        log_gains = exposure.log_gains(of_photos)
        gains = None if log_gains is None else ExposureModel(trained, np.asarray(log_gains, float))
        return pixels.psnr(self._samples, ImageRenderer(model, params, occupancy, on_devices=True), gains)
