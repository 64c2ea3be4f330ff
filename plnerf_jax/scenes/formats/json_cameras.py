"""A frame's camera in a `transforms.json`, in the spellings of the tools that write one.

A frame's own value wins over a shared one.

Pose: `transform_matrix` or `transform_matrix_start`; `from_mitsuba`.
Intrinsics: `fl_x` or `fx`; else a matrix under `K`, `intrinsic_matrix` or `intrinsics`; else `x_fov` or
    `camera_angle_x`; else `focal_length`, with `sensor_width`. Also `cx`, `w` and their like. The skew is `skew`, in
    pixels, or else the matrix's.
Lens: `camera_model`, `is_fisheye`, `k1` to `k6`, `p1`, `p2`, `distortion_params`, `dist_coeffs`, `ftheta_p0` to
    `ftheta_p4`. `k4` is a denominator only beside `k5`, `k6` or `FULL_OPENCV`.
"""

import contextlib
import dataclasses
import re
from typing import Any

import numpy as np

from plnerf_jax.geometry.cameras import Camera, Lens
from plnerf_jax.scenes.capture import checked_camera, checked_pose, numbers
from plnerf_jax.scenes.formats import matrices
from plnerf_jax.scenes.formats.colmap import LENS_TERMS
from plnerf_jax.scenes.images import Size
from plnerf_jax.system.errors import UserError, require

POSES = ("transform_matrix_start", "transform_matrix")
_MATRICES = ("K", "intrinsic_matrix", "intrinsics", "intrinsic", "camera_matrix", "camera_intrinsics")
_FOCALS = {axis: (f"fl_{axis}", f"f{axis}", f"focal_{axis}", f"focal_length_{axis}") for axis in "xy"}
_ONE_FOCAL = ("focal", "focal_length", "fl")
_OPENCV_LISTS = ("distortion_coefficients", "distortion_coeffs", "dist_coeffs", "distCoeffs", "distortion", "D")
_TERMS = ("k1", "k2", "k3", "k4", "k5", "k6", "p1", "p2", "sx1", "sy1")
_FTHETA = tuple(f"ftheta_p{i}" for i in range(5))
_MODELS = ("camera_model", "camera_type", "distortion_model")
_UNMODELLED = {"latlong": "panoramas", "equirectangular": "panoramas", "orthographic": "orthographic views"}
_PERSPECTIVE = ("PERSPECTIVE", "PLUMB_BOB", "RADTAN", "BROWN", "NONE")
_ODD_TYPES = "fisheye|equi|ortho|omni|vr180|pano|spher"
_RATIONAL = ("FULL_OPENCV", "RATIONAL_POLYNOMIAL")
_FISHEYE = ("EQUIDISTANT", "KANNALA_BRANDT")

KEYS = {
    *(*POSES, *_MATRICES, *_FOCALS["x"], *_FOCALS["y"], *_ONE_FOCAL, *_OPENCV_LISTS, *_TERMS, *_FTHETA, *_MODELS),
    *(*_UNMODELLED, "camera_angle_x", "camera_angle_y", "x_fov", "y_fov", "sensor_width", "principal_point"),
    *("w", "h", "width", "height", "cx", "cy", "is_fisheye", "distortion_params", "from_mitsuba", "normal_mts_args"),
    "skew",
}


@dataclasses.dataclass(frozen=True)
class Keys:
    """The values that apply to one frame. A null counts as absent."""

    values: dict[str, Any]
    where: str

    def first(self, *keys: str) -> str | None:
        return next((key for key in keys if self.values.get(key) is not None), None)

    def array(self, key: str) -> np.ndarray:
        return numbers(self.values[key], f'{self.where}: "{key}"')

    def number(self, *keys: str) -> float | None:
        if (key := self.first(*keys)) is None:
            return None
        value = self.array(key)
        require(value.size == 1, f'{self.where}: "{key}" should be one number. Correct it.')
        return value.item()

    def flag(self, key: str) -> bool:
        return str(self.values.get(key)).lower() in ("true", "1", "1.0")


def stated_size(keys: Keys) -> Size | None:
    width, height = keys.number("w", "width"), keys.number("h", "height")
    return None if width is None or height is None else (round(width), round(height))


def camera(shared: dict[str, Any], own: dict[str, Any], size: Size, where: str) -> Camera:
    """A frame's own focal length or principal point, however spelt, wins over the shared one."""
    shared, own = flattened(shared), flattened(own)
    keys, levels = Keys(shared | own, where), [Keys(own, where), Keys(shared, where)]
    pose = checked_pose(keys.values.get(keys.first(*POSES) or ""), f'{where}: "transform_matrix"')
    if keys.flag("from_mitsuba") or "normal_mts_args" in keys.values:
        pose = pose * [-1, 1, -1, 1]
    lens = _lens(keys)
    stated = [_principal_point(level, size) for level in levels] + [(size[0] / 2, size[1] / 2)]
    cx, cy = (next(value for point in stated if (value := point[axis]) is not None) for axis in (0, 1))
    centre = cx, cy
    if keys.first(*_FTHETA):
        focal, lens = _from_ftheta(keys, size, centre)
        return checked_camera(Camera(*size, focal, focal, *centre, pose, lens), where)
    (x, y), (shared_x, shared_y) = (_focals(level, size) for level in levels)
    if not (x or y) or shared_x != shared_y:  # A shared pair that says the pixels are square still holds.
        x, y = x or shared_x, y or shared_y
    if not (x or y) and (x := keys.number(*_ONE_FOCAL)):
        x *= size[0] / (keys.number("sensor_width") or size[0])
    require(x or y, f'{where} has no focal length. Add "fl_x" or "camera_angle_x".')
    fx, fy = x or y or 0.0, y or x or 0.0
    skew = next((value for level in levels if (value := _skew(level, size)) is not None), 0.0)
    return checked_camera(Camera(*size, fx, fy, *centre, pose, lens, skew / fx), where)


def flattened(level: dict[str, Any]) -> dict[str, Any]:
    """With the keys that some tools nest under "intrinsics" and the like."""
    nests = [key for key in (*_MATRICES, *_OPENCV_LISTS) if isinstance(level.get(key), dict)]
    inner = {name: value for key in nests for name, value in level[key].items()}
    return inner | {key: value for key, value in level.items() if key not in nests}


def _matrix(keys: Keys, size: Size) -> Camera | None:
    if (key := keys.first(*_MATRICES)) is None:
        return None
    where = f'{keys.where}: "{key}"'
    if (listed := keys.array(key)).shape == (4,):
        listed = np.array([[listed[0], 0, listed[2]], [0, listed[1], listed[3]], [0, 0, 1]])
    k = matrices.intrinsics(listed, where)
    if k[:2, 2].min() > 0 and k[:2, 2].max() < 1 < min(size) / 4:  # In widths and heights.
        k = k * [[size[0]], [size[1]], [1]]
    return matrices.pinhole(k, size, np.eye(4)[:3], where)


def _focals(keys: Keys, size: Size) -> tuple[float | None, float | None]:
    """Lengths in pixels come first, then a matrix, then an angle."""

    def from_angle(axis: str, side: int) -> float | None:
        degrees, radians = keys.number(f"{axis}_fov"), keys.number(f"camera_angle_{axis}")
        angle = np.radians(degrees) if degrees else radians
        require(
            not angle or 0 < angle < np.pi,
            f'{keys.where}: a pinhole cannot see {degrees or radians}. Give "camera_angle_{axis}" in radians, below '
            f'π, or "{axis}_fov" in degrees.',
        )
        return float(side / 2 / np.tan(angle / 2)) if angle else None

    x, y = (keys.number(*_FOCALS[axis]) for axis in "xy")
    if not (x or y) and (matrix := _matrix(keys, size)):
        return matrix.fx, matrix.fy
    return x or from_angle("x", size[0]), y or from_angle("y", size[1])


def _skew(keys: Keys, size: Size) -> float | None:
    """In pixels."""
    if keys.first("skew"):
        return keys.number("skew")
    with contextlib.suppress(UserError):  # Beside a focal length, such a key need not hold a matrix.
        if matrix := _matrix(keys, size):
            return matrix.skew * matrix.fx
    return None


def _principal_point(keys: Keys, size: Size) -> tuple[float | None, float | None]:
    x, y = keys.number("cx"), keys.number("cy")
    if x is not None or y is not None:
        return x, y
    if keys.first("principal_point"):
        point = keys.array("principal_point")
        require(point.shape == (2,), f'{keys.where}: "principal_point" should be two numbers. Correct it.')
        return point[0], point[1]
    return (matrix.cx, matrix.cy) if (matrix := _matrix(keys, size)) else (None, None)


def _lens(keys: Keys) -> Lens:
    where, remedy = keys.where, "Cut perspective views from the photos, and pose those."
    for mark, what in _UNMODELLED.items():
        require(not keys.flag(mark), f'{where}: "{mark}" marks {what}, which are not supported. {remedy}')
    models = [str(keys.values[key]).strip().upper().replace("-", "_") for key in _MODELS if keys.first(key)]
    if keys.first("camera_type") and not re.search(_ODD_TYPES, str(keys.values["camera_type"]), re.IGNORECASE):
        models.remove(str(keys.values["camera_type"]).strip().upper().replace("-", "_"))  # It may be a make.
    for model in models:
        require(
            model in (*LENS_TERMS, *_PERSPECTIVE, *_RATIONAL, *_FISHEYE),
            f"{where} has the camera model {model}, which is not supported. Convert the photos to a perspective "
            "or OPENCV_FISHEYE model.",
        )
    fisheye = keys.flag("is_fisheye") or any("FISHEYE" in model or model in _FISHEYE for model in models)
    terms = {name: value for name in _TERMS if (value := keys.number(name)) is not None}
    if keys.first("distortion_params"):
        listed, names = keys.array("distortion_params"), ("k1", "k2", "k3", "k4", "p1", "p2")
        require(listed.shape == (6,), f'{where}: "distortion_params" should list {", ".join(names)}.')
        terms = dict(zip(names, listed.tolist(), strict=True))
    elif (key := keys.first(*_OPENCV_LISTS)) and not terms and not isinstance(keys.values[key], str | bool):
        listed, order = keys.array(key).ravel(), ("k1 k2 k3 k4" if fisheye else "k1 k2 p1 p2 k3 k4 k5 k6").split()
        require(not listed[len(order) :].any(), f'{where}: "{key}" has terms after {order[-1]}. Undistort the photos.')
        terms = dict(zip(order, listed.tolist(), strict=False))
    # Alone, k4 is nerfstudio's term of r⁸. With k5 and k6 it starts OpenCV's denominator.
    renamed = {"sx1": "sx", "sy1": "sy"}
    if fisheye:
        extra = [terms.pop(name, 0) for name in ("k5", "k6")]
        require(not any(extra), f"{where}: a fisheye with k5 or k6 is not supported. Undistort the photos.")
    elif terms.keys() & {"k5", "k6"} or any(model in _RATIONAL for model in models):
        renamed |= {"k4": "d1", "k5": "d2", "k6": "d3"}
    return Lens(**{renamed.get(name, name): value for name, value in terms.items()}, fisheye=float(fisheye))


def _from_ftheta(keys: Keys, size: Size, centre: tuple[float, float]) -> tuple[float, Lens]:
    """OpenCV's fisheye, fitted to instant-ngp's polynomial from a pixel's radius to its angle."""
    terms = [keys.number(key) or 0.0 for key in _FTHETA]
    if terms[1] > 0 and np.count_nonzero(terms) == 1:
        return 1 / terms[1], Lens(fisheye=1.0)
    radius = np.linspace(0, np.hypot(*np.maximum(centre, np.subtract(size, centre))), 200)
    powers = np.polynomial.polynomial.polyval(radius, terms)[:, None] ** np.arange(1, 10, 2)
    fitted = np.linalg.lstsq(powers, radius)[0] if np.isfinite(powers).all() else np.zeros(5)
    require(
        fitted[0] > 0 and np.abs(powers @ fitted - radius).max() < 0.5,
        f"{keys.where}: no OpenCV fisheye comes within half a pixel of its ftheta lens. Undistort the photos.",
    )
    return float(fitted[0]), Lens(*(fitted[1:] / fitted[0]).tolist())._replace(fisheye=1.0)
