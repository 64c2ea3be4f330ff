"""Camera paths in files: lists of poses, and nerfstudio's `camera_path.json` in its frame or in the input's."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from plnerf_jax.geometry.boxes import Vector, as_tuples
from plnerf_jax.geometry.camera_paths import vertical_angle, with_angle
from plnerf_jax.geometry.cameras import Camera, unit
from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import check_view_count, checked_pose, numbers
from plnerf_jax.scenes.formats import arrays
from plnerf_jax.system.errors import require
from plnerf_jax.system.files import read_json, write_json

_log = logging.getLogger(__name__)


# nerfstudio applies this to COLMAP's frame as it reads a model, before it turns the cameras' mean up to z.
_FROM_COLMAP = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
_ITS_OLD_SWAP = [[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, -1, 0]]  # What it assumes where no "applied_transform" is stated.


class Crop(NamedTuple):
    to_cube: np.ndarray  # The 3×4 map from the input's frame that takes the box to [-1, 1]³.
    background: Vector


class CameraPath(NamedTuple):
    cameras: list[Camera]
    fps: float | None = None
    crop: Crop | None = None


def write(path: Path, cameras: Sequence[Camera], fps: float = 30) -> None:
    entries = [
        {"camera_to_world": [*c.camera_to_world.ravel().tolist(), 0, 0, 0, 1], "fov": np.degrees(vertical_angle(c))}
        for c in cameras
    ]
    size = {"render_width": cameras[0].width, "render_height": cameras[0].height, "seconds": len(cameras) / fps}
    write_json(path, {"frame": "input", "camera_type": "perspective"} | size | {"camera_path": entries})


def read_poses(path: Path) -> list[np.ndarray]:
    """Camera-to-world matrices from a .npy file, a JSON list, or a file like `transforms.json`."""
    stored = arrays.load(path) if path.suffix.lower() == ".npy" else read_json(path)
    stored = stored.tolist() if isinstance(stored, np.ndarray) else stored
    stored = stored.get("frames", []) if isinstance(stored, dict) else stored
    require(
        isinstance(stored, list) and stored,
        f'{path} holds no poses. Give a list of 3×4 or 4×4 matrices, or "frames" that each have a "transform_matrix".',
    )
    check_view_count(len(stored), path)
    matrices = [entry.get("transform_matrix") if isinstance(entry, dict) else entry for entry in stored]
    return [checked_pose(matrix, f"{path}, pose {i}") for i, matrix in enumerate(matrices)]


def read(path: Path, scene: Sequence[Camera], scene_folder: Path | None = None) -> list[Camera]:
    return read_whole(path, scene, scene_folder).cameras


def read_whole(
    path: Path, scene: Sequence[Camera], scene_folder: Path | None = None, layout: str = "transforms"
) -> CameraPath:
    """In the input's frame. nerfstudio derives its own from all the `scene`'s cameras and its `layout`."""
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
    transform, scale = np.eye(4)[:3], 1.0
    if stored.get("frame") != "input":
        transform, scale = _nerfstudios_frame(poses, path, scene, scene_folder, layout)
    poses = _undone(poses, transform, scale)
    cameras = [
        with_angle(pose, int(size[0]), int(size[1]), np.radians(a)) for pose, a in zip(poses, angles, strict=True)
    ]
    seconds = None if stored.get("seconds") is None else numbers(stored["seconds"], f'{path}: "seconds"')
    require(seconds is None or (seconds.shape == () and seconds > 0), f'{path}: give "seconds" one number above 0.')
    crop = _crop(stored["crop"], transform, scale, path) if stored.get("crop") else None
    return CameraPath(cameras, None if seconds is None else len(cameras) / float(seconds), crop)


def _crop(stated: Any, transform: np.ndarray, scale: float, path: Path) -> Crop:
    """nerfstudio's box has a centre, side lengths, and a roll, pitch and yaw in radians."""
    where, remedy = (
        f'{path}: "crop"',
        'needs a "crop_center", a "crop_scale" above 0 and a "crop_bg_color". Correct it.',
    )
    require(isinstance(stated, dict) and isinstance(stated.get("crop_bg_color"), dict), f"{where} {remedy}")
    given = stated.get("crop_center"), stated.get("crop_scale"), stated.get("crop_rot", (0, 0, 0))
    box = numbers([*given, [stated["crop_bg_color"].get(channel) for channel in "rgb"]], where)
    require(box.shape == (4, 3) and box[1].min() > 0, f"{where} {remedy}")
    centre, sides, angles, colour = box
    to_box = Rotation.from_euler("xyz", angles).as_matrix().T / (sides[:, None] / 2)
    return Crop(to_box @ (scale * transform - np.outer(centre, [0, 0, 0, 1])), as_tuples(colour.clip(0, 255) / 255))


def _nerfstudios_frame(
    poses: np.ndarray, path: Path, scene: Sequence[Camera], folder: Path | None, layout: str
) -> tuple[np.ndarray, float]:
    """The rigid map from the input's frame, and the scale after it. nerfstudio's paths do not say them."""
    meta = read_json(folder / "transforms.json") if folder and (folder / "transforms.json").is_file() else {}
    stated = path.with_name("dataparser_transforms.json")
    if stated.is_file():
        _log.info("Took %s out of nerfstudio's frame by %s.", path, stated)
        if layout == "transforms" and folder and (folder / "colmap" / "sparse" / "0").is_dir():
            meta = {"applied_transform": _ITS_OLD_SWAP} | meta
        return _stated_frame(stated, meta if layout == "transforms" else {}, folder)
    known = np.array([camera.camera_to_world for camera in scene])
    frame = _default_frame(known, layout, meta.get("orientation_override"))
    size = np.abs(known[:, :, 3] - known[:, :, 3].mean(axis=0)).max() or 1.0

    def distance(path: np.ndarray) -> float:
        gaps = (path[:: 1 + len(path) // 50, None] - known) / [1, 1, 1, size]
        return float(np.linalg.norm(gaps, axis=(2, 3)).min(axis=1).mean())

    # Around a ring of cameras, a path fits almost as well at any turn, so only a clear misfit overrules nerfstudio.
    theirs = distance(_undone(poses, *frame)) <= 2 * distance(poses)
    _log.warning(
        "%s is taken to be in %s frame. To be sure, copy nerfstudio's %s beside it.",
        *(path, "nerfstudio's default" if theirs else "the input's", stated.name),
    )
    return frame if theirs else (np.eye(4)[:3], 1.0)


def _default_frame(known: np.ndarray, layout: str, orientation: str | None) -> tuple[np.ndarray, float]:
    """What nerfstudio's reader for this layout does to these poses by default."""
    if layout == "blender":
        return np.eye(4)[:3], 1.0
    turn = _FROM_COLMAP if layout in ("colmap", "llff") else np.eye(3)
    if layout != "scannet" and orientation != "none":
        turn = _turn_to_z(turn @ unit(known[:, :, 1].mean(axis=0))) @ turn
    if layout == "sdfstudio":
        return np.column_stack([turn, np.zeros(3)]), 1.0
    middle = known[:, :, 3].mean(axis=0)
    return np.column_stack([turn, -turn @ middle]), 1 / (np.abs((known[:, :, 3] - middle) @ turn.T).max() or 1.0)


def _turn_to_z(up: np.ndarray) -> np.ndarray:
    """The shortest rotation. From straight down, nerfstudio turns about y."""
    axis = np.cross(up, [0, 0, 1.0])
    axis = unit(axis) if np.abs(axis).sum() >= 1e-6 else np.array([0, 1.0, 0])
    return Rotation.from_rotvec(axis * np.arccos(np.clip(up[2], -1, 1))).as_matrix()


def _stated_frame(path: Path, meta: dict[str, Any], folder: Path | None) -> tuple[np.ndarray, float]:
    """It starts from COLMAP's frame, which a transforms.json has already left by its "applied_transform"."""
    stated: Any = read_json(path)
    require(
        isinstance(stated, dict) and {"transform", "scale"} <= stated.keys(), f"{path} is not nerfstudio's. Remove it."
    )
    transform, scale = checked_pose(stated["transform"], str(path)), float(numbers(stated["scale"], str(path)).max())
    require(scale > 0, f'{path} has a "scale" of {scale}. Copy it again.')
    if "applied_transform" in meta:
        applied = checked_pose(meta["applied_transform"], f"{folder}/transforms.json")
        transform = transform @ np.linalg.inv(np.vstack([applied, [0, 0, 0, 1]]))
    return transform, scale / float(meta.get("applied_scale", 1))


def _undone(poses: np.ndarray, transform: np.ndarray, scale: float) -> np.ndarray:
    return transform[:, :3].T @ (poses / [1, 1, 1, scale] - transform * [0, 0, 0, 1])
