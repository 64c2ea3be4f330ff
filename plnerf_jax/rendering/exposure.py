"""Exposure and white balance: a gain on each channel of each photo, and a guess at it for a new view."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from plnerf_jax.geometry.cameras import Camera

_NEIGHBOURS = 8


def exposed(rgb: Any, opacity: Any, gain: Any, background: Any) -> Any:
    """Pixels with the gain applied to their foreground and not to the background, in NumPy or JAX."""
    behind = (1 - opacity[..., None]) * background
    return gain * (rgb - behind) + behind


class ExposureModel:
    """A new view's log gain: a mean over the training cameras nearest to it in position and direction.

    How they are weighed, and how far the result is shrunk towards none, is whatever best predicts each training
    photo's gain from the others'. So drifting exposure is followed, and random exposure is averaged.
    """

    def __init__(self, cameras: Sequence[Camera], log_gains: Float[np.ndarray, "views 3"]) -> None:
        self._gains, self._count = log_gains, min(_NEIGHBOURS, len(cameras) - 1)
        self._size = float(np.linalg.norm(np.std([camera.centre for camera in cameras], axis=0))) or 1.0
        trials = [self._trial(cameras, *pair) for pair in itertools.product((0.3, 1.0, 3.0), (0, 1, 2, 4))]
        _, self._turn, self._power, self._shrink = min(trials)
        self._tree = KDTree(self._positions(cameras, self._turn))

    def __call__(self, camera: Camera) -> Float[np.ndarray, "3"]:
        distances, nearest = self._tree.query(self._positions([camera], self._turn), range(1, max(self._count, 1) + 1))
        if distances[0, 0] < 1e-9:
            return self._gains[nearest[0, 0]]
        return self._shrink * self._mean(distances, nearest, self._power)[0]

    def to_json(self) -> dict[str, Any]:
        """All that a call uses, for the web page's script."""
        chosen = {"turn": self._turn, "power": self._power, "shrink": self._shrink, "count": max(self._count, 1)}
        return chosen | {"size": self._size, "positions": self._tree.data.tolist(), "log_gains": self._gains.tolist()}

    def _trial(self, cameras: Sequence[Camera], turn: float, power: int) -> tuple[float, float, int, float]:
        if not self._count:
            return 0.0, turn, power, 0.0
        positions = self._positions(cameras, turn)
        distances, nearest = KDTree(positions).query(positions, range(2, self._count + 2))
        guesses = self._mean(distances, nearest, power)
        shrink = float(np.clip((guesses * self._gains).sum() / max((guesses**2).sum(), 1e-12), 0, 1))
        return float(((shrink * guesses - self._gains) ** 2).sum()), turn, power, shrink

    def _positions(self, cameras: Sequence[Camera], turn: float) -> np.ndarray:
        return np.array([[*(camera.centre / self._size), *(turn * camera.forward)] for camera in cameras])

    def _mean(self, distances: np.ndarray, nearest: np.ndarray, power: int) -> np.ndarray:
        shares = np.maximum(distances, 1e-9)[..., None] ** -power
        return (shares * self._gains[nearest]).sum(axis=1) / shares.sum(axis=1)
