"""DTU as IDR and pixelNeRF store it: `image/`, `mask/` and projection matrices in `cameras.npz`."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from plnerf_jax.geometry.boxes import as_box
from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import Capture, Frame, Losses, Source, check_view_count, numbers
from plnerf_jax.scenes.formats import arrays, matrices
from plnerf_jax.scenes.formats.filenames import file_called, images_in, missing_note, photo_folders, photos_in
from plnerf_jax.system.errors import listing, require

NAME = "dtu"
LOOKS_FOR = "cameras.npz"

TABLE_RADII = 1.5  # `scale_mat` bounds the object alone; the photos also show the table around it.


def recognises(folder: Path) -> bool:
    return file_called(folder, "cameras.npz").is_file()


def read(folder: Path) -> Capture:
    return read_projections(file_called(folder, "cameras.npz"), NAME, *photos_and_masks(folder))


def photos_and_masks(folder: Path) -> tuple[list[Path], list[Path]]:
    photos = next(filter(None, map(photos_in, [folder / "image", *photo_folders(folder)])), [])
    return photos, images_in(folder / "mask")


def read_projections(
    path: Path,
    name: str,
    photo_files: list[Path],
    mask_files: list[Path],
    fitted: Callable[[np.ndarray, images.Size], np.ndarray] = lambda k, _: k,
) -> Capture:
    """IDR's camera file, which other layouts share. `fitted` makes intrinsics describe a photo of the given size."""
    stored = arrays.load(path)
    keys = stored if isinstance(stored, dict) else {}
    ids = sorted(int(match[1]) for key in keys if (match := re.fullmatch(r"world_mat_(0|[1-9]\d*)", key)))
    require(ids, f"{path} has no world_mat_0, world_mat_1 and so on. Use the cameras.npz of IDR or pixelNeRF.")
    check_view_count(len(ids), path)
    photos, masks = _by_id(photo_files, ids, path), _by_id(mask_files, ids, path)

    frames, lost = [], Losses()
    for i in (i for i in ids if i in photos):
        with lost.skipping(photos[i].name):
            where, photo = f"{path}: world_mat_{i}", Source.of(photos[i])
            k, pose = matrices.decomposed(stored[f"world_mat_{i}"], where)
            size = images.stored_size(photo)
            k = fitted(k, size)
            matrices.check_fits(k, size, where)
            camera = matrices.pinhole(k, size, pose, where, first_centre=0)
            frames.append(Frame(photos[i].name, camera, photo, mask=Source.of(masks[i]) if i in masks else None))
    notes = missing_note([f"world_mat_{i}" for i in ids if i not in photos]) + lost.notes()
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
    return Capture(name, frames, notes, kind="bounded", box=box, masks_outline_object=True, axes="opencv")


def _by_id(files: list[Path], ids: list[int], cameras: Path) -> dict[int, Path]:
    """Pairs by the number in each name. Other names, or as many files numbered otherwise, pair by order."""
    stems = [re.sub(r"_(rgb|mask)$", "", file.stem) for file in files]
    if all(stem.isdecimal() for stem in stems):
        numbered = dict(zip(map(int, stems), files, strict=True))
        if len(files) != len(ids) or sorted(numbered) == ids:
            return numbered
        files = [numbered[number] for number in sorted(numbered)]
    require(
        len(files) == len(ids),
        f"{cameras} has {len(ids)} cameras but {files[0].parent} has {len(files)} images, and only their order "
        "pairs them. Name each image by its camera's number, as in 000012.png.",
    )
    return dict(zip(ids, files, strict=True))
