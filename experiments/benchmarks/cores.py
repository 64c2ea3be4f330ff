"""A finished run's last steps, on two cores against one, and the most that this machine allows.

python -m experiments.benchmarks.cores --run=RUN
"""

import dataclasses
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from experiments.benchmarks import timing, workers
from plnerf_jax import config
from plnerf_jax.diagnostics.machine import vector_instructions
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs.folder import Record
from plnerf_jax.runs.run import restore
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import cli, devices
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.trainer import Trainer

STEPS = 64  # A whole number of the periods of the work that not every step does.


def serve(folder: Path) -> None:
    settings, record = config.load(folder / "config.gin"), Record.read(folder)
    devices.prepare(settings.training.batch_size)
    pixels = Pixels(load_scene(settings.data).views("train"), with_points=settings.training.points_weight > 0)
    training = dataclasses.replace(settings.training, steps=settings.training.steps + 1000)
    trainer = Trainer(
        Model(settings.field, settings.renderer, record.space), training, pixels, restore(folder, settings, record)
    )
    workers.serve({"steps": timing.stepping(trainer, STEPS)})


def main() -> None:
    parser = cli.Parser("experiments.benchmarks.cores", __doc__)
    parser.add_argument("--run", type=Path, required=True)
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--serve", action="store_true", help="be a worker")
    flags = parser.parse(None)
    if flags.serve:
        serve(flags.run)
        return
    line, (a, b, *_) = (
        [sys.executable, "-m", "experiments.benchmarks.cores", f"--run={flags.run}", "--serve"],
        devices.usable_cores(),
    )
    with (
        workers.started(["taskset", "-c", a, *line]) as one,
        workers.started(["taskset", "-c", b, *line]) as other,
        workers.started(["taskset", "-c", f"{a},{b}", *line]) as two,
        ThreadPoolExecutor() as pool,
    ):
        tasks = {"one": one.task("steps"), "two": two.task("steps")}
        tasks["apart"] = lambda: list(pool.map(lambda worker: worker.task("steps")(), (one, other)))
        seconds = timing.alternate(tasks, flags.rounds)
    gains, pace = seconds["one"] / seconds["two"], 1e3 * np.median(seconds["two"]) / STEPS
    print(f"{vector_instructions()}: {pace:.0f} ms a step on two cores, {np.median(gains):.2f}× one ({gains.round(2)})")
    print(f"Two separate runs, one on each core, do {np.median(2 * seconds['one'] / seconds['apart']):.2f}× the work.")


if __name__ == "__main__":
    cli.run(main)
