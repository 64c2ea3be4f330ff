"""One browser's pictures: rough while its camera moves, then sharper, in bands that a move can cut short."""

import dataclasses
import time
from collections.abc import Iterator

import jax
import numpy as np

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.rendering.images import Layers, Picture
from plnerf_jax.runs.run import Run

_SECONDS = 0.06  # For a rough picture, or a band of a sharper one.
_REST_SECONDS = 0.15
_FEWEST_PIXELS, _GROWTH = 16 * 16, 16


class ProgressiveRenderer:
    def __init__(self) -> None:
        self._rate = 5000.0  # Pixels a second.
        self._showing: tuple[Run, Camera] | None = None
        self._bands: Iterator[Picture | None] = iter(())
        self._moved = 0.0
        self.busy = False
        self.last: tuple[Layers, Camera] | None = None  # All of the last picture, and its camera.

    def advance(self, run: Run, camera: Camera) -> Picture | None:
        """Does a moment's work, and returns a picture if one is finished."""
        now = time.monotonic()
        moved = self._showing is None or not _same(camera, self._showing[1], run.model.space.scale)
        if moved or (self._showing and run is not self._showing[0]):
            self._showing, self._bands, self.busy = (run, camera), self._pictures(run, camera, moved), True
            self._moved = now if moved else self._moved
        elif now < self._moved + _REST_SECONDS:
            time.sleep(0.005)
            return None
        return next(self._bands, None)

    def _pictures(self, run: Run, camera: Camera, moved: bool) -> Iterator[Picture | None]:
        whole = camera.width * camera.height
        pixels = self._pixels() * (1 if moved else _GROWTH // 2)
        while True:
            sized, bands = camera.reduced(max(1, (whole / pixels) ** 0.5)), list[Layers]()
            while (top := sum(len(band.rgb) for band in bands)) < sized.height:
                if bands:
                    yield None
                rows = min(sized.height - top, 1 + int(1.2 * self._pixels() / sized.width))
                started = time.monotonic()
                band = dataclasses.replace(sized, height=rows, cy=sized.cy - top)
                bands.append(run.layers(band, supersample=False))
                if rows * sized.width > self._pixels() / 2:
                    measured = rows * sized.width / (time.monotonic() - started)
                    self._rate *= np.clip(measured / self._rate, 0.4, 4) ** 0.5  # Compiling must not count in full.
            self.busy = pixels < whole
            self.last = jax.tree.map(lambda *parts: np.concatenate(parts), *bands), sized
            yield self.last[0].picture
            if not self.busy:
                return
            pixels *= _GROWTH

    def _pixels(self) -> float:
        return max(_FEWEST_PIXELS, self._rate * _SECONDS)


def _same(a: Camera, b: Camera, scale: float) -> bool:
    """The browser's damping goes on for a while, by less than a pixel."""
    gaps = np.abs(a.camera_to_world - b.camera_to_world) * [1, 1, 1, scale / 4]
    return (a.width, a.height) == (b.width, b.height) and max(gaps.max(), abs(a.fy / b.fy - 1)) < 5e-4
