"""Running jobs on this machine, one for each device. A worker takes job after job, and so compiles less."""

import contextlib
import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import NamedTuple

import jax

from plnerf_jax.sweeps.jobs import Job, start_logging
from plnerf_jax.system.devices import MOST_CPU_DEVICES, usable_cores
from plnerf_jax.system.errors import require

_SPAWN = multiprocessing.get_context("spawn")  # JAX does not survive a fork.
_log = logging.getLogger(__name__)


class Resources(NamedTuple):
    """The part of the machine that one worker has."""

    cores: Sequence[int] = ()
    gpu: str | None = None


def share_resources(platform: str, count: int, parallel: int | None) -> list[Resources]:
    if platform == "gpu":
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        return [Resources(gpu=gpu) for gpu in (visible.split(",") if visible else map(str, range(count)))][:parallel]
    if platform == "cpu":
        cores = usable_cores()
        workers = min(parallel or MOST_CPU_DEVICES, len(cores))
        return [Resources(cores[i::workers]) for i in range(workers)]
    return [Resources()]  # A TPU's chips serve one process.


def run(jobs: Sequence[Job], parallel: int | None = None) -> None:
    platform, count = found_devices()
    waiting, finished = deque(jobs), 0
    workers = [
        _Worker(resources, waiting.popleft()) for resources in share_resources(platform, count, parallel)[: len(jobs)]
    ]
    _log.info("Running %d at a time on the %s. Logs are in %s", len(workers), platform.upper(), jobs[0].slot.log.parent)
    try:
        while workers:
            ready = wait([worker.pipe for worker in workers])
            worker = next(worker for worker in workers if worker.pipe in ready)
            healthy, finished = worker.collect(), finished + 1
            _announce(worker.job, f"{finished}/{len(jobs)}")
            if healthy and waiting:
                worker.give(waiting.popleft())
                continue
            workers.remove(worker)  # After a failure too, since its device may be in any state.
            worker.stop(idle=True)
            if waiting:
                workers.append(_Worker(worker.resources, waiting.popleft()))
    finally:
        for worker in workers:
            worker.stop()


def _announce(job: Job, count: str) -> None:
    outcome = job.slot.outcome()
    if outcome["status"] == "done":
        _log.info("%s %s: %.2f dB in %.0f s", count, job.slot.name, outcome["scores"]["psnr"], outcome["seconds"])
    else:
        _log.warning("%s %s failed: %s", count, job.slot.name, outcome["error"])


class _Worker:
    def __init__(self, resources: Resources, job: Job) -> None:
        self.resources = resources
        self.pipe, theirs = _SPAWN.Pipe()
        self._process = _SPAWN.Process(target=_serve, args=(resources, theirs))
        self._process.start()
        theirs.close()
        self.give(job)

    def give(self, job: Job) -> None:
        self.job = job
        with contextlib.suppress(OSError):  # If it has died, `collect` says so.
            self.pipe.send(job)

    def collect(self) -> bool:
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            self.job.slot.fail(
                f"Its process ended with status {self._process.exitcode}; -9 often means too little memory, so lower "
                f"--parallel. See {self.job.slot.log}, and run the sweep again to resume."
            )
            return False

    def stop(self, idle: bool = False) -> None:
        """An idle worker leaves when its pipe closes. A run that is training saves first."""
        self.pipe.close()
        self._process.join(30 if idle else 0)
        self._process.terminate()
        self._process.join()


def found_devices() -> tuple[str, int]:
    """Asked in another process, so that this one claims no GPU's memory."""
    line = [sys.executable, "-c", "import jax; print(jax.default_backend(), jax.local_device_count())"]
    modest = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    answer = subprocess.run(line, capture_output=True, text=True, env=modest)
    require(not answer.returncode, f"JAX does not start: {answer.stderr[-300:].strip()} Check its install.")
    platform, count = answer.stdout.split()[-2:]
    return platform, int(count)


def take(resources: Resources) -> None:
    """Confines a new process to its part of the machine, before JAX starts."""
    if resources.gpu is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = resources.gpu
    if resources.cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, resources.cores)
    jax.config.update("jax_num_cpu_devices", 1)


def _serve(resources: Resources, pipe: Connection) -> None:
    take(resources)
    start_logging()
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    with contextlib.suppress(KeyboardInterrupt, EOFError, BrokenPipeError):
        while True:
            job = pipe.recv()
            _print_to(job.slot.log)
            pipe.send(job.perform())


def _print_to(path: Path) -> None:
    try:
        path.parent.mkdir(exist_ok=True)
        with path.open("a") as log:
            for stream in (sys.stdout, sys.stderr):
                stream.flush()
                os.dup2(log.fileno(), stream.fileno())
    except OSError as error:
        _log.warning("Could not open %s (%s), so this run goes without it.", path, error.strerror)


def _stop_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
