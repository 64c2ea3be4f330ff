"""How many rays a second a preset trains on."""

import dataclasses
import time
from pathlib import Path

import jax
import numpy as np

from plnerf_jax import config
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs.memory import explaining_memory
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import devices
from plnerf_jax.system.errors import require
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.trainer import Trainer

# One for each model. The LLFF, DTU and depth presets train the first one's networks.
USUAL = ("blender_linear.gin", "mipnerf_linear.gin", "diver_linear.gin", "fast.gin", "capture.gin")

_SECONDS = 0.5


def timed(preset: str, scene: Path) -> str:
    """The pace of the first stage, after compiling it."""
    settings = config.load(preset, [f"Data.dir = {str(scene)!r}", "Training.constant_steps = 0"])
    loaded, count = load_scene(settings.data), jax.local_device_count()
    model = Model(settings.field, settings.renderer, loaded.space)
    # A CPU takes a network's rays a few at a time anyway, so a small batch is as fast for each ray.
    slow = devices.on_cpu() and not model.strategy.cheap_queries(model.field, model.renderer)
    size = count * (32 if slow else max(1, settings.training.batch_size // count))
    training = dataclasses.replace(settings.training, batch_size=size)
    with explaining_memory(settings, training=True):
        trainer = Trainer(model, training, Pixels(loaded.views("train"), with_depth=training.depth_weight > 0))
        require(np.all(trainer.advance(1).finite), f"{preset}'s first step is not finite. Send this report with a bug.")
    start, first = time.perf_counter(), trainer.step
    while (seconds := time.perf_counter() - start) < _SECONDS and trainer.step < training.steps:
        trainer.advance(trainer.step + (4 if devices.on_cpu() else 64))
    return f"{size * (trainer.step - first) / seconds:,.0f} rays/s at the start of training"
