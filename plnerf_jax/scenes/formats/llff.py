"""LLFF: `poses_bounds.npy`, whose rows pair with the photos in name order."""

from pathlib import Path

import numpy as np

from plnerf_jax.errors import require
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.scenes.capture import (
    Capture,
    Frame,
    Source,
    check_view_count,
    checked_camera,
    checked_pose,
    numbers,
)
from plnerf_jax.scenes.formats import arrays
from plnerf_jax.scenes.formats.paths import file_called, photo_folders, photos_in

LOOKS_FOR = "poses_bounds.npy"


def recognises(folder: Path) -> bool:
    return file_called(folder, "poses_bounds.npy").is_file()


def read(folder: Path) -> Capture:
    path = file_called(folder, "poses_bounds.npy")
    rows = arrays.load(path)
    require(
        isinstance(rows, np.ndarray) and rows.ndim == 2 and rows.shape[1] == 17 and len(rows),
        f"{path} should have 17 numbers for each view. Make it again with LLFF's imgs2poses.py.",
    )
    check_view_count(len(rows), path)
    folders = [candidate for candidate in photo_folders(folder) if photos_in(candidate)]
    require(folders, f"{folder} has no photos. Put them in images/, or a reduced copy in images_4/ or images_8/.")
    photos = photos_in(folders[0])
    require(
        len(photos) == len(rows),
        f"{path} has {len(rows)} poses but {folders[0]} has {len(photos)} photos, and only their order pairs them. "
        "Restore the missing photos, or remove those that were not posed.",
    )
    frames = []
    for index, (row, photo) in enumerate(zip(rows, photos, strict=True)):
        where = f"{path}, row {index} ({photo.name})"
        down, right, back, centre, (height, width, focal) = numbers(row, where)[:15].reshape(3, 5).T
        pose = checked_pose(np.column_stack([right, -down, back, centre]), where)
        camera = Camera(round(width), round(height), focal, focal, width / 2, height / 2, pose)
        frames.append(Frame(photo.name, checked_camera(camera, where), Source.of(photo)))
    closest, farthest = float(rows[:, 15].min()), float(rows[:, 16].max())
    require(0 < closest < farthest, f"{path} has depth bounds of {closest:g} to {farthest:g}. Make it again.")
    return Capture("llff", frames, kind="forward", depth_range=(closest, farthest))
