"""Takes a step of each model at its preset's own size, compiled as users compile.

`make test-jaxes` runs it under each minor version of JAX. A crash of the compiler follows the name of its model.
"""

import faulthandler
import os
import tempfile
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np

from plnerf_jax import config
from plnerf_jax.rendering import Model
from plnerf_jax.rendering.images import ImageRenderer
from plnerf_jax.runs import sizing
from plnerf_jax.runs.photos import training_pixels
from plnerf_jax.scenes import builtin
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.training.trainer import Snapshot, Trainer, initial_state

# The presets, the stage, and the card whose programs are run in place of the CPU's.
MODELS = [
    ("blender_linear.gin", 0, ""),
    ("blender_constant.gin mixed_precision.gin", 0, "H100"),
    ("mipnerf_linear.gin skip.gin", 0, ""),
    ("blender_linear.gin proposal.gin", 0, ""),
    ("mipnerf360.gin Data.kind='unbounded'", 0, ""),
    ("diver_linear.gin", 1, ""),
    ("instant_capture.gin Data.kind='unbounded'", 0, ""),
    ("instant.gin", 0, ""),
]
_ONE_STEP = "Training.batch_size=32", "Training.constant_steps=0", "Training.steps_per_dispatch=1"


def step(preset, stage, scene_dir):
    """The step's loss. A paper's NeRF then renders a few pixels too."""
    files, bindings = ([word for word in preset.split() if ("=" in word) == binds] for binds in (False, True))
    settings = config.load(files, [f"Data.dir = {str(scene_dir)!r}", *_ONE_STEP, *bindings])
    scene = load_scene(settings.data)
    settings = sizing.for_steps(settings, scene.space, views := scene.views("train"))
    model = Model(settings.field, settings.renderer, scene.space).at_stage(stage)
    pixels = training_pixels(settings, views)
    before = initial_state(model, settings.training, pixels.photos)._replace(optimiser=None)
    trainer = Trainer(model, settings.training, pixels, Snapshot(before, stage=stage))
    stats = trainer.advance(1)
    after = trainer.snapshot(with_optimiser=False).state
    assert stats.finite.all() and stats.loss[0] > 0, "The loss or its gradient is not finite."
    assert not jax.tree.all(jax.tree.map(np.array_equal, before.params, after.params)), "The step changed nothing."
    if preset.startswith("blender"):
        image = ImageRenderer(model.with_renderer(block_size=8), after.params, after.occupancy)
        assert np.isfinite(image(views[0].camera.resized(4, 4)).rgb).all(), "The picture is not finite."
    return stats.loss[0]


def main():
    faulthandler.enable()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)  # With one, XLA does not partition the program.
    jax.config.update("jax_disable_most_optimizations", False)
    jax.config.update("jax_enable_compilation_cache", False)
    with tempfile.TemporaryDirectory() as scratch:
        builtin.write_scene(scene_dir := Path(scratch, "scene"), size=16, views=(("train", 8),))
        for preset, stage, card in MODELS:
            print(f"JAX {jax.__version__}, {preset}: ", end="", flush=True)
            started = time.process_time()
            with mock.patch.dict(os.environ, PLNERF_CARD=card):
                loss = step(preset, stage, scene_dir)
            print(f"loss {loss:.4f}, in {time.process_time() - started:.0f} s of processor time", flush=True)


if __name__ == "__main__":
    main()
