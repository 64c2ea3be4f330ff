"""The files in a run's `baked/`. Each can be made again, so losing one costs only time."""

import logging
import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from plnerf_jax.geometry.boxes import as_box
from plnerf_jax.rendering.baked_density import BakedDensity
from plnerf_jax.system import devices
from plnerf_jax.system.files import listed, replacing

FORMAT = 1
_OURS = re.compile(r"\.?(?P<weights>[0-9a-f]{16})-[0-9a-f]{8}(?P<partial>\.\d+\.partial)?\.npz")
_log = logging.getLogger(__name__)


def path_of(run: Path, weights: str, settings: object) -> Path:
    """Named by the weights' digest, and by a checksum of all else that decides the voxels."""
    return run / "baked" / f"{weights}-{zlib.crc32(ascii((FORMAT, settings)).encode()):08x}.npz"


def read(path: Path) -> BakedDensity | None:
    """None unless every host can read it."""
    baked = None
    try:
        with np.load(path) as stored:
            if stored["format"] == FORMAT:
                baked = BakedDensity.of_blocks(
                    as_box(*stored["box"]), stored["kept"], stored["values"], stored["limits"]
                )
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        _log.warning("%s cannot be read (%s), so it is baked again.", path, error)
    return baked if devices.from_all_hosts(baked is not None).all() else None


def write(path: Path, baked: BakedDensity) -> None:
    """Stores it whole or not at all, in place of the bakes of other weights and whatever a killed process left."""
    if not devices.is_leader():
        return
    kept, values = baked.blocks()
    try:
        for other in listed(path.parent):
            if (name := _OURS.fullmatch(other.name)) and (name["partial"] or not path.name.startswith(name["weights"])):
                other.unlink(missing_ok=True)
        with replacing(path) as temporary:
            np.savez_compressed(temporary, format=FORMAT, box=baked.box, kept=kept, values=values, limits=baked.limits)
    except OSError as error:
        _log.warning("The bake is used but not kept, since %s cannot be written: %s.", path, error.strerror or error)
