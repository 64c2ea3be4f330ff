"""The one place that knows gin. It turns gin's bindings into frozen dataclasses, once, and nothing else reads them.

Importing it makes the settings, the built-in names and the packaged files known to gin.
"""

from plnerf_jax.config.build import from_gin, load
from plnerf_jax.config.registry import register
from plnerf_jax.config.run_config import Config

__all__ = ["Config", "from_gin", "load", "register"]
