"""Decoding depth maps."""

import numpy as np
from jaxtyping import Float

from plnerf_jax.errors import UserError, require
from plnerf_jax.files import refuse_lfs_pointer
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import DepthAlong, Source

_MILLIMETRE = 1e-3
_SAME_SURFACE = 1.05  # Neighbouring depths within this ratio are interpolated; others lie across an edge.


def read_distances(
    source: Source, camera: Camera, unit: float | None, along: DepthAlong
) -> Float[np.ndarray, "height width hypotheses"]:
    """The distance along each pixel's ray in the input's units, and 0 where it is unknown."""
    stored = _read_array(source) if source.name.lower().endswith(".npy") else _read_image(source)
    require(
        stored.ndim == 3 and stored.size and images.same_shape(stored.shape[1::-1], (camera.width, camera.height)),
        f"The depth map {source.name} has shape {stored.shape}, which does not fit its photo. "
        "Store it as height × width, or height × width × hypotheses.",
    )
    if unit is None:
        require(
            stored.dtype.kind in "iu" and stored.dtype.itemsize > 1,
            f"Nothing says what unit the {stored.dtype} values in {source.name} have. Set Data.depth_unit to "
            "the length of one stored unit in the poses' units (1.0 if they are the same, 0.001 for millimetres).",
        )
        unit = _MILLIMETRE  # nerfstudio's convention for 16-bit depth.
    depth = np.where(np.isfinite(stored) & (stored > 0), stored, 0).astype(np.float32) * np.float32(unit)
    depth = _resample(depth, camera.width, camera.height)
    if along == "axis":
        depth = depth / np.maximum(camera.directions() @ camera.forward, 1e-3)[..., None]
    return depth.astype(np.float32)


def _read_array(source: Source) -> np.ndarray:
    with source.open() as file:
        refuse_lfs_pointer(file.read(64), source.name)
        file.seek(0)
        try:
            stored = np.lib.format.read_array(file, allow_pickle=False)
        except (ValueError, EOFError, MemoryError) as error:
            raise UserError(f"{source.name} is not a plain NumPy array ({error}). Save it again.") from error
    require(stored.dtype.kind in "iuf", f"{source.name} holds {stored.dtype}. Save depth as numbers.")
    return stored[..., None] if stored.ndim == 2 else stored


def _read_image(source: Source) -> np.ndarray:
    with images.opened(source) as image:
        stored = np.atleast_3d(np.asarray(image.convert("RGB") if image.mode == "P" else image))
    colours = stored[..., :3] if stored.shape[-1] > 2 else stored[..., :1]
    require(
        (colours == colours[..., :1]).all(),
        f"{source.name} is a colour picture, so its depth encoding is unknown. Use a 16-bit grey PNG or .npy.",
    )
    return stored[..., :1]


def _resample(depth: np.ndarray, width: int, height: int) -> np.ndarray:
    """Depth at the new pixel centres: bilinear on a surface, and the nearest pixel's at an edge."""
    if depth.shape[:2] == (height, width):
        return depth

    def neighbours(old: int, new: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        at = np.clip((np.arange(new) + 0.5) * old / new - 0.5, 0, old - 1)
        return np.floor(at).astype(int), np.ceil(at).astype(int), at % 1

    (top, bottom, v), (left, right, u) = neighbours(depth.shape[0], height), neighbours(depth.shape[1], width)
    corners = np.stack([depth[np.ix_(rows, columns)] for rows in (top, bottom) for columns in (left, right)])
    shares = np.stack([np.outer(a, b) for a in (1 - v, v) for b in (1 - u, u)])[..., None]
    nearest = np.take_along_axis(corners, shares.argmax(axis=0)[None], axis=0)[0]
    smooth = corners.max(axis=0) < _SAME_SURFACE * corners.min(axis=0)
    return np.where(smooth, (shares * corners).sum(axis=0), nearest)
