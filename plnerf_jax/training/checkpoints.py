"""A run's checkpoints, one folder for each step."""

import functools
import hashlib
import itertools
import logging
import os
import re
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from flax import serialization, traverse_util

from plnerf_jax.fields.base import Params
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError
from plnerf_jax.system.files import listed
from plnerf_jax.training import storage
from plnerf_jax.training.state import State
from plnerf_jax.training.trainer import Snapshot

KEPT = 2
_log = logging.getLogger(__name__)


def saved_steps(folder: Path) -> list[int]:
    """Newest first. Orbax renames a checkpoint to its step only once it is whole."""
    return sorted((int(path.name) for path in listed(folder) if path.name.isdecimal()), reverse=True)


def save(folder: Path, snapshot: Snapshot) -> None:
    """With many hosts, all call this together. Older checkpoints go only once the new one is whole."""
    arrays = _flatten(snapshot.state) | {
        "step": np.array(snapshot.step),
        "stage": np.array(snapshot.stage),
        "seconds": np.array(snapshot.seconds),
        "compile_seconds": np.array(snapshot.compile_seconds),
    }
    if snapshot.errors is not None:
        arrays["errors"] = snapshot.errors
    failure = None
    if devices.is_leader():
        try:
            _write(folder / str(snapshot.step), arrays)
            for step in saved_steps(folder)[KEPT:]:
                # Renamed first, so that being killed here leaves nothing that looks like a checkpoint.
                (folder / str(step)).rename(folder / f"{step}.removed-tmp")
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError.
            failure = error
        _remove_unfinished(folder)
    if devices.from_all_hosts(failure is not None).any():
        kept = "".join(f" The one of step {step} is kept." for step in saved_steps(folder)[:1])
        raise UserError(
            f"Could not write the checkpoint of step {snapshot.step} in {folder}: "
            f"{_reason(failure) if failure else 'the first host failed'}.{kept} "
            "If the disk is full, free some space, then run the same command again."
        ) from failure


def _write(path: Path, arrays: storage.Arrays) -> None:
    """Tries a few times, since a disk may be full or away for only a moment."""
    for pause in storage.RETRY_SECONDS:
        try:
            return storage.write(path, arrays)
        except (OSError, ValueError):
            _remove_unfinished(path.parent)
            time.sleep(pause)
    return storage.write(path, arrays)


def _reason(error: Exception) -> str:
    """TensorStore gives the system's error last, after several lines of paths."""
    code = re.search(r"(?:os_error_code='|OS error )(\d+)", str(error))
    return os.strerror(int(code[1])) if code else str(error)[:200]


def restore(folder: Path, template: Callable[[int], State]) -> Snapshot | None:
    """The newest checkpoint that is whole, or None if none was ever saved. Changes nothing on disk.

    `template` gives the shapes of a stage's state.
    """
    if not (newest := _newest(folder)):
        return None
    path, arrays = newest
    stage = int(arrays["stage"])
    state = _fill(template(stage), arrays, path)
    compiling = float(arrays.get("compile_seconds", np.nan))
    return Snapshot(state, int(arrays["step"]), stage, float(arrays["seconds"]), arrays.get("errors"), compiling)


def digest(params: Params) -> str:
    """A name for these weights, which is the same in memory and in a checkpoint."""
    total = hashlib.sha256()
    for _, value in sorted(_flatten(params).items()):
        total.update(np.asarray(value).tobytes())
    return total.hexdigest()[:16]


def newest_weights(folder: Path) -> tuple[int, str, float] | None:
    """The step, the `digest` and the seconds of what `restore` would give. It needs no model."""
    files = [(path, path.stat().st_mtime_ns) for step in saved_steps(folder) for path in listed(folder / str(step))]
    return _newest_weights(folder, tuple(files))


@functools.lru_cache(maxsize=1024)
def _newest_weights(folder: Path, _files: object) -> tuple[int, str, float] | None:
    if not (newest := _newest(folder)):
        return None
    _, arrays = newest
    params = {name: value for name, value in arrays.items() if name.startswith("params.")}
    return int(arrays["step"]), digest(params), float(arrays["seconds"])


def _newest(folder: Path) -> tuple[Path, storage.Arrays] | None:
    tried: set[int] = set()
    # Listed anew each time, since a trainer may be replacing them.
    while untried := [step for step in saved_steps(folder) if step not in tried]:
        path = folder.resolve() / str(untried[0])
        tried.add(untried[0])
        try:
            return path, storage.read(path)
        except storage.Damaged as error:
            if path.exists():
                _log.warning("The checkpoint %s is damaged (%s). Trying the one before.", path, error)
    if tried:
        raise UserError(f"Every checkpoint in {folder} is damaged. Restore a copy, or train into another --out_dir.")
    return None


def set_aside_after(folder: Path, step: int) -> None:
    """Moves the checkpoints that `restore` passed over out of the way, without deleting them."""
    for later in (later for later in saved_steps(folder) if later > step):
        names = itertools.chain([f"{later}.damaged"], (f"{later}.{i}.damaged" for i in itertools.count(2)))
        (folder / str(later)).rename(next(folder / name for name in names if not (folder / name).exists()))
    _remove_unfinished(folder)


def _remove_unfinished(folder: Path) -> None:
    for path in folder.glob("*-tmp*"):
        shutil.rmtree(path, ignore_errors=True)


def _flatten(state: State | Params) -> dict[str, Any]:
    flat = traverse_util.flatten_dict(serialization.to_state_dict(state), sep=".")
    return {name: value for name, value in flat.items() if value is not None}


def _fill(template: State, arrays: dict[str, np.ndarray], path: Path) -> State:
    for name, wanted in _flatten(template).items():
        if name not in arrays or arrays[name].shape != wanted.shape:
            raise UserError(f"{path} does not fit the run's config.gin at {name}. If that file was edited, restore it.")
    flat = traverse_util.flatten_dict(serialization.to_state_dict(template), keep_empty_nodes=True, sep=".")
    filled = {name: arrays.get(name, value) for name, value in flat.items()}
    return serialization.from_state_dict(template, traverse_util.unflatten_dict(filled, sep="."))
