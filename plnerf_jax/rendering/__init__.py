"""Pure functions from parameters, rays and keys to pixels, and whole images made of them."""

from plnerf_jax import compat
from plnerf_jax.rendering.job import Job
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies import Strategy

__all__ = ["Job", "Model", "Pass", "Renderer", "Strategy"]

__getattr__ = compat.forwards(__name__)
