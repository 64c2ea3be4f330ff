"""Checks that COLMAP's binary files are whole.

COLMAP's reader trusts the counts in a file, so a truncated one can make it read garbage or exhaust memory.
"""

import mmap
import struct
from collections.abc import Callable
from pathlib import Path

import numpy as np

from plnerf_jax.system.errors import require

# The number of parameters of each camera model, by its id.
_PARAMETERS = (3, 4, 4, 5, 8, 8, 12, 5, 4, 5, 12, 16, 4, 5, 3, 4, 6, 2)

_CAMERA = 0  # Among the kinds of sensor.


def check_lengths(model: Path) -> None:
    check_files({name: model / f"{name}.bin" for name in ("cameras", "images", "points3D")})


def check_files(files: dict[str, Path]) -> None:
    records: dict[str, Callable[[mmap.mmap, int], int]] = {
        "cameras": _camera,
        "images": _image,
        "points3D": _point,
    }
    for name, path in files.items():
        require(
            _is_whole(path, records[name]), f"{path} is truncated or damaged. Copy it again, or export the model again."
        )


def _is_whole(path: Path, record: Callable[[mmap.mmap, int], int]) -> bool:
    """Whether the file ends with its last record. `record` gives the offset at which one ends."""
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            offset = 8
            for _ in range(_count(data, 0)):
                offset = record(data, offset)
            return offset == len(data)
    except (struct.error, ValueError, IndexError, OverflowError):
        return False


def _count(data: mmap.mmap, offset: int) -> int:
    return struct.unpack_from("<Q", data, offset)[0]


def _camera(data: mmap.mmap, offset: int) -> int:
    return offset + 24 + 8 * _PARAMETERS[struct.unpack_from("<I", data, offset + 4)[0]]


def _image(data: mmap.mmap, offset: int) -> int:
    after_name = data.find(b"\0", offset + 64) + 1 or len(data)
    return after_name + 8 + 24 * _count(data, after_name)


def _point(data: mmap.mmap, offset: int) -> int:
    return offset + 51 + 8 * _count(data, offset + 43)


def frames_fault(model: Path, poses: dict[int, np.ndarray]) -> str | None:
    """What is wrong with the model's `rigs.bin` or `frames.bin`, if anything. `poses` has each image's translation."""
    references: dict[int, bytes] = {}  # Each rig's reference sensor, whose pose is that of the rig.
    seen, moved = set(), []

    def rig(data: mmap.mmap, offset: int) -> int:
        rig_id, sensors = struct.unpack_from("<II", data, offset)
        references[rig_id], offset = data[offset + 8 : offset + 16], offset + 8 + 8 * (sensors > 0)
        for _ in range(sensors - 1):
            offset += 9 + 56 * bool(data[offset + 8])
        return offset

    def frame(data: mmap.mmap, offset: int) -> int:
        _, rig_id, *pose, count = struct.unpack_from("<II7dI", data, offset)
        for start in range(offset + 68, offset + 68 + 16 * count, 16):
            kind, _, image = struct.unpack_from("<iIQ", data, start)
            seen.update([image] if kind == _CAMERA else [])
            if image in poses and data[start : start + 8] == references.get(rig_id, data[start : start + 8]):
                moved.append(not np.allclose(pose[4:], poses[image], atol=1e-6))
        return offset + 68 + 16 * count

    for name, record in (("rigs.bin", rig), ("frames.bin", frame)):
        if (model / name).is_file() and not _is_whole(model / name, record):
            return f"{model / name} is truncated or damaged"
    stale = (model / "frames.bin").is_file() and (any(moved) or not seen >= poses.keys())
    return (
        f"{model / 'frames.bin'} disagrees with images.bin, as one left from an earlier model does" if stale else None
    )
