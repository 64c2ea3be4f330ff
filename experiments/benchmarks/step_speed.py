"""Times a preset's training step and its rendering against a large float32 matrix product.

python -m experiments.benchmarks.step_speed --gin_configs=blender_linear.gin
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from experiments.benchmarks import timing
from plnerf_jax import config
from plnerf_jax.diagnostics.machine import vector_instructions
from plnerf_jax.rendering import Model
from plnerf_jax.rendering.images import ImageRenderer
from plnerf_jax.rendering.strategies import voxels
from plnerf_jax.runs import sizing
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import cli, devices
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.trainer import Snapshot, Trainer, initial_state

RENDERED_RAYS = 32 * 32


def workloads(
    settings: config.Config, stage: int = 0, steps: int = 1, render: bool = True
) -> tuple[dict[str, Callable[[], object]], float]:
    """Some training steps and one render of `RENDERED_RAYS` rays, and the step's nominal FLOP."""
    scene = load_scene(settings.data)
    settings = sizing.for_steps(settings, scene.space, scene.views("train"))
    training = dataclasses.replace(settings.training, constant_steps=0, crop_steps=0)
    model = Model(settings.field, settings.renderer, scene.space).at_stage(stage)
    pixels, state = Pixels(scene.views("train")), initial_state(model, training)._replace(optimiser=None)
    trainer = Trainer(model, training, pixels, Snapshot(state, stage=stage))
    tasks: dict[str, Callable[[], object]] = {"step": timing.stepping(trainer, steps)}
    if render:
        camera = scene.views("train")[0].camera.resized(32, 32)
        tasks["render"] = functools.partial(ImageRenderer(model, state.params, state.occupancy), camera)

    # Nominal: 2 FLOP for each weight and query, and twice that again for the gradients.
    weights = {
        name: sum(leaf.size for path, leaf in jax.tree.leaves_with_path(part) if path and path[-1].key == "kernel")
        for name, part in state.params["fine"].items()
    }
    queries, vertices = training.batch_size * model.queries_per_ray, 0
    if model.counts_voxels:  # Count the voxels that a batch does cross, and the vertices generated for them.
        batch, lattice = pixels.draw(0, training), model.occupancy_lattice
        rays = scene.space.rays(scene.space.camera_table([v.camera for v in pixels.views]), *batch[:3])
        edges = np.asarray(voxels.crossings(rays, lattice))
        crossed = np.diff(edges) > voxels.SLIVER * lattice.spacing
        cells = np.stack(lattice.locate(scene.space.points(rays, (edges[:, 1:] + edges[:, :-1]) / 2))[0], -1)[crossed]
        corners = cells[:, None] + np.indices((2, 2, 2)).reshape(3, -1).T
        queries, vertices = crossed.sum(), len(np.unique(np.ravel_multi_index(corners.T, lattice.vertices)))
    generated = weights.pop("generator", 0) * vertices
    return tasks, 6.0 * (sum(weights.values()) * int(queries) + generated)


def main() -> None:
    parser = cli.Parser("experiments.benchmarks.step_speed", __doc__)
    parser.add_gin_flags()
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--stage", type=int, default=0, help="for fields that train in stages")
    parser.add_argument("--no_render", action="store_true")
    parser.add_argument("--at_once", type=int, default=1, help="steps in a round; more suit a quick step")
    flags = parser.parse(None)
    settings = config.load(flags.gin_configs or "blender_linear.gin", cli.bindings(flags))
    devices.prepare(settings.training.batch_size)
    tasks, flop = workloads(settings, flags.stage, flags.at_once, not flags.no_render)
    seconds = timing.alternate(tasks | {"matmul": timing.matmul()}, flags.rounds)
    seconds["step"] /= flags.at_once
    rate, step = timing.MATMUL_FLOP / seconds["matmul"], np.median(seconds["step"])
    print(f"Matrix product: {np.median(rate) / 1e9:.0f} GFLOP/s, with {vector_instructions()}")
    print(
        f"Training step: {step:.2f} s, {settings.training.batch_size / step:.0f} rays/s, {flop / 1e9:.0f} GFLOP nominal"
    )
    print(f"  {np.median(flop / seconds['step'] / rate):.2f} of the matrix product's rate")
    if "render" in seconds:
        print(f"Rendering: {RENDERED_RAYS / np.median(seconds['render']):.0f} rays/s")
    print(f"Peak memory: {timing.peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    cli.run(main)
