"""The host's time for each training step, with the devices' work made trivial.

python -m experiments.benchmarks.host_time [--gin_configs=fast.gin] [--data_dir=SCENE]
"""

import tempfile
import time
from collections.abc import Sequence
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

from plnerf_jax import config, runs
from plnerf_jax.system import cli, devices
from plnerf_jax.training import step, trainer

QUIET = ["Training.checkpoint_every = 10000000", "Training.preview_every = 0", "Training.collapse_patience = 0"]


def trivial(model: Any) -> Any:
    """It is sent all that a real step is, and leaves the state alone."""

    def steps(state: Any, _: Any, batches: Any, *__: Any) -> Any:
        each = sum(leaf.reshape(len(leaf), -1)[:, 0].astype(float) for leaf in jax.tree.leaves(batches))
        ones = jnp.ones((len(each), model.num_passes))
        return state, step.Stats(each, each + 1, ones, jnp.ones((len(each), len(model.networks)), bool), {"a": each})

    return jax.pmap(steps, devices.AXIS, donate_argnums=0)


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("experiments.benchmarks.host_time", __doc__)
    parser.add_gin_flags()
    parser.add_argument("--steps", type=int, default=3000)
    flags = parser.parse(argv)
    settings = config.load(flags.gin_configs or "blender_linear.gin", [*QUIET, *cli.bindings(flags)])
    programs, times = {}, []
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(trainer, "compiled_steps", lambda model, *_: programs.setdefault(model, trivial(model))),
        mock.patch.object(trainer.Trainer, "_keep_up"),  # Occupancy updates and new stages are the devices' work too.
        mock.patch.object(trainer.Trainer, "advance", autospec=True, side_effect=trainer.Trainer.advance) as waits,
    ):
        runs.train(settings, folder, lambda at: times.append((at.step, time.perf_counter(), waits.call_count)))
    steps, seconds, waited = (b - a for a, b in zip(times[len(times) // 3], times[-2], strict=True))
    print(f"{1e3 * seconds / steps:.2f} ms for each step, and a wait for the devices every {steps / waited:.0f} steps.")


if __name__ == "__main__":
    cli.run(main)
