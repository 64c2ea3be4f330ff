"""Showing a run while it trains."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.runs.reporter import Progress
from plnerf_jax.viewer.app import Viewer

_SLICE_SECONDS = 0.25  # Training and the viewer take turns of this length while there is something to render.
_REPORT_SECONDS = 1.0  # Between updates of the step and the loss curve.
_REFRESH_SECONDS = 5.0  # Between models, at least.
_REST = 8  # After showing a newer model, training has this many times as long as that took.


class Watcher:
    """Give it to `runs.train` as `between_steps`."""

    def __init__(self, viewer: Viewer) -> None:
        """Give it to `runs.train` as `between_steps`."""
        self._viewer, self._due, self._shown, self._reported = viewer, 0.0, -1, 0.0
        self._spent = 0.0  # Rendering the model that is on show.
        self._controls: tuple[Any, ...] = ()

    def __call__(self, progress: Progress, stopping: Callable[[], bool]) -> float | None:
        """Returns the seconds that training may take until the next call, or None if no one is watching."""
        viewer = self._viewer
        with viewer.forgiving():
            if viewer.state is None:
                self._refresh(progress)
                self._report(progress)
            if not viewer.server.get_clients():
                return None
            turn = time.monotonic()
            if turn > self._reported + _REPORT_SECONDS:
                self._report(progress)
            while not stopping() and viewer.server.get_clients():  # A pause ends when its last watcher leaves.
                paused = self._controls[0].value
                if progress.step != self._shown and (paused or time.monotonic() > self._due + _REST * self._spent):
                    self._refresh(progress)
                    self._report(progress)
                started = time.monotonic()
                busy = viewer.work()
                self._spent = min(self._spent + time.monotonic() - started, _REFRESH_SECONDS / 2)
                if not paused and (not busy or time.monotonic() > turn + _SLICE_SECONDS):
                    break
                if not busy and viewer.state:
                    viewer.state.wake.wait(0.1)
            return _SLICE_SECONDS
        return None

    def _refresh(self, progress: Progress) -> None:
        self._viewer.show(progress.run(), bake=False)
        self._due, self._shown, self._spent = time.monotonic() + _REFRESH_SECONDS, progress.step, 0.0

    def _report(self, progress: Progress) -> None:
        assert self._viewer.state is not None
        run, self._reported = self._viewer.state.run, time.monotonic()
        rows = [(row["step"], row["loss"], row["psnr"]) for row in read_metrics(run.folder) if row.get("loss")]
        now = progress.step, progress.loss, progress.psnr
        steps, losses, psnr = np.array([*rows[:: 1 + len(rows) // 300], now], float).T
        # The error too, since terms that are phased in can make the loss rise while the picture improves.
        data = steps, losses, 10 ** (-psnr / 10)
        if not self._controls:
            gui = self._viewer.server.gui
            series = {"label": "step"}, {"label": "loss", "stroke": "#aaa"}, {"label": "pixel error", "stroke": "#000"}
            scales: Any = {"x": {"time": False}, "y": {"distr": 3}}  # Logarithmic.
            self._controls = (
                gui.add_checkbox("Pause training", False),
                gui.add_text("Training", "", disabled=True),
                gui.add_uplot(data, series, scales=scales, aspect=2.5),  # type: ignore[arg-type]
            )
        _, text, curve = self._controls
        text.value = f"step {progress.step} of {run.config.training.steps}, PSNR {progress.psnr:.1f}"
        curve.data = data
