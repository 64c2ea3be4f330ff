"""Devices, hosts and the compilation cache."""

import contextlib
import functools
import logging
import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.experimental.compilation_cache import compilation_cache

from plnerf_jax.system import clusters, tuning
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import local_path

AXIS = "devices"  # Every `pmap` whose output feeds another must share this name, or that one is traced again.
HEARTBEAT_SECONDS = 30
MOST_CPU_DEVICES = 8
_ALIGNMENT = 64

Use = Literal["whole", "shared", "none"]

_log = logging.getLogger(__name__)


def cache_dir() -> Path:
    """Where the built-in scene, prepared data sets and compiled programs are kept."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "plnerf_jax"
    return local_path(os.environ.get("PLNERF_CACHE") or default, "PLNERF_CACHE")


def prepare(batch_size: int = MOST_CPU_DEVICES) -> None:
    """Turns on the compilation cache, and makes a device of each CPU core if JAX has not yet started.

    XLA runs gathers, scatters and small matrix products on one thread, so a device for each core is faster
    than one device for all. The user's own JAX settings are left alone, except that many hosts have no cache.
    """
    if jax.distributed.is_initialized():
        _stop_caching()
    elif jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(cache_dir() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    _check_cache()
    if jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    count = max(n for n in range(1, min(len(usable_cores()), MOST_CPU_DEVICES) + 1) if batch_size % n == 0)
    if not jax.distributed.is_initialized():
        with contextlib.suppress(RuntimeError):  # JAX is already running, as in a notebook.
            jax.config.update("jax_num_cpu_devices", count)


def _stop_caching() -> None:
    """Only the first host writes JAX's cache, and each host decides alone whether it has a hit.

    GPUs share out a program's autotuning, so one that compiles waits for ever for one that had a hit. On CPUs, a cached
    program can deadlock with a new one. A shared folder is no cure: a slow host can find what the first just wrote.
    """
    if jax.config.values["jax_enable_compilation_cache"]:
        if folder := jax.config.values["jax_compilation_cache_dir"]:
            _log.warning("The compilation cache in %s is not used, since it can make many hosts hang.", folder)
        _turn_off_cache()


def _check_cache() -> None:
    """JAX also has XLA keep its autotuning results in that folder, and a GPU cannot compile without writing them."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"] or not folder or "://" in folder:
        return
    try:
        for part in (Path(folder), Path(folder, "xla_gpu_per_fusion_autotune_cache_dir")):
            part.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=part, buffering=0) as file:
                file.write(b"\0")
    except OSError as error:
        _log.warning(
            "The compilation cache in %s cannot be written (%s), so every start compiles anew. Set %s to a folder that "
            "you can write to.",
            *(
                folder,
                error.strerror,
                "PLNERF_CACHE" if cache_dir() in Path(folder).parents else "JAX_COMPILATION_CACHE_DIR",
            ),
        )
        _turn_off_cache()


def _turn_off_cache() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()


def usable_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def join_hosts(coordinator: str | None, num_processes: int | None, process_id: int | None) -> None:
    """Joins the other hosts, if the arguments or the environment (Slurm, Open MPI, a TPU pod) say there are any."""
    given = [value is not None for value in (coordinator, num_processes, process_id)]
    require(all(given) or not any(given), "Give --coordinator, --num_processes and --process_id together.")
    if num_processes is not None and process_id is not None:
        require(0 <= process_id < num_processes, f"--process_id must be from 0 to {num_processes - 1}.")
        found: Any = {
            "num_processes": num_processes,
            "process_id": process_id,
            "cluster_detection_method": "deactivate",
        }
    elif (found := clusters.detected()) is None:
        return
    # That service would swallow SIGTERM, for a question that we never ask of it.
    with contextlib.suppress(AttributeError):
        jax.config.update("jax_enable_preemption_service", False)
    gpus = clusters.own_gpus()
    try:
        jax.distributed.initialize(
            coordinator, **found, local_device_ids=gpus, heartbeat_timeout_seconds=HEARTBEAT_SECONDS
        )
    except (RuntimeError, ValueError, OSError) as error:
        raise UserError(f"Could not join the other hosts: {error}. Check --coordinator=HOST:PORT.") from error
    _stop_caching()
    tuning.agree_on_memory(lambda own: int(from_all_hosts(np.int32(own)).min()))


def take_accelerators(use: Use) -> None:
    """Before JAX starts, which would take three quarters of every GPU's memory. Only training should."""
    if use == "none":
        jax.config.update("jax_platforms", "cpu")
    elif use == "shared":
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def is_leader() -> bool:
    """Whether this is the one host that writes files."""
    return jax.process_index() == 0


def from_all_hosts(tree: Any) -> Any:
    """Each host's value, stacked along a new first axis."""
    if jax.process_count() == 1:
        return jax.tree.map(lambda x: np.asarray(x)[None], tree)
    return multihost_utils.process_allgather(jax.tree.map(np.asarray, tree))


def replicate(tree: Any) -> Any:
    """A copy on each local device, along a new first axis, as `pmap` takes it."""
    count = jax.local_device_count()
    return distribute(jax.tree.map(lambda x: np.broadcast_to(x, (count, *np.shape(x))), tree))


def distribute(tree: Any) -> Any:
    """Each entry along the first axis on its own local device."""
    return _identity()(tree)


def share(tree: Any) -> Any:
    """Like `replicate`, for NumPy arrays that never change. It runs no program, so any thread may call it.

    A CPU's devices all read an array from `shareable` where it lies.
    """
    local = jax.local_devices()
    sharding = jax.NamedSharding(jax.sharding.Mesh(local, (AXIS,)), jax.P(AXIS))
    return jax.device_put(jax.tree.map(lambda x: np.broadcast_to(x, (len(local), *np.shape(x))), tree), sharding)


def map_rows(program: Callable[..., Any], state: Any, rows: Any, each: int, progress: Callable[[float], None]) -> Any:
    """A `pmap` of `program(state, *rows)` over NumPy arrays of any length, with `each` rows on a device at a time."""
    count, shape, parts = len(rows[0]), (jax.local_device_count(), each), []
    for start in range(0, count, math.prod(shape)):
        progress(start / count)
        index = np.minimum(start + np.arange(math.prod(shape)), count - 1).reshape(shape)
        found = program(state, *(x[index] for x in rows))
        parts.append(jax.tree.map(lambda x: np.asarray(x).reshape(-1, *x.shape[2:]), found))
    return jax.tree.map(lambda *some: np.concatenate(some)[:count], *parts)


def shareable(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array of zeros that is aligned in memory as XLA's own are."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def unreplicate(tree: Any) -> Any:
    """The first device's copy, as NumPy arrays."""
    first = jax.device_get(jax.tree.map(lambda x: x.addressable_data(0), tree))  # It starts all the copies at once.
    return jax.tree.map(lambda copy, x: np.array(copy).reshape(x.shape[1:]), first, tree)


@functools.cache
def _identity() -> Any:
    return jax.pmap(lambda tree: tree, AXIS)
