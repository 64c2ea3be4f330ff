"""`val_psnr`: an estimate of the validation views' PSNR, from a few fixed pixels of them."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from plnerf_jax.config import Config
from plnerf_jax.evaluation import metrics
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.rendering.exposure import ExposureModel, exposed
from plnerf_jax.rendering.images import MOST_CAMERAS, ImageRenderer
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs.checksums import same_poses
from plnerf_jax.runs.run import Run
from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError
from plnerf_jax.training.capture import exposure, parameters
from plnerf_jax.training.trainer import Trainer
from plnerf_jax.volume.compositing import over

PIXELS = 8192  # In all views. Whatever a run's settings are, so that the curves of any two compare.
_log = logging.getLogger(__name__)


def held_out(scene: Scene) -> list[View]:
    """The validation views, less any that another split has too. Many data sets list their test views twice."""
    views = scene.splits.get("val", [])
    others = [view.camera for split, part in scene.splits.items() if split != "val" for view in part]
    return [view for view, i in zip(views, same_poses([v.camera for v in views], others), strict=True) if i < 0]


class _Sample(NamedTuple):
    """Some pixels of one photo."""

    camera: Camera
    row: Int[np.ndarray, "n"]
    column: Int[np.ndarray, "n"]
    rgb: Float[np.ndarray, "n 3"]
    weight: Float[np.ndarray, "n"]  # How many of the photo's pixels each stands for, up to a common factor.


def _sample(view: View, count: int, background: tuple[float, ...]) -> _Sample | None:
    """Half are drawn evenly and half by the photo's gradient, since most of the error lies at edges and in texture."""
    rgba, mask = view.rgba(), view.mask()
    brightness = np.pad(rgba.sum(axis=-1, dtype=np.int16), 1, "edge")
    edges = np.abs(brightness[2:, 1:-1] - brightness[:-2, 1:-1]) + np.abs(brightness[1:-1, 2:] - brightness[1:-1, :-2])
    counted = np.arange(edges.size) if mask is None else np.flatnonzero(mask)
    if not counted.size:
        return None
    if counted.size <= count:
        chosen, weight = counted, np.ones(counted.size)
    else:
        density = edges.ravel()[counted].astype(float)
        density += max(density.mean(), 1e-3)
        total = density.cumsum()
        drawn = np.searchsorted(total, (np.arange(count) + np.random.default_rng(0).random(count)) / count * total[-1])
        chosen, weight = counted[drawn], 1 / density[drawn]
    row, column = np.divmod(chosen, view.camera.width)
    return _Sample(view.camera, row, column, over(rgba[row, column], background), weight)


class Validation:
    """Scores a model while it trains. With many hosts, all use theirs together."""

    def __init__(self, samples: list[_Sample], cameras: list[Camera]) -> None:
        self._samples, self._cameras = samples, cameras
        self._runs: dict[int, tuple[Model, list[Camera]]] = {}  # By stage, as `eval` would render it.

    @classmethod
    def of(cls, scene: Scene, config: Config) -> Self | None:
        """None if the run has no curve. Unless `Training.validate_every` is 0, it then says why."""
        if not config.training.validate_every:
            return None
        views, scales, samples = held_out(scene), config.data.scales, []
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
            samples = [one for view in chosen if (one := _sample(view, PIXELS // len(chosen), scene.space.background))]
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
        cameras, rows, columns, _, _ = zip(*self._samples, strict=True)
        view = np.repeat(np.arange(len(cameras)), list(map(len, rows)))
        renderer = ImageRenderer(model, params, occupancy, on_devices=True)
        found = renderer.at(cameras, view, np.concatenate(rows), np.concatenate(columns))
        rgb = found.rgb
        of_photos = devices.unreplicate({parameters.PHOTOS: params.get(parameters.PHOTOS, {})})
        if (log_gains := exposure.log_gains(of_photos)) is not None:
            gains = np.exp(list(map(ExposureModel(trained, np.asarray(log_gains, float)), cameras)))
            rgb = exposed(rgb, found.opacity, gains[view], np.array(model.space.background)).clip(0, 1)
        errors = [
            np.average(((rgb[view == i] - one.rgb) ** 2).mean(axis=-1), weights=one.weight)
            for i, one in enumerate(self._samples)
        ]
        return float(np.mean(list(map(metrics.mse_to_psnr, errors))))
