"""The paper's Blender model, dense and with skip.gin, timed in turn with the authors' code.

python -m experiments.benchmarks.against_authors --run=RUN --authors=THEIR_CHECKOUT --python=PYTHON_WITH_TORCH

RUN is a NeRF of any smaller size. It is set inside a paper-sized one, which then has the scene's shape and the
paper's cost, so that nobody need train the paper's model to time it.
"""

import dataclasses
import sys
from collections.abc import Callable

import jax
import numpy as np

from experiments.benchmarks import timing, workers
from experiments.benchmarks.authors_worker import RAYS
from plnerf_jax import config, runs
from plnerf_jax.diagnostics.machine import vector_instructions
from plnerf_jax.evaluation import metrics
from plnerf_jax.fields.base import Params
from plnerf_jax.rendering.images import ImageRenderer
from plnerf_jax.rendering.model import Model
from plnerf_jax.scenes import images
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import cli, devices
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.step import State
from plnerf_jax.training.trainer import Snapshot, Trainer

STEPS = {"dense": 1, "skip": 4}
SIDES = {"dense": 32, "skip": 64}  # Of the picture that is rendered.


def widened(small: Params, shapes: Params) -> Params:
    """One network's parameters within larger ones that compute the same. Further layers pass their input on."""
    large = jax.tree.map(lambda x: np.zeros(x.shape, np.float32), shapes)

    def put(to: Params, layer: Params, first_row: int = 0, rows: slice = slice(None)) -> None:
        kernel = layer["kernel"][rows]
        to["kernel"][first_row : first_row + len(kernel), : kernel.shape[1]] = kernel
        to["bias"][: kernel.shape[1]] = layer["bias"]

    width, wide = len(small["bottleneck"]["bias"]), len(large["bottleneck"]["bias"])
    same = {"kernel": np.eye(width), "bias": np.zeros(width)}
    for name, layer in large["trunk"].items():
        put(layer, small["trunk"].get(name, same), 0 if name == "layer_0" else len(layer["kernel"]) - wide)
    for name in ("opacity", "bottleneck", "rgb"):
        put(large[name], small[name])
    put(large["view"], small["view"], 0, slice(width))
    put(large["view"], small["view"], wide, slice(width, None))
    return large


def ours(folder: str, way: str) -> dict[str, Callable[[], object]]:
    run = runs.Run.open(folder)
    settings = config.load(["blender_linear.gin", *["skip.gin"] * (way == "skip")], "Training.learning_rate = 1e-9")
    model = Model(settings.field.clone(activation=run.model.field.activation), settings.renderer, run.model.space)
    params = {name: widened(run.params[name], shapes) for name, shapes in model.trial()[0].items()}
    views = load_scene(run.config.data).views("train")
    update_grid, replicas = (
        jax.pmap(lambda p: model.occupancy_grid(p, axis=devices.AXIS), devices.AXIS),
        devices.replicate(params),
    )
    occupancy = devices.unreplicate(update_grid(replicas)) if way == "skip" else None
    training = dataclasses.replace(settings.training, batch_size=RAYS)
    trainer = Trainer(model, training, Pixels(views), Snapshot(State(params, None, occupancy), 10_001))
    renderer, shown = (
        ImageRenderer(model, params, occupancy),
        [view.reduced(view.size[0] / SIDES[way]) for view in views[::25]],
    )

    def render() -> None:
        pictures = [(renderer(view.camera).rgb, images.over(view.rgba(), 1.0)) for view in shown[: STEPS[way]]]
        print(f"{way}: {np.mean([metrics.psnr(*pair) for pair in pictures]):.1f} dB", file=sys.stderr)

    step = timing.stepping(trainer, STEPS[way])
    return {"step": step, "render": render, "update_grid": lambda: jax.block_until_ready(update_grid(replicas))}


def main() -> None:
    parser = cli.Parser("experiments.benchmarks.against_authors", __doc__)
    parser.add_argument("--run", required=True)
    parser.add_argument("--authors", help="a checkout of PL-NeRF")
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--serve", choices=STEPS, help="be the worker for this way")
    flags = parser.parse(None)
    if flags.serve:
        workers.serve(ours(flags.run, flags.serve))
        return
    if not flags.authors:
        parser.error("give --authors")
    line = [sys.executable, "-m", "experiments.benchmarks.against_authors", f"--run={flags.run}"]
    with (
        workers.started([flags.python, "-m", "experiments.benchmarks.authors_worker", flags.authors]) as authors,
        workers.started([*line, "--serve=dense"]) as dense,
        workers.started([*line, "--serve=skip"]) as skip,
    ):
        everyone = {"authors": authors, "dense": dense, "skip": skip}
        tasks = {f"{who} {task}": one.task(task) for task in ("step", "render") for who, one in everyone.items()}
        seconds = timing.alternate(tasks | {"update_grid": skip.task("update_grid")}, flags.rounds)
    print(f"{len(devices.usable_cores())} cores with {vector_instructions()}. Seconds for {RAYS} rays:")
    for who, worker in everyone.items():
        step = seconds[f"{who} step"] / STEPS.get(who, 1)
        step += (who == "skip") * seconds["update_grid"] / config.load("skip.gin").training.occupancy_every
        render = seconds[f"{who} render"] / STEPS.get(who, 1) * RAYS / SIDES.get(who, 32) ** 2
        gains = seconds["authors step"] / step, seconds["authors render"] / render
        said = [
            f"{np.median(t):.2f} s, {np.median(g):.1f}× ({g.min():.1f} to {g.max():.1f})"
            for t, g in zip((step, render), gains, strict=True)
        ]
        print(f"{who}: step {said[0]}; rendering {said[1]}; {worker.peak_gigabytes:.2f} GB")
    print(f"An occupancy update takes {np.median(seconds['update_grid']):.1f} s, and its share is in the step.")


if __name__ == "__main__":
    cli.run(main)
