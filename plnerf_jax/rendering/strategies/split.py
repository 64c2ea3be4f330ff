"""Density at many points and colour at few. Stored runs of `Grid` need it."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from plnerf_jax.fields.base import Field, Params
from plnerf_jax.rendering.context import RenderContext
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.base import Strategy
from plnerf_jax.rendering.strategies.guided import evenly_spaced
from plnerf_jax.rendering.strategies.hooks import MARCHES_NO_TABLE, WithinBox
from plnerf_jax.system.errors import require
from plnerf_jax.volume.compositing import cdf


@dataclasses.dataclass(frozen=True)
class Split(WithinBox, Strategy):
    """Density at every coarse sample, and colour only at the few fine samples that the sampler draws.

    Each colour sample stands for the part of the ray nearest to it, and is weighed by the exact probability
    of ending there.
    """

    name: ClassVar[str] = "split"
    colour_by_rule: ClassVar[bool] = False
    unused_settings: ClassVar[dict[str, str]] = {
        "Renderer.shared_network": "it has one network, and no coarse image",
        "Renderer.centre_bins": "its colour samples follow the final weights themselves",
        "Training.coarse_weight": "it has one network, and no coarse image",
    }

    def check(self, renderer: Renderer) -> None:
        require(
            renderer.num_fine,
            "Renderer.num_fine is 0, but this strategy reads its colour at the fine samples. Set 1 or more.",
        )

    def ignored_settings(self, field: Field, renderer: Renderer) -> dict[str, str]:
        return self.unused_settings | (MARCHES_NO_TABLE if field.is_table() else {})

    def cheap_queries(self, field: Field, renderer: Renderer) -> bool:
        return True

    def differentiable_in_rays(self, renderer: Renderer) -> bool:
        return True

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        settings = context.renderer
        black = context.density_pass(params["fine"], context.along(evenly_spaced(context, 0, settings.num_coarse)))
        x = context.resample(black, evenly_spaced(context, 1, settings.num_fine))
        ended = cdf(black.s, black.tau, jax.lax.stop_gradient(0.5 * (x[:, :-1] + x[:, 1:])), settings.quadrature)
        shares = jnp.diff(ended, prepend=jnp.zeros_like(x[:, :1]), append=black.opacity[:, None])
        return [context.coloured(black, params["fine"], x, shares)]
