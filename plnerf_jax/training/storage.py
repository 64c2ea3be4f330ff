"""Named arrays in an Orbax checkpoint, under any path and on any file system."""

import contextlib
import errno
import functools
import logging
import re
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from orbax.checkpoint._src.serialization import tensorstore_utils

from plnerf_jax.system.errors import UserError, out_of_memory
from plnerf_jax.system.files import listed

Arrays = dict[str, np.ndarray]
RETRY_SECONDS = (0.2, 1.0, 3.0)
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR)


class Damaged(Exception):
    """The disk gives a checkpoint's files without error, and they are wrong."""


def write(path: Path, arrays: Arrays) -> None:
    """Orbax writes under a temporary name, and renames it to `path` once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with _plainly_named(path.parent) as folder, _without_system_locks():
        _checkpointer().save(folder / path.name, arrays | {"checksum": _checksum(arrays)})


def read(path: Path) -> Arrays:
    """Raises `Damaged` if two attempts fail on the same bytes, and `UserError` if the disk keeps failing."""
    contents = None
    for pause in (*RETRY_SECONDS, 0.0):
        try:
            return _read(path)
        except Exception as error:  # Damage comes out of Orbax as almost any kind of error.
            if out_of_memory(error):
                raise
            fault = error
        try:
            before, contents = contents, _digest(path)
        except OSError as error:
            fault, contents = error, None
        if _is_from_disk(fault):
            contents = None
        elif contents is not None and before == contents:
            raise Damaged(str(fault)[:120]) from fault
        time.sleep(pause)
    raise UserError(
        f"Could not read the checkpoint {path}: {str(fault)[:300]}. That is an error of the disk, not damage, so "
        "nothing was changed. Check the disk, its mount and the permissions, then run the same command again."
    ) from fault


def _read(path: Path) -> Arrays:
    with _plainly_named(path) as folder, _with_manifest(folder) as whole:
        arrays = dict(_checkpointer().restore(whole))
    if arrays.pop("checksum") != _checksum(arrays):
        raise ValueError("its checksum does not match")
    return arrays


def _is_from_disk(error: BaseException | None) -> bool:
    """Whether the system refused a read. A missing file is damage. TensorStore reports both as a ValueError."""
    if error is None:
        return False
    if isinstance(error, OSError):
        refused = error.errno not in _ABSENT and not isinstance(error, FileNotFoundError)
    else:
        codes = [int(code) for code in re.findall(r"(?:os_error_code='|OS error )(\d+)", str(error))]
        refused = bool({*codes} - {*_ABSENT}) or str(error).startswith(("UNAVAILABLE", "PERMISSION_DENIED", "DEADLINE"))
    return refused or _is_from_disk(error.__cause__)


def _digest(path: Path) -> int:
    """A checksum of every file, read without Orbax. A trainer may be removing them meanwhile."""
    total = 0
    for child in sorted(listed(path)):
        if child.is_dir():
            total ^= _digest(child)
            continue
        with contextlib.suppress(FileNotFoundError), child.open("rb") as file:
            while block := file.read(2**24):
                total = zlib.crc32(block, total)
    return total


@contextlib.contextmanager
def _plainly_named(folder: Path) -> Iterator[Path]:
    """A link to the folder. Orbax takes brackets for a glob, a backslash for a slash, and /gs or /s3 for a bucket."""
    with tempfile.TemporaryDirectory(prefix="plnerf") as scratch:
        link = Path(scratch, "checkpoint")
        try:
            link.symlink_to(folder.resolve(), target_is_directory=True)
        except OSError:  # On Windows, links need a privilege.
            link = folder.resolve()
        yield link


@contextlib.contextmanager
def _with_manifest(folder: Path) -> Iterator[Path]:
    """The checkpoint, or links that stand in for it if Orbax never merged its one process's database into it.

    Earlier releases left their checkpoints so under any path with brackets. The database itself is whole.
    """
    database = folder / "ocdbt.process_0"
    if (folder / "manifest.ocdbt").exists() or not database.is_dir():
        yield folder
        return
    with tempfile.TemporaryDirectory(prefix="plnerf") as merged:
        for name, target in {path.name: path for path in (*listed(folder), *listed(database))}.items():
            Path(merged, name).symlink_to(target)
        yield Path(merged)


@contextlib.contextmanager
def _without_system_locks() -> Iterator[None]:
    """Makes TensorStore lock by creating files, which works on any mount. Orbax has no public way to say so."""
    context = getattr(tensorstore_utils, "_DEFAULT_OCDBT_TS_CONTEXT", {})
    context["file_io_locking"] = {"mode": "lockfile"}
    try:
        yield
    finally:
        context.pop("file_io_locking", None)


@functools.cache
def _hide_echoes() -> None:
    """An error that Orbax raises is also printed for each of its threads, and for each array that was under way.

    Some of that comes after the call has ended, so it stays hidden for good.
    """
    usual = sys.unraisablehook

    def unraisable(event: Any) -> None:
        if str(event.exc_value) != "Event loop is closed":
            usual(event)

    sys.unraisablehook = unraisable
    logging.getLogger("absl").addFilter(lambda record: "run() raised an exception" not in str(record.msg))


def _checkpointer() -> ocp.Checkpointer:
    """It involves no other host. Orbax's barriers have no time limit, so one host's error would strand the rest."""
    _hide_echoes()
    me = jax.process_index()
    options = ocp.options.MultiprocessingOptions(me, {me}, f"host{me}")
    return ocp.Checkpointer(
        ocp.PyTreeCheckpointHandler(multiprocessing_options=options), multiprocessing_options=options
    )


def _checksum(arrays: Arrays) -> np.ndarray:
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(np.ascontiguousarray(arrays[name]).data, total)
    return np.array(total, np.int64)
