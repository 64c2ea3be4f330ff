"""Checks that COLMAP's binary files are whole.

COLMAP's reader trusts the counts in a file, so a truncated one can make it read garbage or exhaust memory.
"""

import mmap
import struct
from collections.abc import Callable
from pathlib import Path

from plnerf_jax.errors import UserError, require

# The number of parameters of each camera model, by its id.
_PARAMETERS = (3, 4, 4, 5, 8, 8, 12, 5, 4, 5, 12, 16, 4, 5, 3, 4, 6, 2)


def check_lengths(model: Path) -> None:
    check_files({name: model / f"{name}.bin" for name in ("cameras", "images", "points3D")})


def check_files(files: dict[str, Path]) -> None:
    records: dict[str, Callable[[mmap.mmap, int], int]] = {
        "cameras": _camera,
        "images": _image,
        "points3D": _point,
    }
    for name, path in files.items():
        message = f"{path} is truncated or damaged. Copy it again, or export the model again."
        try:
            with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                offset = 8
                for _ in range(_count(data, 0)):
                    offset = records[name](data, offset)
                require(offset == len(data), message)
        except (struct.error, ValueError, IndexError, OverflowError) as error:
            raise UserError(message) from error


def _count(data: mmap.mmap, offset: int) -> int:
    return struct.unpack_from("<Q", data, offset)[0]


def _camera(data: mmap.mmap, offset: int) -> int:
    return offset + 24 + 8 * _PARAMETERS[struct.unpack_from("<I", data, offset + 4)[0]]


def _image(data: mmap.mmap, offset: int) -> int:
    after_name = data.find(b"\0", offset + 64) + 1 or len(data)
    return after_name + 8 + 24 * _count(data, after_name)


def _point(data: mmap.mmap, offset: int) -> int:
    return offset + 51 + 8 * _count(data, offset + 43)
