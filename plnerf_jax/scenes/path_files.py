"""Camera paths in the layout of nerfstudio's `camera_path.json`, in its frame or in the input's."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline

from plnerf_jax.errors import require
from plnerf_jax.files import read_json, write_json
from plnerf_jax.geometry.cameras import Camera, unit
from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import check_view_count, checked_pose, numbers

_log = logging.getLogger(__name__)


def with_angle(pose: np.ndarray, width: int, height: int, vertical: float) -> Camera:
    focal = float(height / 2 / np.tan(vertical / 2))
    return Camera(width, height, focal, focal, width / 2, height / 2, pose)


def vertical_angle(camera: Camera) -> float:
    return float(2 * np.arctan(camera.height / 2 / camera.fy))


def through(keyframes: Sequence[Camera], frames: int) -> list[Camera]:
    """A smooth path that spends as long between each two keyframes, at the first one's size."""
    require(len(keyframes) > 1, "A path needs two keyframes or more. Add another.")
    times, wanted = np.arange(len(keyframes)), np.linspace(0, len(keyframes) - 1, frames)
    poses, size = np.array([camera.camera_to_world for camera in keyframes]), (keyframes[0].width, keyframes[0].height)
    turns = RotationSpline(times, Rotation.from_matrix(poses[:, :, :3]))(wanted).as_matrix()
    centres = CubicSpline(times, poses[:, :, 3], bc_type="natural")(wanted)
    angles = np.interp(wanted, times, [vertical_angle(camera) for camera in keyframes])
    return [with_angle(np.column_stack([t, c]), *size, a) for t, c, a in zip(turns, centres, angles, strict=True)]


def write(path: Path, cameras: Sequence[Camera]) -> None:
    entries = [
        {"camera_to_world": [*c.camera_to_world.ravel().tolist(), 0, 0, 0, 1], "fov": np.degrees(vertical_angle(c))}
        for c in cameras
    ]
    size = {"render_width": cameras[0].width, "render_height": cameras[0].height}
    write_json(path, {"frame": "input", "camera_type": "perspective"} | size | {"camera_path": entries})


def read(path: Path, scene: Sequence[Camera], scene_folder: Path | None = None) -> list[Camera]:
    """In the input's frame. `scene` has all the capture's cameras, from which nerfstudio derives its own."""
    stored = read_json(path)
    entries, kind = stored["camera_path"], str(stored.get("camera_type", "perspective"))
    require(kind.lower() == "perspective", f"{path} has {kind} cameras. Export it with perspective ones.")
    require(
        isinstance(entries, list) and entries and all(isinstance(entry, dict) for entry in entries),
        f'{path} has no cameras under "camera_path". Add keyframes, and export it again.',
    )
    check_view_count(len(entries), path)
    size = numbers([stored.get("render_width"), stored.get("render_height")], f"{path}: its size")
    angles = numbers([entry.get("fov") for entry in entries], f'{path}: "fov"')
    require(
        size.shape == (2,) and size.min() >= 1 and size.prod() <= images.MAX_PIXELS,
        f'{path} has a "render_width" or "render_height" that cannot be rendered. Correct it.',
    )
    require(
        angles.ndim == 1 and ((angles > 0) & (angles < 180)).all(), f'{path}: give each "fov" in degrees, below 180.'
    )
    poses = np.array([checked_pose(e.get("camera_to_world"), f"{path}, camera {i}") for i, e in enumerate(entries)])
    if stored.get("frame") != "input":
        poses = _from_nerfstudio(poses, path, scene, scene_folder)
    return [with_angle(pose, int(size[0]), int(size[1]), np.radians(a)) for pose, a in zip(poses, angles, strict=True)]


def _from_nerfstudio(poses: np.ndarray, path: Path, scene: Sequence[Camera], folder: Path | None) -> np.ndarray:
    """nerfstudio turns, centres and scales a scene, and its paths do not say how."""
    stated = path.with_name("dataparser_transforms.json")
    if stated.is_file():
        _log.info("Took %s out of nerfstudio's frame by %s.", path, stated)
        return _undone(poses, *_stated_frame(stated, folder))
    known = np.array([camera.camera_to_world for camera in scene])
    up, middle = unit(known[:, :, 1].mean(axis=0)), known[:, :, 3].mean(axis=0)
    turn = Rotation.align_vectors([[0, 0, 1]], [up if up.any() else [0, 0, 1]])[0].as_matrix()
    size = np.abs((known[:, :, 3] - middle) @ turn.T).max() or 1.0
    undone = _undone(poses, np.column_stack([turn, -turn @ middle]), 1 / size)

    def distance(path: np.ndarray) -> float:
        gaps = (path[:: 1 + len(path) // 50, None] - known) / [1, 1, 1, size]
        return float(np.linalg.norm(gaps, axis=(2, 3)).min(axis=1).mean())

    theirs = distance(undone) <= distance(poses)
    _log.warning(
        "%s lies nearest the photos when taken to be in %s frame. To be sure, copy nerfstudio's %s beside it.",
        *(path, "nerfstudio's default" if theirs else "the input's", stated.name),
    )
    return undone if theirs else poses


def _stated_frame(path: Path, folder: Path | None) -> tuple[np.ndarray, float]:
    """It starts from COLMAP's frame, which a transforms.json has already left by its "applied_transform"."""
    stated: Any = read_json(path)
    require(
        isinstance(stated, dict) and {"transform", "scale"} <= stated.keys(), f"{path} is not nerfstudio's. Remove it."
    )
    transform, scale = checked_pose(stated["transform"], str(path)), float(numbers(stated["scale"], str(path)).max())
    require(scale > 0, f'{path} has a "scale" of {scale}. Copy it again.')
    meta = read_json(folder / "transforms.json") if folder and (folder / "transforms.json").is_file() else {}
    if "applied_transform" in meta:
        applied = checked_pose(meta["applied_transform"], f"{folder}/transforms.json")
        transform = transform @ np.linalg.inv(np.vstack([applied, [0, 0, 0, 1]]))
    return transform, scale / float(meta.get("applied_scale", 1))


def _undone(poses: np.ndarray, transform: np.ndarray, scale: float) -> np.ndarray:
    return transform[:, :3].T @ (poses / [1, 1, 1, scale] - transform * [0, 0, 0, 1])
