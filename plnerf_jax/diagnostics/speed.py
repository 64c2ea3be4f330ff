"""How many rays a second a preset trains on, and on a GPU how that compares with what the card could do."""

import dataclasses
import time
from pathlib import Path

import jax
import numpy as np

from plnerf_jax import config
from plnerf_jax.diagnostics.costs import costs
from plnerf_jax.kernels.budgets import Budget
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs.memory import explaining_memory
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import devices
from plnerf_jax.system.cards import card_of
from plnerf_jax.system.errors import require
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.dispatch import dispatch_length
from plnerf_jax.training.fitting import check_fits
from plnerf_jax.training.settings import Training
from plnerf_jax.training.trainer import Trainer, lowered_steps

# One for each model. The LLFF, DTU and depth presets train the first one's networks.
USUAL = ("blender_linear.gin", "mipnerf_linear.gin", "diver_linear.gin", "fast.gin", "capture.gin")

_SECONDS = 0.5
_GPU_STEPS = 100


def timed(preset: str, scene: Path) -> str:
    """The pace of the first stage, after compiling it."""
    settings = config.load(preset, [f"Data.dir = {str(scene)!r}", "Training.constant_steps = 0"])
    loaded, count = load_scene(settings.data), jax.local_device_count()
    model = Model(settings.field, settings.renderer, loaded.space)
    # A CPU takes a network's rays a few at a time anyway, so a small batch is as fast for each ray.
    slow = devices.on_cpu() and not model.strategy.cheap_queries(model.field, model.renderer)
    size = count * (32 if slow else max(1, settings.training.batch_size // count))
    training = dataclasses.replace(settings.training, batch_size=size)
    pixels = Pixels(loaded.views("train"), with_depth=training.depth_weight > 0)
    check_fits(model, training)
    with explaining_memory(settings, training=True):
        trainer = Trainer(model, training, pixels)
        require(np.all(trainer.advance(1).finite), f"{preset}'s first step is not finite. Send this report with a bug.")
    start, first = time.perf_counter(), trainer.step
    # An accelerator stops before it could compile again, for a smaller budget or a new stage.
    most, last = (4, training.steps) if devices.on_cpu() else (_GPU_STEPS, min(first + _GPU_STEPS, training.steps))
    while (seconds := time.perf_counter() - start) < _SECONDS and trainer.step < last:
        trainer.advance(min(trainer.step + most, last))
    step = seconds / (trainer.step - first)
    return f"{size / step:,.0f} rays/s at the start of training{_beside_estimate(step, model, training, pixels)}"


def _beside_estimate(seconds: float, model: Model, training: Training, pixels: Pixels) -> str:
    device = devices.accelerator()
    if device is None or jax.default_backend() == "tpu":
        return ""
    text = lowered_steps(model, training, pixels, Budget()).compile().as_text()
    found, card = costs(text or "", jax.device_count(), dispatch_length(model, training)), card_of(device.kind)
    estimate = f"the roofline estimate for the {card.name} is {1e3 * found.roofline(card):.3g} ms" if card else ""
    return (
        f"\nA step takes {1e3 * seconds:.3g} ms, and {estimate or f'there is no estimate for the {device.kind}'}. "
        f"It has {found.launches:.0f} kernels, moves {found.moved / 1e9:.3g} GB, and can wait for the host in "
        f"{found.loops + found.branches} places."
    )
