"""Replica as NICE-SLAM ships it (`traj.txt`, `results/`) and as Semantic-NeRF does (`traj_w_c.txt`, `rgb/`)."""

import re
from pathlib import Path

import numpy as np

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import Capture, Frame, Losses, Source, check_view_count, checked_camera, numbers
from plnerf_jax.scenes.formats import matrices
from plnerf_jax.scenes.formats.filenames import images_in, missing_note
from plnerf_jax.system.errors import require
from plnerf_jax.system.files import read_json

NAME = "replica"
LOOKS_FOR = "traj.txt beside results/"

_PUBLISHED = {"w": 1200, "h": 680, "fx": 600, "fy": 600, "cx": 599.5, "cy": 339.5, "scale": 6553.5}


def recognises(folder: Path) -> bool:
    return _trajectory(folder) is not None


def read(folder: Path) -> Capture:
    path = _trajectory(folder) or folder / "traj.txt"
    semantic = path.name != "traj.txt"
    photos = _numbered(folder / "rgb", "rgb_") if semantic else _numbered(folder / "results", "frame")
    depths = _numbered(folder / "depth", "depth_") if semantic else _numbered(folder / "results", "depth")
    require(photos, f"{folder} has no photos. They are named like results/frame000000.jpg, or rgb/rgb_0.png.")
    poses = matrices.rows_of(path)
    check_view_count(len(poses), path)
    require(all(len(row) == 16 for row in poses), f"{path} should have 16 numbers on each line. Export it again.")
    if semantic:  # A view of 90° across, and millimetres.
        w, h = images.stored_size(Source.of(next(iter(photos.values()))))
        camera, unit, notes = Camera(w, h, w / 2, w / 2, w / 2, h / 2, np.eye(4)[:3]), 1e-3, list[str]()
    else:
        camera, unit, notes = _stated_camera(folder)

    frames, lost = [], Losses()
    for i, photo in sorted(photos.items()):
        with lost.skipping(photo.name):
            pose = matrices.from_opencv(poses[i] if i < len(poses) else None, f"{path}, line {i + 1}")
            depth = Source.of(depths[i]) if i in depths else None
            frames.append(Frame(photo.name, camera.moved(pose), Source.of(photo), None, None, depth, unit))
    missing = [f"line {i + 1} of {path.name}" for i in range(len(poses)) if i not in photos]
    return Capture(NAME, frames, missing_note(missing) + lost.notes() + notes, axes="opencv")


def _trajectory(folder: Path) -> Path | None:
    layouts = (("traj.txt", "results"), ("traj_w_c.txt", "rgb"))
    return next((folder / a for a, b in layouts if (folder / a).is_file() and (folder / b).is_dir()), None)


def _numbered(folder: Path, prefix: str) -> dict[int, Path]:
    return {int(m[1]): path for path in images_in(folder) if (m := re.fullmatch(prefix + r"(\d+)", path.stem))}


def _stated_camera(folder: Path) -> tuple[Camera, float, list[str]]:
    paths = [place / "cam_params.json" for place in (folder, folder.resolve().parent)]
    path = next((path for path in paths if path.is_file()), None)
    stated = read_json(path) if path else {"camera": _PUBLISHED}
    require(
        isinstance(stated, dict)
        and isinstance(stated.get("camera"), dict)
        and stated["camera"].keys() >= {*_PUBLISHED},
        f'{path} should hold {", ".join(_PUBLISHED)} under "camera". Correct it.',
    )
    values = numbers([stated["camera"][key] for key in _PUBLISHED], str(path))
    require(values.ndim == 1 and values[-1] > 0, f'{path} should hold single numbers, and a "scale" above 0.')
    w, h, fx, fy, cx, cy, scale = values.tolist()
    camera = checked_camera(Camera(round(w), round(h), fx, fy, cx + 0.5, cy + 0.5, np.eye(4)[:3]), str(path))
    notes = [] if path else [f"No cam_params.json lies in or above {folder}, so NICE-SLAM's camera is assumed."]
    return camera, 1 / scale, notes
