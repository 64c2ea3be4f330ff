"""Devices, hosts and the compilation cache."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jax.experimental import multihost_utils

from plnerf_jax.system import clusters
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import local_path

AXIS = "devices"  # Every `pmap` whose output feeds another must share this name, or that one is traced again.
HEARTBEAT_SECONDS = 30
MOST_CPU_DEVICES = 8

Use = Literal["whole", "shared", "none"]


def cache_dir() -> Path:
    """Where the built-in scene, prepared data sets and compiled programs are kept."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "plnerf_jax"
    return local_path(os.environ.get("PLNERF_CACHE") or default, "PLNERF_CACHE")


def prepare(batch_size: int = MOST_CPU_DEVICES) -> None:
    """Turns on the compilation cache, and makes a device of each CPU core if JAX has not yet started.

    XLA runs gathers, scatters and small matrix products on one thread, so a device for each core is faster
    than one device for all. The user's own JAX settings for either are left alone.
    """
    # Only the first host writes the cache, and on CPUs a cached program can deadlock with a newly compiled one.
    cpu_hosts = jax.distributed.is_initialized() and on_cpu()
    if jax.config.values["jax_compilation_cache_dir"] is None and not cpu_hosts:
        jax.config.update("jax_compilation_cache_dir", str(cache_dir() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    count = max(n for n in range(1, min(len(usable_cores()), MOST_CPU_DEVICES) + 1) if batch_size % n == 0)
    if not jax.distributed.is_initialized():
        with contextlib.suppress(RuntimeError):  # JAX is already running, as in a notebook.
            jax.config.update("jax_num_cpu_devices", count)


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


def on_many_hosts() -> bool:
    return clusters.detected() is not None


def take_accelerators(use: Use) -> None:
    """Before JAX starts, which would take three quarters of every GPU's memory. Only training should."""
    if use == "none":
        jax.config.update("jax_platforms", "cpu")
    elif use == "shared":
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def is_leader() -> bool:
    """Whether this is the one host that writes files."""
    return jax.process_index() == 0


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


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


def unreplicate(tree: Any) -> Any:
    """The first device's copy, as NumPy arrays."""
    return jax.tree.map(lambda x: np.array(x.addressable_data(0)).reshape(x.shape[1:]), tree)


@functools.cache
def _identity() -> Any:
    return jax.pmap(lambda tree: tree, AXIS)
