"""The one place that knows gin. It parses gin files, binds their names, and freezes the result into dataclasses.

Importing it makes the settings and the built-in names known to gin.
"""

from plnerf_jax.config.build import from_gin, load
from plnerf_jax.config.registry import register
from plnerf_jax.config.run_config import Config

__all__ = ["Config", "from_gin", "load", "register"]
