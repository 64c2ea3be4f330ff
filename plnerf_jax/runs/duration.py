"""Telling a user whose run would take too long on a CPU."""

import logging

import jax

from plnerf_jax.config import Config
from plnerf_jax.rendering.model import Model
from plnerf_jax.system import devices
from plnerf_jax.system.tuning import platform

_CORE_RATE = 75e9  # The operations that a core does in a second, in a large matrix product.
_HOUR, _DAY = 3600, 86400
_REMEDY = "Add --gin_configs=small.gin for a run of minutes, or use instant.gin, or a GPU."
_log = logging.getLogger(__name__)


def warn_beforehand(config: Config, step: int) -> None:
    """From the networks' sizes alone, so it needs neither the scene nor a compiled program."""
    model, training = Model(config.field, config.renderer), config.training
    if platform().has_accelerator or training.minutes or model.field.is_table() or config.renderer.skip:
        return
    params = jax.eval_shape(lambda: model.init(jax.random.key(0)))
    # Each query multiplies and adds with every weight, and its gradient takes twice that again.
    weights = sum(x.size for x in jax.tree.leaves(params["fine"]) if x.ndim == 2)
    operations = 6 * weights * model.queries_per_ray * training.batch_size * (training.steps - step)
    if (seconds := operations / (_CORE_RATE * len(devices.usable_cores()) * jax.process_count())) > _DAY:
        _log.warning("There is no GPU, and on this CPU the run would take roughly %s. %s", in_words(seconds), _REMEDY)


def warn_if_long(seconds: float) -> None:
    """Given the time that is left at the measured pace."""
    if not platform().has_accelerator and seconds > _HOUR:
        _log.warning("On this CPU the run will take about %s. %s", in_words(seconds), _REMEDY)


def in_words(seconds: float) -> str:
    """In the largest unit of which it is at least two."""
    units = {"weeks": 7 * _DAY, "days": _DAY, "hours": _HOUR, "minutes": 60}
    name = next((name for name, length in units.items() if seconds >= 2 * length), "seconds")
    return f"{seconds / units.get(name, 1):.1f} {name}"
