"""Pure functions from parameters, rays and keys to pixels, and whole images made of them."""

from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.settings import Renderer

__all__ = ["Model", "Renderer"]
