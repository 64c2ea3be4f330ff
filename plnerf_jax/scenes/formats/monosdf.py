"""MonoSDF: `000000_rgb.png` and so on beside a `cameras.npz`, which may describe the photos before a crop."""

import dataclasses
from pathlib import Path

import numpy as np

from plnerf_jax.scenes.capture import Capture
from plnerf_jax.scenes.formats import dtu, matrices
from plnerf_jax.scenes.formats.filenames import entries, file_called, images_in
from plnerf_jax.scenes.images import Size

NAME = "monosdf"
LOOKS_FOR = "cameras.npz beside 000000_rgb.png"

# The original height and the columns cut from the left, for Replica, Tanks and Temples, DTU, and DTU whole.
_CROPS = ((680, 260), (540, 210), (1200, 200), (1200, 0))


def recognises(folder: Path) -> bool:
    return dtu.recognises(folder) and bool(_photos(folder))


def read(folder: Path) -> Capture:
    notes: dict[str, None] = {}

    def fitted(k: np.ndarray, size: Size) -> np.ndarray:
        """MonoSDF names the crop in its settings and not in the data, so take the one that centres the axis."""
        if matrices.off_centre(k, size) < 0.05:
            return k
        crop = min(_CROPS, key=lambda crop: matrices.off_centre(_cropped(k, size, *crop), size))
        if matrices.off_centre(_cropped(k, size, *crop), size) > min(0.05, matrices.off_centre(k, size)):
            return k
        notes[f"Took the photos to be MonoSDF's crop from column {crop[1]} of photos {crop[0]} high."] = None
        return _cropped(k, size, *crop)

    capture = dtu.read_projections(file_called(folder, "cameras.npz"), NAME, _photos(folder), [], fitted)
    if any(path.name.endswith(("_depth.npy", "_mask.npy")) for path in entries(folder)):
        notes["The *_depth.npy and *_mask.npy files are not used: they are monocular priors, with no scale."] = None
    return dataclasses.replace(capture, notes=[*capture.notes, *notes])


def _photos(folder: Path) -> list[Path]:
    return [path for path in images_in(folder) if path.stem.endswith("_rgb")]


def _cropped(k: np.ndarray, size: Size, height: int, left: int) -> np.ndarray:
    zoom = size[1] / height
    return np.array([[zoom, 0, zoom * (0.5 - left) - 0.5], [0, zoom, zoom * 0.5 - 0.5], [0, 0, 1]]) @ k
