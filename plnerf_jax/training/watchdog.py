"""Noticing a run that has gone wrong."""

import logging

import numpy as np

from plnerf_jax.rendering.model import Model
from plnerf_jax.system.errors import UserError
from plnerf_jax.training.settings import Training
from plnerf_jax.training.state import Stats

_NON_FINITE_PATIENCE = 10
_EMPTY = 1e-4  # A pass that stops less than this share of the light, on average, has collapsed.
_WARN_AFTER = 50
_log = logging.getLogger(__name__)


class Watchdog:
    def __init__(self, model: Model, training: Training) -> None:
        self._model, self._patience = model, training.collapse_patience
        self._non_finite = self._masked = 0
        self._empty = np.zeros(model.num_passes, int)

    def observe(self, first_step: int, stats: Stats) -> None:
        """Warns, or raises `UserError`, given the stats of consecutive steps."""
        each = zip(stats.loss, stats.opacity, stats.finite, stats.saw_pixels, strict=True)
        for step, (loss, opacity, finite, saw_pixels) in enumerate(each, first_step):
            if not saw_pixels:
                self._note_masked(step)
            elif finite.all():
                self._non_finite = 0
                self._check_opacity(step, opacity)
            else:
                broken = " and ".join(name for name, ok in zip(self._model.networks, finite, strict=True) if not ok)
                self._note_non_finite(step, f"gradient of the {broken} network" if np.isfinite(loss) else "loss")

    def _note_masked(self, step: int) -> None:
        self._masked += 1
        if self._masked == 1:
            _log.warning(
                "The masks hide every pixel that was drawn for step %d. Such a step learns nothing, and logs no PSNR. "
                "In a mask, white must mark what to keep.",
                step,
            )

    def _note_non_finite(self, step: int, what: str) -> None:
        self._non_finite += 1
        if self._non_finite == 1:
            _log.warning("The %s is not finite at step %d, so that step was skipped.", what, step)
        if self._non_finite >= _NON_FINITE_PATIENCE:
            raise UserError(
                f"The {what} has not been finite since step {step - self._non_finite + 1}, so training stopped. "
                "None of those steps reached the parameters. Lower Training.learning_rate, or set "
                "Training.clip_gradients, and train into a new --out_dir."
            )

    def _check_opacity(self, step: int, opacity: np.ndarray) -> None:
        self._empty = np.where(opacity < _EMPTY, self._empty + 1, 0)
        earlier = "coarse" if self._model.strategy.coarse_images else "proposal"
        for name, empty in zip([earlier] * (len(opacity) - 1) + ["fine"], self._empty, strict=True):
            if empty and empty in (_WARN_AFTER, self._patience):
                message = (
                    f"The {name} network has collapsed to an empty scene since step {step - empty + 1}. Check the "
                    "cameras and bounds with `python -m plnerf_jax.check`; then try a softplus activation, a lower "
                    "Training.learning_rate, more Training.crop_steps or another Training.seed."
                )
                if empty == self._patience:
                    raise UserError(f"{message} Training stopped; Training.collapse_patience = 0 lets it go on.")
                _log.warning(message)
