"""What a training run shows while it goes: the progress bar, the logs and the previews."""

import logging
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from plnerf_jax.evaluation import metrics, pictures
from plnerf_jax.runs import duration
from plnerf_jax.runs.baking.finishing import batch_size_at
from plnerf_jax.runs.logs import Logs
from plnerf_jax.runs.run import Run
from plnerf_jax.scenes.scene import View
from plnerf_jax.system import devices
from plnerf_jax.system.errors import require
from plnerf_jax.system.names import imported
from plnerf_jax.training.settings import Training
from plnerf_jax.training.state import Stats
from plnerf_jax.volume.compositing import over

_PREVIEW_SIDE = 400
_PACES_KEPT = 20
_log = logging.getLogger(__name__)


class Progress(NamedTuple):
    """What `train` passes to `on_progress`: the step, its loss and PSNR, and a way to get the current run."""

    step: int
    loss: float
    psnr: float  # Of that step's batch. It is NaN if masks hid all of that.
    seconds: float
    run: Callable[[], Run]  # The model as it is now. Call it before returning from `on_progress`.
    preview: pictures.Pixels | None = None  # Photo, render and depth side by side, at steps that draw one.


class Logged(NamedTuple):
    """What `train` passes to `on_log`."""

    step: int
    metrics: dict[str, float]  # The rest of that step's line in `metrics.jsonl`.
    folder: Path  # The run's.
    settings: dict[str, str]  # Each setting's value as the run began, as `config.gin` writes it.


def logging_callback(name: str | None) -> Callable[[Logged], None] | None:
    """The function that `--on_log` names."""
    found = imported(name) if name else None
    require(
        found or not name,
        f"--on_log={name} cannot be imported. Give MODULE.FUNCTION, of a module in the working directory or on "
        "PYTHONPATH whose own imports are installed.",
    )
    return found


class Reporter:
    """Every host has one, and only the leader's writes anything."""

    def __init__(
        self, folder: Path, training: Training, step: int, views: list[View], settings: dict[str, str] | None = None
    ) -> None:
        """Previews show the first of `views`."""
        self.folder, self._training, self._settings = folder, training, settings or {}
        self._callback_failed = False
        self._view = views[0].reduced(-(-max(views[0].size) // _PREVIEW_SIDE))
        self._cameras = [view.camera for view in views]
        self._logs = Logs(folder, step) if devices.is_leader() else None
        self._bar = tqdm(
            total=training.steps,
            initial=step,
            disable=not devices.is_leader() or _log.getEffectiveLevel() > logging.WARNING,
            mininterval=0.5 if sys.stderr.isatty() or "ipykernel" in sys.modules else 30,
            bar_format="{percentage:3.0f}%|{bar}| step {n_fmt}/{total_fmt}{postfix}",
        )
        self._terms: dict[str, float] = {}
        self._validated: list[str] = []  # The latest `val_psnr`, for the bar.
        self._paces: list[float] = []  # The seconds that a step took lately, without compiling.
        self._compiled, self._first_step, self._step = False, step, step
        self._last = time.perf_counter()

    def compiling(self) -> None:
        again, self._compiled = " again, for the run's next phase" * (self._step > self._first_step), True
        _log.info("Compiling the training step%s. That can take a minute, unless it is cached.", again)

    def replanned(self, training: Training) -> None:
        self._training, self._bar.total = training, training.steps

    def advanced(self, step: int, seconds: float, stats: Stats, run: Callable[[], Run]) -> Progress:
        count, now = len(stats.loss), time.perf_counter()
        pace, self._last = (now - self._last) / count, now
        self._terms = {f"loss/{name}": float(values[-1]) for name, values in stats.terms.items()}
        psnr = metrics.mse_to_psnr(float(stats.mse[-1])) if stats.saw_pixels[-1] else math.nan
        said = [f"PSNR {psnr:.2f}"] * math.isfinite(psnr) + self._validated
        if not self._compiled:
            self._paces = [*self._paces[1 - _PACES_KEPT :], pace]
        if self._paces:
            pace = float(np.median(self._paces))
            left = pace * (self._training.steps - step)
            said += [f"{batch_size_at(self._training, step - 1) / pace:,.0f} rays/s", f"{duration.in_words(left)} left"]
            if len(self._paces) == 2 and not self._compiled:
                duration.warn_if_long(min(self._paces) * (self._training.steps - step))
        self._compiled, self._step = False, step
        self._bar.set_postfix_str(", ".join(said), False)
        self._bar.update(count)
        return Progress(step, float(stats.loss[-1]), psnr, seconds, run)

    def log(
        self,
        progress: Progress,
        more: dict[str, float],
        compile_seconds: float,
        on_log: Callable[[Logged], None] | None,
    ) -> None:
        values = {"loss": progress.loss, "psnr": progress.psnr, "seconds": round(progress.seconds, 3)}
        values |= self._terms | more
        if "val_psnr" in more:
            self._validated = [f"validation {more['val_psnr']:.2f}"]
        if not self._logs:
            return
        self._logs.timing(progress.step, compile_seconds)
        self._logs.scalars(progress.step, **values)
        try:
            if on_log:
                on_log(Logged(progress.step, values, self.folder, self._settings))
        except (Exception, SystemExit) as error:  # No log is worth a run.
            if not self._callback_failed:
                _log.warning("on_log failed at step %d, and training goes on: %r", progress.step, error)
            self._callback_failed = True

    def preview(self, run: Run) -> pictures.Pixels | None:
        try:
            picture = run.seen_from(self._cameras).render(self._view.camera, supersample=False)
            photo = over(self._view.rgba(), run.model.space.background)
            strip = np.hstack(
                [pictures.to_bytes(photo), pictures.to_bytes(picture.rgb), pictures.depth_picture(picture)]
            )
            if self._logs:
                pictures.save(self.folder / "previews" / f"{run.step:07d}.png", strip)
                self._logs.preview(run.step, strip, metrics.psnr(picture.rgb, photo, self._view.mask()))
        except Exception as error:  # No picture is worth a run.
            _log.warning("The preview at step %d failed, and training goes on: %s", run.step, error)
            return None
        return strip

    def close(self) -> None:
        self._bar.close()
        if self._logs:
            self._logs.close()
