"""Correcting the length of a run under `Training.minutes`, once its true pace is known."""

import dataclasses
import logging
import time
from pathlib import Path

from plnerf_jax.config import Config
from plnerf_jax.runs.budget import SPARE
from plnerf_jax.system import devices
from plnerf_jax.system.files import write_text
from plnerf_jax.training import timing, traced
from plnerf_jax.training.settings import Training
from plnerf_jax.training.trainer import Trainer

_SHARES = (0.1, 0.25, 0.5, 0.65, 0.85)  # Of the run. The length is looked at again as each is passed.
_LEAST_CHANGE = 0.01  # As a share of the length.
_MOST_DONE = 0.95  # A run that is late still gets the end of its schedules.
_LAST_SECONDS = 10.0  # Left for the last checkpoint and preview, but never over a tenth of the budget.
_log = logging.getLogger(__name__)


class Deadline:
    """Compares a run's pace with the time that it has left. With many hosts, all use theirs together."""

    def __init__(self, started: float, minutes: float, folder: Path, config: Config) -> None:
        """`started` is the `time.perf_counter` at which the budget began."""
        self._end = started + max(60 * minutes - _LAST_SECONDS, 54 * minutes)
        self._folder, self._config, self._shares = folder, config, list(_SHARES)
        self._since = 0, 0.0, 0  # The trainer's step, seconds and number of programs, where timing began.

    def corrected(self, trainer: Trainer) -> Training:
        """The trainer's settings, or others whose length fits better. Those are first written to `config.gin`."""
        training, step, (first, seconds, programs) = trainer.training, trainer.step, self._since
        # Neither compiling nor an earlier stage of the field says how fast the rest will be.
        if len(trainer.programs) != programs or trainer.model.field.stage < len(trainer.model.field.stage_starts()):
            self._since = step, trainer.seconds, len(trainer.programs)
            return training
        if not self._shares or not self._shares[0] * training.steps <= step < training.steps:
            return training

        pace = (trainer.seconds - seconds) / (step - first) / (1 - SPARE)
        left = timing.agreed((self._end - time.perf_counter()) / pace)
        length = max(step + int(left), int(step / _MOST_DONE) + 1)
        self._since = step, trainer.seconds, programs
        self._shares = [share for share in self._shares[1:] if share * length > step]
        if abs(length - training.steps) < _LEAST_CHANGE * training.steps:
            return training
        if traced.calls_users_code(trainer.model, training):  # Each length is then compiled anew, so one has to do.
            self._shares = []
        replanned = training.replanned(step, length)
        if not timing.agreed(not devices.is_leader() or self._stored(replanned)):
            return training
        _log.info("A step now takes %.3g ms, so the run will have %d steps.", 1000 * pace * (1 - SPARE), length)
        return replanned

    def _stored(self, training: Training) -> bool:
        try:
            write_text(self._folder / "config.gin", dataclasses.replace(self._config, training=training).to_gin())
        except OSError as error:
            _log.warning("The run keeps its length for now, since config.gin cannot be written: %s", error)
            return False
        return True
