"""NeuS: IDR's layout, with the cameras in `cameras_sphere.npz`."""

from pathlib import Path

from plnerf_jax.scenes.capture import Capture
from plnerf_jax.scenes.formats import dtu
from plnerf_jax.scenes.formats.filenames import file_called

NAME = "neus"
LOOKS_FOR = "cameras_sphere.npz"


def recognises(folder: Path) -> bool:
    return _cameras(folder).is_file()


def read(folder: Path) -> Capture:
    return dtu.read_projections(_cameras(folder), NAME, *dtu.photos_and_masks(folder))


def _cameras(folder: Path) -> Path:
    usual = file_called(folder, "cameras_sphere.npz")
    return usual if usual.is_file() else file_called(folder, "cameras_large.npz")
