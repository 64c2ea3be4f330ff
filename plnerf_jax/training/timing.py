"""Timing a model's steps on this machine. With many hosts, all call these together."""

import dataclasses
import math
import time
from typing import NamedTuple

import jax
import numpy as np

from plnerf_jax.rendering.model import Model
from plnerf_jax.system import devices
from plnerf_jax.system.tuning import platform
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.settings import Training
from plnerf_jax.training.trainer import Snapshot, Trainer, initial_state

_RAYS_ON_A_CORE = 64


class Pace(NamedTuple):
    step: float  # The mean seconds of a step.
    compiling: float  # The seconds that went into compiling, before and among the timed steps.


def pace(model: Model, training: Training, pixels: Pixels, seconds: float) -> Pace:
    """Trains each stage of a new model for its share of `seconds`, and throws it away."""
    shares, step, compiling = np.diff([0, *model.field.stage_starts(), 1]), 0.0, 0.0
    for stage, share in enumerate(shares):
        began = time.perf_counter()
        timed, count = timed_steps(untrained(model, training, pixels, stage), seconds * share)
        step += share * timed / count
        compiling += time.perf_counter() - began - timed
    return Pace(-agreed(-step), -agreed(-compiling))


def with_small_batch(model: Model, training: Training) -> Training:
    """A CPU takes a network's rays a few at a time anyway, so a small batch is as fast for each ray."""
    if not platform().blocks_in_cache or model.strategy.cheap_queries(model.field, model.renderer):
        return training
    share = _RAYS_ON_A_CORE + -_RAYS_ON_A_CORE % training.patch_size**2
    return dataclasses.replace(training, batch_size=min(training.batch_size, share * jax.local_device_count()))


def untrained(model: Model, training: Training, pixels: Pixels, stage: int) -> Trainer:
    """A trainer with new parameters, at the first step of this stage of a run that is too long to leave it."""
    training = dataclasses.replace(training, steps=10**9, minutes=None, constant_steps=0, planned_lengths=())
    if not stage:
        return Trainer(model, training, pixels)
    state = initial_state(model.at_stage(stage), training, pixels.photos)._replace(optimiser=None)
    first = math.ceil(model.field.stage_starts()[stage - 1] * training.steps)
    return Trainer(model, training, pixels, Snapshot(state, first, stage))


def timed_steps(trainer: Trainer, seconds: float) -> tuple[float, int]:
    """Trains for about this long, and gives the time and the number of the steps for which nothing was compiled.

    Compiling does not end with the first step: a cut capacity and the first occupancy update each bring a program.
    """
    timed, count, every = 0.0, 0, trainer.training.log_every
    trainer.most_seconds = seconds / 2
    while agreed(seconds - timed) > 0 or not count:
        start, first, programs = time.perf_counter(), trainer.step, len(trainer.programs)
        trainer.advance((first // every + 1) * every)  # A run waits for the devices at each logged step too.
        if len(trainer.programs) == programs:
            timed, count = timed + time.perf_counter() - start, count + trainer.step - first
    return timed, count


def agreed(value: float) -> float:
    """The least of the hosts' values, so that all choose alike."""
    return float(devices.from_all_hosts(np.float32(value)).min())
