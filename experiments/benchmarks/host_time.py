"""The host's time for each training step, with the devices' work made trivial.

python -m experiments.benchmarks.host_time [--gin_configs=instant.gin] [--data_dir=SCENE]

With PLNERF_CARD=H100 in the environment, the host treats the devices as it would that card.
"""

import tempfile
import time
from collections.abc import Sequence
from typing import Any
from unittest import mock

import jax.numpy as jnp

from plnerf_jax import config, runs
from plnerf_jax.system import cli
from plnerf_jax.training import Stats, dispatch, objective, trainer

QUIET = ["Training.checkpoint_every = 10000000", "Training.preview_every = 0", "Training.collapse_patience = 0"]


def trivial(state: Any, batch: Any, model: Any, *_: Any) -> Any:
    """It leaves the state alone, and reports as much as a real step does."""
    each, networks = 1.0 + batch.shared.progress, len(model.networks)
    return state, Stats(each, each, jnp.ones(networks), jnp.ones(networks, bool), dict.fromkeys("abcd", each))


def same(first: Any, *_: Any) -> Any:
    return first


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("experiments.benchmarks.host_time", __doc__)
    parser.add_gin_flags()
    parser.add_argument("--steps", type=int, default=3000)
    flags = parser.parse(argv)
    settings = config.load(flags.gin_configs or "blender_linear.gin", [*QUIET, *cli.bindings(flags)])
    times = []
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.multiple(dispatch, train_step=trivial, _recorded=same, _updating_the_map=same),
        mock.patch.object(
            trainer.Trainer, "_prepare_step"
        ),  # Occupancy updates and new stages are the devices' work too.
        mock.patch.object(objective, "regulariser_values", lambda inputs: {"all": inputs.progress}),
    ):
        runs.train(settings, folder, lambda at: times.append((at.step, time.thread_time(), time.perf_counter())))
    steps, worked, seconds = (b - a for a, b in zip(times[len(times) // 3], times[-2], strict=True))
    print(f"Python works {1e3 * worked / steps:.2f} ms for each step, which takes {1e3 * seconds / steps:.2f} ms.")


if __name__ == "__main__":
    cli.run(main)
