"""A run's length, rates and loss weights as arguments of the compiled step, so that other values compile nothing."""

import dataclasses
from typing import Any

import numpy as np

from plnerf_jax.rendering.model import Model, is_built_in
from plnerf_jax.training.settings import Training, is_on

Numbers = dict[str, Any]  # By the name of the setting.

_ALWAYS = "steps learning_rate decay decay_from crop_fraction exposure_rate pose_rate coarse_weight interlevel_weight"
_WEIGHTS = "depth sparsity distortion smoothness points clearance planarity"
# For each setting: (the value that disables the feature, the static placeholder for any value that enables it).
_SWITCHES: dict[str, Any] = {"warmup_steps": (0, 1), "crop_steps": (0, 1), "background_rate": (1.0, 0.5)}
_SWITCHES |= {f"{name}_weight": (0.0, 1.0) for name in _WEIGHTS.split()}
_FOR_THE_HOST = "seed log_every checkpoint_every preview_every validate_every collapse_patience size_from_photos"
_SCHEDULED_BY_THE_HOST = "constant_steps dense_steps occupancy_every steps_per_dispatch photo_reduction minutes"
_SCHEDULED_BY_THE_HOST += " planned_lengths baked_share"


def split(training: Training, model: Model | None = None) -> tuple[Training, Numbers]:
    """Splits the settings into a static `Training`, which keys the compilation, and a dictionary of traced scalars.

    In the static part, traced and host-only settings hold placeholders, so changing them does not recompile.
    `with_numbers` merges the two inside the compiled step. A user's loss or optimiser may need concrete values, so
    with one of those every setting stays static.
    """
    if model and calls_users_code(model, training):
        return training, {}
    on = {name: usual for name, (off, usual) in _SWITCHES.items() if is_on(getattr(training, name), off)}
    values = {name: getattr(training, name) for name in (*_ALWAYS.split(), *on)}
    numbers = {
        name: np.int32(min(x, training.steps)) if name.endswith("steps") else np.float32(x)
        for name, x in values.items()
    }
    on["init_from"] = training.init_from and "another run"
    return dataclasses.replace(training, **_defaults(_ALWAYS, _FOR_THE_HOST, _SCHEDULED_BY_THE_HOST), **on), numbers


def calls_users_code(model: Model, training: Training) -> bool:
    """Whether the step hands the settings to code from outside this package."""
    ours = all(map(is_built_in, model.strategy.loss_terms().values())) and type(training) is Training
    return bool(training.losses) or callable(training.optimiser) or not ours


def _defaults(*names: str) -> dict[str, Any]:
    return {name: getattr(Training, name) for name in " ".join(names).split()}
