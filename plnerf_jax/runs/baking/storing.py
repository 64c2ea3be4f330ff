"""The files in a run's `baked/`. Each can be made again, so losing one costs only time."""

import contextlib
import logging
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from plnerf_jax.geometry.boxes import as_box
from plnerf_jax.rendering.baked_density import BakedDensity
from plnerf_jax.system import devices
from plnerf_jax.system.files import listed, replacing

FORMAT = 1
_OURS = re.compile(r"\.?(?P<name>[0-9a-f]{16}-[0-9a-f]{8}|training-(?P<step>\d+))(?P<partial>\.\d+\.partial)?\.npz")
_log = logging.getLogger(__name__)


def path_of(run: Path, weights: str, settings: object) -> Path:
    """Named by the weights' digest, and by a checksum of all else that decides what it holds."""
    return run / "baked" / f"{weights}-{zlib.crc32(ascii((FORMAT, settings)).encode()):08x}.npz"


def read_voxels(path: Path) -> BakedDensity | None:
    found = _read(path)
    return (
        BakedDensity.of_blocks(as_box(*found["box"]), found["kept"], found["values"], found["limits"])
        if found
        else None
    )


def write_voxels(path: Path, voxels: BakedDensity, save: Callable[..., None] = np.savez_compressed) -> None:
    kept, values = voxels.blocks()
    _write(path, save, box=voxels.box, kept=kept, values=values, limits=voxels.limits)


def read_fit(path: Path) -> tuple[list[np.ndarray], str] | None:
    """The changes to the field's parameters, which may be none, and the sentence on what baking cost."""
    found = _read(path)
    return ([found[f"change_{i}"] for i in range(found["count"])], str(found["cost"])) if found else None


def write_fit(path: Path, changes: Sequence[np.ndarray], cost: str) -> None:
    _write(path, np.savez, count=len(changes), cost=cost, **{f"change_{i}": x for i, x in enumerate(changes)})


def remove_others(run: Path, weights: str) -> None:
    """Removes the bakes of any other weights, and what a killed process left."""
    _remove(run, lambda name: name["partial"] or not (name["step"] or name["name"].startswith(weights)))


def read_of_training(run: Path, step: int) -> BakedDensity | None:
    """The voxels that training last baked, up to this step."""
    steps = [int(name["step"]) for name in _names(run) if name["step"] and not name["partial"]]
    return read_voxels(run / "baked" / f"training-{max([0, *(one for one in steps if one <= step)])}.npz")


def write_of_training(run: Path, step: int, voxels: BakedDensity) -> None:
    remove_of_training(run, step)
    write_voxels(run / "baked" / f"training-{step}.npz", voxels, np.savez)


def remove_of_training(run: Path, since: int = 0) -> None:
    _remove(run, lambda name: name["step"] and int(name["step"]) >= since)


def _names(run: Path) -> list[re.Match[str]]:
    return [name for path in listed(run / "baked") if (name := _OURS.fullmatch(path.name))]


def _remove(run: Path, unwanted: Callable[[re.Match[str]], object]) -> None:
    for name in filter(unwanted, _names(run) if devices.is_leader() else ()):
        with contextlib.suppress(OSError):
            (run / "baked" / name[0]).unlink()


def _read(path: Path) -> dict[str, np.ndarray]:
    """Nothing unless every host can read it."""
    found: dict[str, np.ndarray] = {}
    try:
        with path.open("rb") as file, np.load(file) as stored:
            found = dict(stored) if stored["format"] == FORMAT else {}
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        _log.warning("%s is damaged or cannot be read, so it is made again.", path)
    return found if devices.from_all_hosts(bool(found)).all() else {}


def _write(path: Path, save: Callable[..., None], **arrays: Any) -> None:
    """Whole or not at all."""
    try:
        if devices.is_leader():
            with replacing(path) as temporary:
                save(temporary, format=FORMAT, **arrays)
    except OSError as error:
        _log.warning("The bake is used but not kept, since %s cannot be written: %s.", path, error.strerror or error)
