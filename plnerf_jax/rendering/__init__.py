"""Pure functions from parameters, rays and keys to pixels, and whole images made of them."""

from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies import Strategy
from plnerf_jax.rendering.strategies.hooks import WithinBox

__all__ = ["Model", "Pass", "RenderContext", "Renderer", "Strategy", "WithinBox"]
