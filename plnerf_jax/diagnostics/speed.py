"""How many rays a second a preset trains on, and on a GPU how that compares with what the card could do."""

from pathlib import Path

import jax
import numpy as np

from plnerf_jax import config
from plnerf_jax.diagnostics.costs import costs
from plnerf_jax.rendering.model import Model
from plnerf_jax.runs import sizing
from plnerf_jax.runs.memory import explaining_memory
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system.cards import card_of
from plnerf_jax.system.errors import require
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import timing
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.dispatch import dispatch_length
from plnerf_jax.training.fitting import check_fits
from plnerf_jax.training.trainer import Trainer

# The LLFF, DTU and depth presets train the first one's networks.
USUAL = ("blender_linear.gin", "mipnerf_linear.gin", "diver_linear.gin", "instant.gin", "instant_capture.gin")

_SECONDS = 0.5


def timed(preset: str, scene: Path) -> str:
    """The pace of the first stage, after compiling it."""
    settings = config.load(preset, [f"Data.dir = {str(scene)!r}", "Training.constant_steps = 0"])
    loaded = load_scene(settings.data)
    settings = sizing.for_steps(settings, loaded.space, loaded.views("train"))
    model = Model(settings.field, settings.renderer, loaded.space)
    training = timing.with_small_batch(model, settings.training)
    pixels = Pixels(loaded.views("train"), with_depth=training.depth_weight > 0)
    check_fits(model, training)
    with explaining_memory(settings, training=True):
        trainer = timing.untrained(model, training, pixels, 0)
        require(np.all(trainer.advance(1).finite), f"{preset}'s first step is not finite. Send this report with a bug.")
    seconds, steps = timing.timed_steps(trainer, _SECONDS)
    estimate, rate = beside_estimate(seconds / steps, trainer), training.batch_size * steps / seconds
    return f"{rate:,.0f} rays/s at the start of training" + f"\n{estimate}" * bool(estimate)


def beside_estimate(seconds: float, trainer: Trainer) -> str:
    """The time of a step beside what its compiled program asks of the card, or nothing without a GPU."""
    device = platform()
    if not device.card or device.backend == "tpu":
        return ""
    text, card = trainer.lowered().compile().as_text(), card_of(device.card)
    found = costs(text or "", jax.device_count(), dispatch_length(trainer.model, trainer.training))
    estimate = f"the roofline estimate for the {card.name} is {1e3 * found.roofline(card):.3g} ms" if card else ""
    return (
        f"A step takes {1e3 * seconds:.3g} ms, and {estimate or f'there is no estimate for the {device.card}'}. "
        f"It has {found.launches:.0f} kernels, moves {found.moved / 1e9:.3g} GB, and can wait for the host in "
        f"{found.loops + found.branches} places."
    )
