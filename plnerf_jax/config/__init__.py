"""The one place that knows gin. It reads configs into frozen dataclasses, and never into gin's global state."""

from plnerf_jax.config.build import Config, load
from plnerf_jax.config.registry import register

__all__ = ["Config", "load", "register"]
