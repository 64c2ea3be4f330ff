"""DTU as MVSNet stores it: `Cameras/train/` for all scans, and `Rectified/scanN_train/` for each."""

import re
from pathlib import Path

import numpy as np

from plnerf_jax.geometry.cameras import FLIP_AXES, Camera, inverted
from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import (
    Capture,
    Frame,
    Losses,
    Source,
    check_view_count,
    checked_pose,
    numbers,
)
from plnerf_jax.scenes.formats import matrices
from plnerf_jax.scenes.formats.filenames import Finder, entries, missing_note
from plnerf_jax.system.errors import listing, require
from plnerf_jax.system.files import read_text

NAME = "mvsnet"
LOOKS_FOR = "Cameras/train/ and Rectified/"

_LIGHTING = 3  # The most even of DTU's seven, and the one that the paper uses.
_DEPTH_PLANES = 192
_REDUCTION = 4  # The intrinsics describe images this many times smaller than the photos.


def recognises(folder: Path) -> bool:
    return _root(folder) is not None


def read(folder: Path) -> Capture:
    root = _root(folder) or folder
    scans = [path for path in entries(root / "Rectified") if path.is_dir()] if root == folder else [folder]
    require(
        len(scans) == 1,
        f"{folder} holds {len(scans)} scans. Give --data_dir one of them: {listing([str(s) for s in scans], 5)}.",
    )
    files = [path for path in entries(root / "Cameras" / "train") if re.fullmatch(r"\d+_cam\.txt", path.name)]
    check_view_count(len(files), root)
    finder = Finder(scans[0])
    frames, missing, ranges, lost = [], [], [], Losses()
    for path in files:
        name = f"rect_{int(path.name.partition('_')[0]) + 1:03d}_{_LIGHTING}_r5000.png"
        if photo := finder.find(name):
            with lost.skipping(name):
                camera, depth_range = _read_camera(path, Source.of(photo))
                frames.append(Frame(photo.name, camera, Source.of(photo)))
                ranges.append(depth_range)
        else:
            missing.append(name)
    overall = (float(np.min(ranges)), float(np.max(ranges))) if ranges else None
    return Capture("dtu", frames, missing_note(missing) + lost.notes(), "bounded", depth_range=overall, axes="opencv")


def _root(folder: Path) -> Path | None:
    above = folder.resolve().parent
    root = above.parent if above.name == "Rectified" else folder
    return root if (root / "Cameras" / "train").is_dir() and (root / "Rectified").is_dir() else None


def _read_camera(path: Path, photo: Source) -> tuple[Camera, tuple[float, float]]:
    words = read_text(path).split()
    require(
        len(words) >= 29 and (words[0], words[17]) == ("extrinsic", "intrinsic"),
        f"{path} should hold 'extrinsic' and 16 numbers, 'intrinsic' and 9, then the first depth and its step.",
    )
    pose = inverted(checked_pose(words[1:17], str(path))) * FLIP_AXES
    k = numbers(words[18:27], str(path)).reshape(3, 3)
    first, step = numbers(words[27:29], str(path))
    # Photos of another size are recognised by the principal point, which lies near the middle.
    size = images.stored_size(photo)
    require(min(k[0, 2], k[1, 2]) > 0, f"{path} has no principal point. Correct it.")
    zoom = _REDUCTION * 2.0 ** np.round(np.log2(size[0] / (2 * _REDUCTION * k[0, 2])))
    shift = 0.5 * zoom / _REDUCTION  # At full size, these intrinsics put pixel centres on integers.
    camera = matrices.pinhole(zoom * k, size, pose, str(path), first_centre=0.5 - shift)
    return camera, (first, first + _DEPTH_PLANES * step)
