"""Decoding depth maps: images, NumPy arrays, PFM and OpenEXR."""

import io

import numpy as np

from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import Source
from plnerf_jax.system.errors import UserError, import_extra, require
from plnerf_jax.system.files import refuse_lfs_pointer

_PNG_BITS, _PNG_COLOUR = 24, 25  # Their places in a PNG's header.


def read(source: Source) -> np.ndarray:
    """The stored values, as height × width × hypotheses."""
    with source.open() as file:
        data = file.read()
    refuse_lfs_pointer(data, source.name)
    suffix = source.name.lower().rpartition(".")[2]
    if suffix in ("npy", "npz"):
        stored = _array(data, source.name)
        return stored[..., None] if stored.ndim == 2 else stored
    # Pillow keeps only the high byte of a 16-bit PNG that has several channels.
    deep = data.startswith(b"\x89PNG") and data[_PNG_BITS : _PNG_COLOUR + 1] in (b"\x10\x02", b"\x10\x04", b"\x10\x06")
    if suffix == "exr":
        stored = _exr(data, source.name)
    elif deep or data.startswith(b"PF"):
        stored = _by_opencv(data, source.name)
    else:
        with images.opened(source) as image:
            stored = np.asarray(image.convert("RGB") if image.mode == "P" else image)
    stored = np.atleast_3d(stored)
    colours = stored[..., :3] if stored.shape[-1] > 2 else stored[..., :1]
    require(
        np.array_equal(colours.min(axis=-1), colours.max(axis=-1), equal_nan=True),
        f"{source.name} is a colour picture, so its depth encoding is unknown. Use a 16-bit grey PNG or .npy.",
    )
    return stored[..., :1]


def _array(data: bytes, name: str) -> np.ndarray:
    try:
        stored = np.load(io.BytesIO(data), allow_pickle=False)
        if not isinstance(stored, np.ndarray):
            keys = ["depth"] if "depth" in stored else list(stored)
            require(len(keys) == 1, f"{name} holds {len(keys)} arrays. Name the depth map 'depth'.")
            stored = np.asarray(stored[keys[0]])
    except UserError:
        raise
    except Exception as error:  # Damage comes out of NumPy and zipfile as almost any kind of error.
        raise UserError(f"{name} is not a plain NumPy array ({error}). Save it again.") from error
    require(stored.dtype.kind in "iuf", f"{name} holds {stored.dtype}. Save depth as numbers.")
    return stored[0] if stored.ndim == 3 and len(stored) == 1 else stored


def _by_opencv(data: bytes, name: str) -> np.ndarray:
    import cv2

    try:
        stored = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    except cv2.error:
        stored = None
    require(stored is not None, f"{name} is truncated or damaged. Copy it again.")
    return np.asarray(stored)


def _exr(data: bytes, name: str) -> np.ndarray:
    exr = import_extra("OpenEXR", "exr", f"Reading {name}")
    try:
        channels = exr.File(io.BytesIO(data), separate_channels=True).channels()
    except (RuntimeError, ValueError) as error:
        raise UserError(f"{name} is truncated or damaged ({error}). Copy it again.") from error
    depth = [key for key in channels if key.rpartition(".")[2] == "Z" and "ormal" not in key]
    keys = depth[:1] or [key for key in "RGB" if key in channels] or [key for key in channels if key != "A"]
    require(len(keys) in (1, 3), f"{name} has the channels {', '.join(channels)}. Store depth under Z.")
    return np.stack([channels[key].pixels for key in keys], axis=-1).astype(np.float32)
