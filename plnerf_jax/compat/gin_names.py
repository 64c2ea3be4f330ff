"""Released functions of `config` that it no longer needs."""

from plnerf_jax.config.run_config import Config
from plnerf_jax.rendering import ignored
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.errors import Ignored

Rule = Ignored


def masks_itself(config: Config) -> bool:
    return ignored.masks_itself(Model(config.field, config.renderer))
