"""DTU as IDR and pixelNeRF store it: `image/`, `mask/` and projection matrices in `cameras.npz`."""

import re
from pathlib import Path

import numpy as np
import scipy.linalg

from plnerf_jax.errors import listing, require
from plnerf_jax.geometry.boxes import as_box
from plnerf_jax.geometry.cameras import FLIP_AXES, Camera
from plnerf_jax.scenes import images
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
from plnerf_jax.scenes.formats.paths import file_called, images_in, missing_note, photo_folders, photos_in

LOOKS_FOR = "cameras.npz"

TABLE_RADII = 1.5  # `scale_mat` bounds the object alone; the photos also show the table around it.


def recognises(folder: Path) -> bool:
    return file_called(folder, "cameras.npz").is_file()


def read(folder: Path) -> Capture:
    path = file_called(folder, "cameras.npz")
    stored = arrays.load(path)
    keys = stored if isinstance(stored, dict) else {}
    ids = sorted(int(match[1]) for key in keys if (match := re.fullmatch(r"world_mat_(0|[1-9]\d*)", key)))
    require(ids, f"{path} has no world_mat_0, world_mat_1 and so on. Use the cameras.npz of IDR or pixelNeRF.")
    check_view_count(len(ids), path)
    found = next(filter(None, map(photos_in, [folder / "image", *photo_folders(folder)])), [])
    photos = _by_id(found, ids, path)
    masks = _by_id(images_in(folder / "mask"), ids, path)

    frames = []
    for i in (i for i in ids if i in photos):
        photo = Source.of(photos[i])
        camera = _camera(stored[f"world_mat_{i}"], images.stored_size(photo), f"{path}: world_mat_{i}")
        frames.append(Frame(photos[i].name, camera, photo, mask=Source.of(masks[i]) if i in masks else None))
    notes = missing_note([f"world_mat_{i}" for i in ids if i not in photos])
    if unposed := [photos[i].name for i in sorted(photos.keys() - set(ids))]:
        notes.append(f"Skipped {len(unposed)} photos that have no camera: {listing(unposed)}.")
    box = None
    if (sphere := stored.get(f"scale_mat_{ids[0]}")) is not None:
        sphere = numbers(sphere, f"{path}: scale_mat_{ids[0]}")
        require(
            sphere.shape in ((3, 4), (4, 4)) and sphere[0, 0] > 0,
            f"{path}: scale_mat_{ids[0]} is not a 4×4 scaling. Correct it or remove it.",
        )
        box = as_box(*(sphere[:3, 3] + sign * TABLE_RADII * sphere[0, 0] for sign in (-1, 1)))
    return Capture("dtu", frames, notes, kind="bounded", box=box, masks_outline_object=True)


def _by_id(files: list[Path], ids: list[int], cameras: Path) -> dict[int, Path]:
    """Pairs by the number in each name. Names that are not numbers, or all count from 1, pair by order."""
    if all(file.stem.isdecimal() for file in files):
        numbered = {int(file.stem): file for file in files}
        if sorted(numbered) != [i + 1 for i in ids]:
            return numbered
    require(
        len(files) == len(ids),
        f"{cameras} has {len(ids)} cameras but {files[0].parent} has {len(files)} images, and only their order "
        "pairs them. Name each image by its camera's number, as in 000012.png.",
    )
    return dict(zip(ids, files, strict=True))


def _camera(matrix: np.ndarray, size: images.Size, where: str) -> Camera:
    projection = numbers(matrix, where)
    require(
        projection.shape in ((3, 4), (4, 4)) and np.linalg.matrix_rank(projection[:3, :3]) == 3,
        f"{where} is singular or not a projection matrix. Correct it or remove that view.",
    )
    projection = projection[:3] * np.sign(np.linalg.det(projection[:3, :3]))
    k, rotation = scipy.linalg.rq(projection[:, :3])
    signs = np.sign(np.diag(k))
    k, rotation = k * signs / abs(k[2, 2]), rotation * signs[:, None]
    centre = -np.linalg.solve(projection[:, :3], projection[:, 3])
    pose = checked_pose(np.column_stack([rotation.T, centre]) * FLIP_AXES, where)
    # The file states no size, so a principal point far from the middle is the only sign of resized photos.
    require(
        all(0.35 < k[axis, 2] / size[axis] < 0.65 for axis in (0, 1)),
        f"{where} puts the principal point at ({k[0, 2]:.0f}, {k[1, 2]:.0f}), far from the middle of a "
        f"{size[0]}×{size[1]} photo. If the photos were resized, use the originals with --downscale.",
    )
    # These matrices put pixel centres on integers.
    return checked_camera(Camera(*size, k[0, 0], k[1, 1], k[0, 2] + 0.5, k[1, 2] + 0.5, pose), where)
