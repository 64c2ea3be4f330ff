"""Timing in alternation, since a machine's own speed drifts."""

import resource
import statistics
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

from plnerf_jax.system import devices
from plnerf_jax.training.trainer import Trainer

_SIDE = 3072
MATMUL_FLOP = 2 * _SIDE**3


def matmul() -> Callable[[], object]:
    """A large float32 matrix product, with its rows shared among the devices: the yardstick."""
    a = devices.replicate(np.random.default_rng(0).random((_SIDE, _SIDE), np.float32))
    product = jax.pmap(lambda a: jax.numpy.dot(a[: _SIDE // jax.local_device_count()], a, precision="highest"))
    return lambda: product(a)


def alternate(
    tasks: dict[str, Callable[[], object]], rounds: int, clock: Callable[[], float] = time.perf_counter
) -> dict[str, np.ndarray]:
    """The seconds that each task took in each round, after one round that is not counted."""
    seconds: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds + 1):
        for name, task in tasks.items():
            start = clock()
            jax.block_until_ready(task())
            seconds[name].append(clock() - start)
    return {name: np.array(times[1:]) for name, times in seconds.items()}


def stepping(trainer: Trainer, count: int) -> Callable[[], None]:
    """A task that takes this many training steps."""

    def steps() -> None:
        end = trainer.step + count
        while trainer.step < end:
            trainer.advance(end)

    return steps


def matmul_gflops(rounds: int = 3) -> float:
    return MATMUL_FLOP / statistics.median(alternate({"matmul": matmul()}, rounds)["matmul"]) / 1e9


def peak_gigabytes() -> float:
    """This process's largest resident memory so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
