"""Mip-NeRF's multiscale Blender scenes: `metadata.json`, with each view at several sizes."""

from pathlib import Path
from typing import Any

import numpy as np

from plnerf_jax.geometry.cameras import FLIP_AXES
from plnerf_jax.scenes.capture import Capture, Frame, Losses, Source, check_view_count, checked_pose, numbers
from plnerf_jax.scenes.formats import matrices
from plnerf_jax.scenes.formats.filenames import Finder, file_called, missing_note
from plnerf_jax.system.errors import require
from plnerf_jax.system.files import read_json

NAME = "multiscale"
LOOKS_FOR = "metadata.json beside images_train/"

_KEYS = ("file_path", "cam2world", "width", "height", "pix2cam", "label")


def recognises(folder: Path) -> bool:
    return file_called(folder, "metadata.json").is_file() and (folder / "images_train").is_dir()


def read(folder: Path) -> Capture:
    """The largest size of each view. `Data.scales` makes the others."""
    path, finder = file_called(folder, "metadata.json"), Finder(folder)
    meta = read_json(path)
    require(isinstance(meta, dict) and "train" in meta, f'{path} has no "train" entry. Convert the scene again.')
    frames, lost, missing, levels = [], Losses(), [], set()
    for split in (split for split in ("train", "val", "test") if split in meta):
        for name, matrix, width, height, to_camera, label in _rows(meta[split], f'{path}: "{split}"'):
            levels.add(level := str(label))
            where = f"{path}, {name}"
            if level != "0":
                continue
            if not (photo := finder.find(str(name))):
                missing.append(str(name))
                continue
            with lost.skipping(str(name)):
                to_camera = numbers(to_camera, f'{where}: "pix2cam"')
                require(to_camera.shape == (3, 3) and np.linalg.det(to_camera), f'{where}: correct "pix2cam".')
                k = np.linalg.inv(FLIP_AXES[:3, None] * to_camera)
                size = int(numbers(width, where).max()), int(numbers(height, where).max())
                camera = matrices.pinhole(k / k[2, 2], size, checked_pose(matrix, where), where)
                frames.append(Frame(str(name), camera, Source.of(photo), split))
    notes = missing_note(missing) + lost.notes()
    if len(levels) > 1:
        scales = tuple(2**level for level in range(len(levels)))
        notes.append(f"Read each view at its largest size. To use all {len(levels)}, set Data.scales = {scales}.")
    return Capture(NAME, frames, notes, "bounded")


def _rows(table: Any, where: str) -> list[tuple[Any, ...]]:
    require(
        isinstance(table, dict)
        and all(isinstance(table.get(key), list) for key in _KEYS)
        and len({len(table[key]) for key in _KEYS}) == 1,
        f"{where} should hold lists of one length under {', '.join(_KEYS)}. Convert the scene again.",
    )
    check_view_count(len(table["file_path"]), where)
    return list(zip(*(table[key] for key in _KEYS), strict=True))
