"""What the strategies share that sample from proposal grids."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Nodes
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.base import Strategy
from plnerf_jax.rendering.strategies.hooks import WithinBox
from plnerf_jax.system.errors import require


class Guided(WithinBox, Strategy):
    """A strategy that queries the field only at samples drawn from a proposal. Subclasses declare these settings."""

    resolution: int
    rate_factor: float
    spread: float
    annealed_by: float

    coarse_images = False

    def check(self, renderer: Renderer) -> None:
        name = self.name
        require(
            renderer.num_fine >= 2,
            f"@{name} queries the field only at the fine samples. Set Renderer.num_fine to 2 or more.",
        )
        require(self.resolution >= 2, f"{name}.resolution is {self.resolution}. Set it to 2 or more.")
        require(0 <= self.spread < 1, f"{name}.spread is {self.spread}. Set it from 0 to under 1.")
        require(min(self.rate_factor, self.annealed_by) > 0, f"Set {name}.rate_factor and {name}.annealed_by above 0.")

    def _annealed_spread(self, context: RenderContext) -> Array:
        return self.spread + (0.5 - self.spread) * jnp.maximum(1 - context.progress / self.annealed_by, 0)


def evenly_spaced(context: RenderContext, stream: int, count: int) -> Float[Array, "rays count"]:
    """Stratified samples of [0, 1] that share one offset along each ray."""
    return (jnp.arange(count) + context.uniform(stream, 1)) / count


def nodes_around(context: RenderContext, x: Float[Array, "rays n"]) -> Nodes:
    """The ray is empty from one spacing beyond its outer samples, or a rule would carry them to near and far."""
    rays = context.rays
    near = jnp.maximum(rays.near, 2 * x[:, 0] - x[:, 1])
    far = rays.far if context.opaque_far else jnp.minimum(rays.far, 2 * x[:, -1] - x[:, -2])
    return Nodes.around(x, near, far, True, context.opaque_far)
