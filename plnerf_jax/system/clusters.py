"""Which cluster this process was started by, and which of its node's GPUs are its own."""

import os
import re
from pathlib import Path
from typing import Any

from jax._src import clusters  # JAX can tell whether a TPU has other hosts, but has no public way to ask.

from plnerf_jax.system.errors import UserError, require


def detected() -> dict[str, Any] | None:
    """The arguments for `jax.distributed.initialize`, or None on a single host."""
    if _number("OMPI_COMM_WORLD_SIZE") > 1:  # First, since its ranks inherit the Slurm step that started its daemons.
        return {"cluster_detection_method": "ompi"}
    # The step's count, not the job's: a script run once inside a larger allocation is a single host.
    if (tasks := _number("SLURM_STEP_NUM_TASKS")) > 1:
        return {"cluster_detection_method": "slurm", "num_processes": tasks}
    listed = "," in os.environ.get("TPU_WORKER_HOSTNAMES", "") + os.environ.get("TPU_PROCESS_ADDRESSES", "")
    return {} if listed or _number("MEGASCALE_NUM_SLICES") > 1 or _in_compute_engine_pod() else None


def own_gpus() -> list[int] | None:
    """Indices among the visible GPUs. An empty list takes them all, and None leaves it to `JAX_LOCAL_DEVICE_IDS`.

    JAX's own choice is the one GPU of the task's local id, however many tasks the node has.
    """
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    tasks, mine = _number("OMPI_COMM_WORLD_LOCAL_SIZE"), _number("OMPI_COMM_WORLD_LOCAL_RANK")
    if not tasks and (counts := os.environ.get("SLURM_STEP_TASKS_PER_NODE")):  # Such as "4(x2),1".
        nodes = [int(n) for n, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", counts) for _ in range(int(repeats or 1))]
        tasks, mine = nodes[_number("SLURM_NODEID")], _number("SLURM_LOCALID")
    visible = _visible_gpus()
    bound = "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", "")
    if tasks <= 1 or visible <= 1 or bound or visible < _number("SLURM_GPUS_ON_NODE"):
        return []
    require(
        visible % tasks == 0,
        f"{tasks} tasks cannot share this node's {visible} GPUs equally. Start one task for each node or each GPU.",
    )
    return list(range(mine * visible // tasks, (mine + 1) * visible // tasks))


def _visible_gpus() -> int:
    for name in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"):
        if name in os.environ:
            return len([gpu for gpu in os.environ[name].split(",") if gpu.strip()])
    return len(list(Path("/dev").glob("nvidia[0-9]*")))


def _in_compute_engine_pod() -> bool:
    """Only on a machine with TPU chips does this ask anything, and then of its own metadata service."""
    try:
        return clusters.GceTpuCluster.is_env_present() and clusters.GceTpuCluster.get_process_count() > 1
    except (OSError, ImportError, ValueError) as error:
        raise UserError(
            f"Cannot tell whether this TPU has other hosts ({error}). Set TPU_SKIP_MDS_QUERY=1 if it has none, or "
            "give --coordinator, --num_processes and --process_id."
        ) from error


def _number(name: str) -> int:
    return int(value) if (value := os.environ.get(name, "")).isdecimal() else 0
