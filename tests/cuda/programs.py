"""The programs that the presets run on a GPU."""

import dataclasses
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from plnerf_jax import config
from plnerf_jax.config.parsing import PACKAGED
from plnerf_jax.kernels.compaction import Capacity
from plnerf_jax.rendering import Model, images
from plnerf_jax.rendering.baked_density import BakedDensity
from plnerf_jax.rendering.strategies import Baked
from plnerf_jax.runs.baking import ray_ends, voxelising
from plnerf_jax.runs.photos import training_pixels
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.training import dispatch, trainer
from plnerf_jax.volume.rules import midpoint
from plnerf_jax.volume.sampling import precise

NOTEBOOK = Path(__file__).parents[2] / "experiments/plnerf.ipynb"
PAPER = sorted(path.name for rule in ("constant", "linear") for path in PACKAGED.glob(f"*_{rule}.gin"))
SKIPPING, CAPTURE = "blender_linear.gin skip.gin", "instant_capture.gin"
PROPOSING = "blender_linear.gin proposal.gin", "mipnerf_linear.gin proposal.gin", "mipnerf360.gin"
_MIXABLE = "blender_constant.gin", "blender_linear.gin", "mipnerf_linear.gin", "diver_linear.gin", SKIPPING, *PROPOSING
MIXED = [f"{preset} mixed_precision.gin" for preset in _MIXABLE]
BAKED = "instant.gin", CAPTURE, "blender_linear.gin"
# The cells across and the rays that they are sized for: two minutes on an object, and half an hour on a capture, at 2
# million rays a second.
_SIZED_FOR = {"instant.gin": (900, 2.4e8), CAPTURE: (4000, 3.6e9)}
# A run starts with room for every sample. This is a later capacity, with room for a quarter in each compaction.
CUT = Capacity((0.25,) * 8)


class Program(NamedTuple):
    preset: str
    name: str
    lower: Callable[[], jax.stages.Lowered]
    steps: int = 1  # In one call.
    estimate: float | None = None  # The bytes that its block size was chosen by.
    loops: int = 0  # How many loops of unknown length it may have.


def presets():
    others = [*_SIZED_FOR, SKIPPING, "mipnerf_linear.gin skip.gin", *PROPOSING]
    variants = [f"blender_linear.gin {name}" for name in ("authors.gin", "fixed_step.gin", "Model.dtype='bfloat16'")]
    return [*PAPER, *MIXED, *others, *variants, *_notebook()]


def _notebook():
    """Each configuration that the notebook trains, found by running its cells with a `train` that only takes notes."""
    cells = ["".join(cell["source"]) for cell in json.loads(NOTEBOOK.read_text())["cells"]]
    calls = []
    names = {"train": lambda *bindings: calls.append([binding.replace(" ", "") for binding in bindings])}
    exec(next(cell for cell in cells if cell.startswith("SOURCE")), names)
    exec("\n".join(line for cell in cells for line in cell.splitlines() if " = train(" in line), names)
    assert calls
    return [" ".join([*names["CONFIGS"], *bindings]) for bindings in calls]


@functools.cache
def _loaded(preset, scene_dir):
    files, bindings = ([word for word in preset.split() if ("=" in word) == binds] for binds in (False, True))
    bindings += ["Data.kind = 'unbounded'"] * ("capture" in preset or "360" in preset)
    settings = config.load(files, [f"Data.dir = {str(scene_dir)!r}", *bindings])
    if preset in _SIZED_FOR:
        settings = settings.with_values(settings.sized_for(*_SIZED_FOR[preset]) | {"Training.batch_size": 2**14})
    scene = load_scene(settings.data)
    space = dataclasses.replace(scene.space, kind="forward", isolated=False) if "llff" in preset else scene.space
    return settings, space, scene.views("train")


def programs_of(preset, scene_dir):
    """For as many devices as JAX has. Call it, and lower what it yields, within `compiling_for`."""
    for cached in (dispatch.compiled_loop, trainer.compiled_grid_update, images.compiled_pixels):
        cached.cache_clear()
    settings, space, views = _loaded(preset, scene_dir)
    training, pixels, local = settings.training, training_pixels(settings, views), jax.device_count()
    first, last = Model(settings.field, settings.renderer, space), len(settings.field.stage_starts())

    def on_each(tree):
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((local, *np.shape(x)), x.dtype), tree)

    def step(name, model, capacity):
        lower = functools.partial(trainer.lowered_steps, model, training, pixels, capacity)
        estimate = model.footprint.total(min(model.training_block_size, training.batch_size // local))
        return Program(preset, name, lower, dispatch.dispatch_length(model, training), estimate)

    def rendering(name, model, state, capacity):
        pixel, size = np.zeros(model.rays_within(capacity, training=False), np.int32), np.int32(0)
        shapes = on_each(((state.params, state.occupancy), space.camera_table([views[0].camera]), pixel, size, size))
        return Program(preset, name, lambda: images.compiled_pixels(model, capacity).lower(*shapes))

    if training.constant_steps:
        yield step(
            "warm-up", dataclasses.replace(first, renderer=first.strategy.warming_up(first.renderer)), Capacity()
        )
    for stage in range(last + 1):
        model, label = first.at_stage(stage), f", stage {stage + 1}" if last else ""
        state = trainer.initial_state.eval_shape(model, training, pixels.photos)
        compacts = model.masked or model.renderer.march
        yield step(f"step{label}", model, Capacity())
        if compacts:
            yield step(f"step{label}, cut", model, CUT)
        if model.renderer.skip:
            update = functools.partial(trainer.compiled_grid_update(model).lower, on_each(state.params))
            yield Program(preset, f"occupancy{label}", update)
        if local == 1:  # More devices each render with the same program.
            yield rendering(f"rendering{label}", model, state, Capacity())
            if compacts:
                yield rendering(f"rendering{label}, cut", model, state, CUT)
    if preset in BAKED and local == 1:
        yield from _baking(preset, model, state, training, pixels, on_each, rendering)


def _baking(preset, model, state, training, pixels, on_each, rendering):
    """Rays march for as long as any is left, so unlike the others these programs wait for the host."""
    for cached in (ray_ends.compiled_ends, voxelising.compiled_raw):
        cached.cache_clear()
    rays, blocks = np.zeros(2**16, np.int32), np.zeros(2**13, np.float32)
    cameras, pairs = pixels.overview(model.space, 0).cameras, np.zeros((len(rays), 2), np.float32)
    shapes = on_each(((state.params, state.occupancy, cameras), rays, pairs, rays))
    yield Program(preset, "baking, ends", functools.partial(ray_ends.compiled_ends(model).lower, *shapes), loops=1)
    shapes = on_each(((state.params["fine"], state.occupancy, blocks[0]), np.stack([blocks] * 3, 1), blocks))
    yield Program(preset, "baking, density", functools.partial(voxelising.compiled_raw(model).lower, *shapes))

    strategy = Baked(trained_with=model.strategy)
    baked = model.with_renderer(strategy=strategy, quadrature=midpoint, sampler=precise)
    grid, faces = np.broadcast_to(np.int32(0), (128,) * 3), np.broadcast_to(np.int32(0), (2**19, 4, 4, 5))
    voxels = BakedDensity(grid, faces, blocks[:2], model.space.field_box)
    yield rendering("baking, rendering", baked, state._replace(occupancy=voxels), Capacity())._replace(loops=3)
    fit = dataclasses.replace(training, batch_size=4096, planarity_weight=0.0, points_weight=0.0, init_from="a run")
    lower = functools.partial(trainer.lowered_steps, baked, fit, pixels, Capacity())
    yield Program(preset, "baking, fitting", lower, dispatch.dispatch_length(baked, fit), loops=1)
