"""A converted NeRF's rendering and fine-tuning in several ways, timed in turn with the PL-NeRF authors' code.

python -m experiments.benchmarks.against_authors --run=RUN --authors=THEIR_CHECKOUT --python=PYTHON_WITH_TORCH

RUN is a trained network of the paper's size. Their code is given its rule and its numbers of samples. With --scores,
each way is scored instead, at every tenth row and column of the test views.
"""

import contextlib
import dataclasses
import sys
from collections.abc import Callable

import jax
import numpy as np

from experiments.benchmarks import timing, workers
from experiments.benchmarks.authors_worker import RAYS
from plnerf_jax import config, runs
from plnerf_jax.config.stored import reloaded
from plnerf_jax.diagnostics.machine import vector_instructions
from plnerf_jax.evaluation import metrics
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import cli, devices
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.state import State
from plnerf_jax.training.trainer import Snapshot, Trainer, compiled_grid_update
from plnerf_jax.volume.compositing import over

WAYS = {
    "dense": [],
    "skip": ["include 'skip.gin'", "Renderer.strategy = @hierarchical"],
    "fixed_step": ["include 'fixed_step.gin'"],
    "baked": [],  # It only renders.
}
# What is timed at once: this many steps, and this many views of so many pixels across.
STEPS = {"dense": 1, "skip": 2, "fixed_step": 4}
VIEWS = {"dense": 1, "skip": 4, "fixed_step": 5, "baked": 2}
SIDES = {"dense": 32, "skip": 64, "fixed_step": 128, "baked": 400}


def opened(folder: str, way: str) -> runs.Run:
    run = runs.Run.open(folder)
    if way == "baked":
        return run.baked()
    settings = reloaded(run.config.to_gin(), *WAYS[way])
    model = dataclasses.replace(run.model, renderer=settings.renderer)
    params, update = {name: run.params[name] for name in model.networks}, compiled_grid_update(model)
    occupancy = devices.unreplicate(update(devices.replicate(params))) if model.renderer.skip else None
    return dataclasses.replace(run, config=settings, model=model, params=params, occupancy=occupancy)


def tasks_of(run: runs.Run, way: str) -> dict[str, Callable[[], object]]:
    scene = load_scene(run.config.data)
    views, params = scene.views("test"), devices.replicate(run.params)
    cameras = [views[i * len(views) // VIEWS[way]].camera.resized(SIDES[way], SIDES[way]) for i in range(VIEWS[way])]
    tasks = {"render": lambda: [run.render(camera) for camera in cameras]}
    if way not in STEPS:
        return tasks
    # So low a rate that every round times the same field. The occupancy update is timed apart.
    training = dataclasses.replace(run.config.training, batch_size=RAYS, learning_rate=1e-9, one_view=False)
    training = dataclasses.replace(training, occupancy_every=10**9)
    start = Snapshot(State(run.params, None, run.occupancy), 10_001)
    trainer = Trainer(run.model, training, Pixels(scene.views("train")), start)
    return tasks | {
        "step": timing.stepping(trainer, STEPS[way]),
        "update": lambda: jax.block_until_ready(compiled_grid_update(run.model)(params)),
    }


def score(run: runs.Run, every: int = 10) -> float:
    """The mean PSNR of the test views, at the pixels whose row and column are multiples of `every`."""

    def thinned(camera: Camera) -> Camera:
        sides = {side: -(-getattr(camera, side) // every) for side in ("width", "height")}
        centre = {name: (getattr(camera, name) - 0.5) / every + 0.5 for name in ("cx", "cy")}
        return dataclasses.replace(camera, fx=camera.fx / every, fy=camera.fy / every, **sides, **centre)

    views, background = load_scene(run.config.data).views("test"), run.model.space.background
    photos = (over(view.rgba(), background)[::every, ::every] for view in views)
    return float(np.mean([metrics.psnr(run.render(thinned(view.camera)).rgb, next(photos)) for view in views]))


def main() -> None:
    parser = cli.Parser("experiments.benchmarks.against_authors", __doc__)
    parser.add_argument("--run", required=True)
    parser.add_argument("--authors", help="a checkout of PL-NeRF")
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scores", action="store_true")
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--serve", choices=WAYS, help="be the worker for this way")
    flags = parser.parse(None)
    if flags.serve:
        workers.serve(tasks_of(opened(flags.run, flags.serve), flags.serve))
    elif flags.scores:
        for way in flags.ways:
            print(f"{way}: {score(opened(flags.run, way)):.2f} dB", flush=True)
    elif flags.authors:
        compare(
            flags.run,
            [flags.python, "-m", "experiments.benchmarks.authors_worker", flags.authors],
            flags.ways,
            flags.rounds,
        )
    else:
        parser.error("give --authors")


def compare(folder: str, theirs: list[str], ways: list[str], rounds: int) -> None:
    renderer = runs.Run.open(folder).config.renderer
    setting = [renderer.quadrature.__name__, renderer.num_coarse, renderer.num_fine]
    ours = [sys.executable, "-m", "experiments.benchmarks.against_authors", f"--run={folder}"]
    lines = {"authors": [*theirs, *setting]} | {way: [*ours, f"--serve={way}"] for way in ways}
    with contextlib.ExitStack() as stack:
        everyone = {who: stack.enter_context(workers.started(line)) for who, line in lines.items()}
        stepping = [who for who in everyone if who != "baked" and ways != ["baked"]]
        tasks = {f"{who} step": everyone[who].task("step") for who in stepping}
        tasks |= {f"{who} render": one.task("render") for who, one in everyone.items()}
        tasks |= {f"{way} update": everyone[way].task("update") for way in ways if WAYS[way]}
        seconds = timing.alternate(tasks, rounds)
    print(f"{len(devices.usable_cores())} cores with {vector_instructions()}. Seconds for {RAYS} rays:")
    for who, worker in everyone.items():
        update = seconds.get(f"{who} update", 0)
        times = {"render": seconds[f"{who} render"] / VIEWS.get(who, 1) * RAYS / SIDES.get(who, 32) ** 2}
        if who in stepping:
            every = config.load([], WAYS.get(who, [])).training.occupancy_every
            times["step"] = seconds[f"{who} step"] / STEPS.get(who, 1) + update / every
        gains = {task: seconds[f"authors {task}"] / times[task] for task in times}
        said = "; ".join(
            f"{task} {np.median(times[task]):.3g} s, {np.median(g):.1f}× ({g.min():.1f} to {g.max():.1f})"
            for task, g in gains.items()
        )
        grid = f"; the step has its share of a {np.median(update):.1f} s occupancy update" if WAYS.get(who) else ""
        print(f"{who}: {said}; {worker.peak_gigabytes:.2f} GB{grid}")


if __name__ == "__main__":
    cli.run(main)
