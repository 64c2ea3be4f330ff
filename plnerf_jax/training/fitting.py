"""Saying before a run begins that an accelerator cannot hold it."""

import logging
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from plnerf_jax.fields.base import Field
from plnerf_jax.rendering.model import Model
from plnerf_jax.system import devices
from plnerf_jax.system.cards import card_of
from plnerf_jax.system.errors import require
from plnerf_jax.system.tuning import platform
from plnerf_jax.training.batches import Pixels
from plnerf_jax.training.drawing import Pool
from plnerf_jax.training.fast.plan import Plan
from plnerf_jax.training.groups import Groups
from plnerf_jax.training.pools import Pools
from plnerf_jax.training.settings import Training
from plnerf_jax.training.state import State

_log = logging.getLogger(__name__)


def size_setting(field: Field) -> str:
    """The setting that the number of a field's parameters mostly follows from."""
    name = next((name for name in ("table_bits", "resolution") if hasattr(field, name)), "width")
    return f"{type(field).__name__}.{name}"


def pools_for(model: Model, training: Training, pixels: Pixels, place: Callable[[Pool], Pool] = devices.share) -> Pools:
    """The photos get the memory that the model's largest stage leaves, and a twentieth at least."""
    device = platform()
    if not device.card:
        return Pools(pixels.pool, pixels.photos, math.inf, place)
    needed = max(estimated_bytes(stage, training) for stage in _stages(model))
    return Pools(pixels.pool, pixels.photos, max(0.9 * device.memory - needed, device.memory / 20), place)


def check_fits(model: Model, training: Training, pixels: Pixels | None = None) -> None:
    """Raises `UserError` if a stage or a photo cannot fit the accelerator, and warns if a stage is unlikely to."""
    device = platform()
    if not device.card:
        return
    if (card := card_of(device.card)) and card.bfloat16 == card.float32:
        said = "A %s has no bfloat16 units, so %s cannot help: it rounds numbers, and multiplies them no faster. %s."
        if model.field.mixed_precision:
            _log.warning(said, card.name, "mixed precision", "Leave out mixed_precision.gin or Model.mixed_precision")
        if model.field.dtype == jnp.bfloat16:
            _log.warning(said, card.name, "Model.dtype = 'bfloat16'", "Leave it at 'float32'")
    has = f"JAX may use {_gigabytes(device.memory)} of this {device.card}"
    stages = _stages(model)
    least, largest = max(((_least_bytes(stage, training), stage) for stage in stages), key=lambda pair: pair[0])
    require(
        least < device.memory,
        f"The parameters, with their gradient and the optimiser's state, take {_gigabytes(least)}, and {has}. "
        f"Lower {_largest_setting(largest)}.",
    )
    if pixels and (at_once := pools_for(model, training, pixels).at_once) < pixels.photos:
        _log.info(
            "The %d photos do not all fit the %s beside the model, so they are streamed to it, %d at a time. With a "
            "higher Training.photo_reduction, more would fit.",
            *(pixels.photos, device.card, at_once),
        )
    for stage in stages:
        if (estimate := estimated_bytes(stage, training)) > device.memory:
            fitting = stage.footprint.rays(device.memory)
            chosen = model.renderer.block_size and fitting > 1
            remedy = f"Renderer.block_size to {fitting}" if chosen else _largest_setting(stage)
            _log.warning("Training may need %s, and %s. If it runs out, lower %s.", _gigabytes(estimate), has, remedy)
            return


def _stages(model: Model) -> list[Model]:
    return [model.at_stage(stage) for stage in range(len(model.field.stage_starts()) + 1)]


def estimated_bytes(model: Model, training: Training) -> float:
    """The memory that a stage trains in on each device, without the photos."""
    groups = Groups.of(training)
    return model.footprint.total(min(groups.block(model.training_block_size), groups.share(jax.device_count())))


def _least_bytes(model: Model, training: Training) -> int:
    params, plan = model.trial()[0], Plan.of(model, training)
    state = plan.shapes(State(params, jax.eval_shape(lambda x: plan.first_moments(training, x), params), None))
    gradient = plan.tables.others(params) if plan.tables else params
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((state, gradient)))


def _largest_setting(model: Model) -> str:
    sizes = {name: sum(x.size for x in jax.tree.leaves(part)) for name, part in model.trial()[0].items()}
    module = model.modules[max(sizes, key=sizes.__getitem__)]
    return size_setting(module) if module == model.field else f"{model.strategy.name}.resolution"


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:.1f} GB"
