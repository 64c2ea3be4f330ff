"""Winning back what baking loses, by training the field for a few steps under the baked renderer."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from plnerf_jax.fields.base import Params
from plnerf_jax.runs.baking.voxelising import Progress
from plnerf_jax.runs.photos import training_pixels
from plnerf_jax.runs.trained import Trained
from plnerf_jax.scenes.scene import View
from plnerf_jax.training.capture.parameters import PHOTOS
from plnerf_jax.training.state import State
from plnerf_jax.training.trainer import Snapshot, Trainer

_MOST_STEPS, _LEAST_STEPS = 1000, 100
_BATCH_AND_RATE = {"table": (4096, 0.5), "network": (2048, 0.2)}  # The rate is a share of the run's first.
_FROZEN = 1e-12  # The learning rate of poses and exposures, which stay those of the run.
# These losses read samples or passes that a baked ray lacks.
_WITHOUT = dict.fromkeys(("depth_weight", "sparsity_weight", "planarity_weight", "points_weight"), 0.0) | {"losses": ()}


def usual_steps(run: Trained) -> int:
    """A tenth of the run's, within limits.

    A run takes none if it has hardly begun, has stages ahead, or has extra outputs, which no loss would hold in place.
    """
    steps, field = min(run.step // 10, _MOST_STEPS), run.model.field
    return steps if steps >= _LEAST_STEPS and field.stage == len(field.stage_starts()) and not run.model.extras else 0


def changes(baked: Trained, views: Sequence[View], steps: int, progress: Progress) -> list[np.ndarray]:
    """What these steps add to each of the field's parameters, in 16 bits. With many hosts, all call this together."""
    began, (batch, rate) = (
        baked.config.training,
        _BATCH_AND_RATE["table" if baked.model.field.is_table() else "network"],
    )
    schedule = {"steps": steps, "planned_lengths": (), "warmup_steps": 50, "decay": 0.1, "decay_from": 0.0}
    rates = {"learning_rate": rate * began.learning_rate, "exposure_rate": _FROZEN, "pose_rate": _FROZEN}
    rays = {"batch_size": batch, "patch_size": 1, "one_view": False, "seed": began.seed + 1}
    others = {"optimiser": "adam", "init_from": str(baked.folder), "phase_in_distortion": False, "baked_share": 0.0}
    training = dataclasses.replace(began, **schedule | rates | rays | others | _WITHOUT)  # type: ignore[arg-type]
    pixels = training_pixels(dataclasses.replace(baked.config, training=training), views)
    params = {name: baked.params[name] for name in ("fine", PHOTOS) if name in baked.params}
    trainer = Trainer(
        baked.model, training, pixels, Snapshot(State(params, None, baked.occupancy), stage=baked.model.field.stage)
    )
    while trainer.step < steps:
        progress("Fitting to the photos", trainer.step / steps)
        trainer.advance(steps)
    fitted = trainer.snapshot(with_optimiser=False).state.params["fine"]
    return jax.tree.leaves(jax.tree.map(lambda new, old: (new - old).astype(np.float16), fitted, params["fine"]))


def applied(params: Params, changes: Sequence[np.ndarray]) -> Params:
    """The parameters with these `changes`, if there are any."""
    if not changes:
        return params
    leaves, structure = jax.tree.flatten(params["fine"])
    return params | {"fine": jax.tree.unflatten(structure, [old + x for old, x in zip(leaves, changes, strict=True)])}
