"""Cameras from matrices in OpenCV's conventions, and matrices from text."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import scipy.linalg

from plnerf_jax.geometry.cameras import FLIP_AXES, Camera
from plnerf_jax.scenes.capture import LostPose, checked_camera, checked_pose, numbers
from plnerf_jax.scenes.images import Size
from plnerf_jax.system.errors import require
from plnerf_jax.system.files import read_text

_ROUNDING = 0.01  # In pixels. A skew that moves none further is left by rounding, as in DTU's projection matrices.


def rows_of(path: Path) -> list[list[str]]:
    text = re.sub(r"-?(nan\(\w*\)|1\.#\w+)", "nan", read_text(path))  # As Windows prints NaN and infinity.
    lines = (line.partition("#")[0].replace(",", " ").split() for line in text.splitlines())
    return [line for line in lines if line]


def pose_in(path: Path) -> list[str]:
    """The words of a pose file, less the line of two bounds that NSVF allows."""
    if not path.is_file():
        raise LostPose(f"{path} is missing. Restore it.")
    return [word for row in rows_of(path) if len(row) != 2 for word in row]


def from_opencv(matrix: object, where: str) -> np.ndarray:
    return checked_pose(matrix, where) * FLIP_AXES


def intrinsics(matrix: object, where: str) -> np.ndarray:
    """A 3×3 matrix of intrinsics, from one that may be 4×4, flat or stored by columns."""
    k = numbers(matrix, where)
    require(k.size in (9, 12, 16), f"{where} has {k.size} numbers. Give a 3×3 or 4×4 matrix of intrinsics.")
    k = k.reshape(-1, 3 if k.size == 9 else 4)[:3, :3]
    k = k.T if k[2, :2].any() else k
    require(k[2, 2] and not np.tril(k, -1).any(), f"{where} is not of the form fx 0 cx, 0 fy cy, 0 0 1. Correct it.")
    return k / k[2, 2]


def pinhole(k: np.ndarray, size: Size, pose: np.ndarray, where: str, first_centre: float = 0.5) -> Camera:
    """`first_centre` is the coordinate that `k` gives to the centre of the first pixel."""
    shift = 0.5 - first_centre
    camera = checked_camera(Camera(*size, k[0, 0], k[1, 1], k[0, 2] + shift, k[1, 2] + shift, pose), where)
    skewed = abs(k[0, 1]) / camera.fy * size[1] / 2 > _ROUNDING
    return dataclasses.replace(camera, skew=float(k[0, 1] / camera.fx)) if skewed else camera


def off_centre(k: np.ndarray, size: Size) -> float:
    """How far the principal point lies from the middle, as a share of the photo's side."""
    return float(np.abs(k[:2, 2] / size - 0.5).max())


def check_fits(k: np.ndarray, size: Size, where: str) -> None:
    """For files that state no size, where a principal point far from the middle is the only sign of a misfit."""
    require(
        off_centre(k, size) < 0.15,
        f"{where} puts the principal point at ({k[0, 2]:.0f}, {k[1, 2]:.0f}), far from the middle of a "
        f"{size[0]}×{size[1]} photo. If the photos were resized or cropped, use the originals with --downscale.",
    )


def decomposed(matrix: np.ndarray, where: str) -> tuple[np.ndarray, np.ndarray]:
    """The intrinsics and the pose in a projection matrix."""
    require(
        matrix.shape in ((3, 4), (4, 4)) and matrix.dtype.kind in "iuf",
        f"{where} is not a 3×4 or 4×4 projection matrix. Correct it or remove that view.",
    )
    projection = matrix[:3].astype(float)
    if not np.isfinite(projection).all() or np.linalg.matrix_rank(projection[:, :3]) < 3:
        raise LostPose(f"{where} is singular, NaN or infinite. Correct it or remove that view.")
    if (projection == np.eye(4)[:3]).all():
        raise LostPose(f"{where} is the identity. Correct it or remove that view.")
    projection *= np.sign(np.linalg.det(projection[:, :3]))
    k, rotation = scipy.linalg.rq(projection[:, :3])
    signs = np.sign(np.diag(k))
    centre = -np.linalg.solve(projection[:, :3], projection[:, 3])
    pose = from_opencv(np.column_stack([(rotation * signs[:, None]).T, centre]), where)
    return k * signs / abs(k[2, 2]), pose
