"""One browser's pictures: rough while its camera moves, then sharper, in bands that a move can cut short."""

import dataclasses
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.rendering.images import Layers, Picture
from plnerf_jax.runs.run import Run

_SECONDS = 0.06  # For a rough picture, or a band of a sharper one.
_REST_SECONDS = 0.15
_PROBE_SECONDS = 1.0  # Between timings of a single pixel.
_MOVING_SECONDS = 1.0  # A view counts as moving for this long after a move, which spans a slow frame.
_FEWEST_PIXELS, _GROWTH = 16 * 16, 16


class _Pace:
    """How many pixels one renderer gives in a moment."""

    def __init__(self, render: Callable[[Run, Camera], Layers], rate: float) -> None:
        self._render, self._rate = render, rate  # Pixels a second.
        self._overhead, self._probed = _SECONDS / 2, time.monotonic()  # The seconds that one pixel takes.

    @property
    def pixels(self) -> float:
        """Where a call itself takes much of the time, a smaller picture would be hardly quicker."""
        return max(_FEWEST_PIXELS, self._rate * max(_SECONDS, 2 * self._overhead))

    def render(self, run: Run, band: Camera) -> Layers:
        """Renders it, and learns from the time that it takes. A compilation must not count in full."""
        started, layers = time.monotonic(), self._render(run, band)
        ended, pixels = time.monotonic(), band.width * band.height
        if pixels > self.pixels / 2:
            self._rate *= np.clip(pixels / (ended - started) / self._rate, 0.4, 4) ** 0.5
        if ended > self._probed + _PROBE_SECONDS:
            self._render(run, band.resized(1, 1))
            self._probed = time.monotonic()
            self._overhead = min(self._probed - ended, max(_SECONDS, 2 * self._overhead))
        return layers


class ProgressiveRenderer:
    def __init__(self, render: Callable[[Run, Camera], Layers]) -> None:
        self._paces = {False: _Pace(render, 5e3), True: _Pace(render, 1e5)}  # By whether the run is baked.
        self._showing: tuple[Run, Camera] | None = None
        self._bands: Iterator[Picture | None] = iter(())
        self._moved = 0.0
        self.busy = False
        self.last: tuple[Layers, Camera] | None = None  # All of the last picture, and its camera.

    @property
    def moving(self) -> bool:
        return time.monotonic() < self._moved + _MOVING_SECONDS

    def advance(self, run: Run, camera: Camera, baked: Run | None = None) -> Picture | None:
        """Does a moment's work, and returns a picture if one is finished. All but the last are of `baked`, if given."""
        now = time.monotonic()
        shown, seen = self._showing or (run, None)
        moved = seen is None or not _same(camera, seen, run.model.space.scale)
        if moved or run is not shown:
            quick = baked if baked and run.model == shown.model else run  # Or it would hide what a setting changed.
            self._showing, self._bands, self.busy = (run, camera), self._pictures(quick, run, camera, moved), True
            self._moved = now if moved else self._moved
        elif now < self._moved + _REST_SECONDS:
            time.sleep(0.005)
            return None
        return next(self._bands, None)

    def _pictures(self, quick: Run, final: Run, camera: Camera, moved: bool) -> Iterator[Picture | None]:
        whole = camera.width * camera.height
        run, pixels = quick, self._paces[quick.is_baked].pixels * (1 if moved else _GROWTH // 2)
        while True:
            sized, bands = camera.reduced(max(1, (whole / pixels) ** 0.5)), list[Layers]()
            pace = self._paces[run.is_baked]
            while (top := sum(len(band.rgb) for band in bands)) < sized.height:
                if bands:
                    yield None
                rows = min(sized.height - top, 1 + int(1.2 * pace.pixels / sized.width))
                bands.append(pace.render(run, dataclasses.replace(sized, height=rows, cy=sized.cy - top)))
            self.busy = pixels < whole or run is not final
            self.last = jax.tree.map(lambda *parts: np.concatenate(parts), *bands), sized
            yield self.last[0].picture
            if not self.busy:
                return
            run, pixels = (run if pixels < whole else final), pixels * _GROWTH


def _same(a: Camera, b: Camera, scale: float) -> bool:
    """The browser's damping goes on for a while, by less than a pixel."""
    gaps = np.abs(a.camera_to_world - b.camera_to_world) * [1, 1, 1, scale / 4]
    return (a.width, a.height) == (b.width, b.height) and max(gaps.max(), abs(a.fy / b.fy - 1)) < 5e-4
