"""Gauss-Laguerre quadrature along a ray.

Its samples match its authors' code to 1e-4. Roots that a ray never reaches show the background, where theirs query the
network at far.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from plnerf_jax.fields.base import Field, Params
from plnerf_jax.rendering.context import RenderContext, centred_bins
from plnerf_jax.rendering.nodes import Pass
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.rendering.strategies.base import Strategy
from plnerf_jax.rendering.strategies.hooks import MARCHES_NO_TABLE
from plnerf_jax.system.errors import require
from plnerf_jax.volume.compositing import optical_depths
from plnerf_jax.volume.sampling import at_optical_depths

_NEGLIGIBLE = 1e-6  # Points of less weight are not queried for their colour.


@dataclasses.dataclass(frozen=True)
class GaussLaguerre(Strategy):
    """GL-NeRF (Yong et al., 2024), which renders a trained run with few colour queries. It cannot train.

    In terms of optical depth D, a pixel is the integral of colour times exp(-D), which Gauss-Laguerre suits.

    The final network gives density at the coarse points, then colour where D reaches each root of the Laguerre
    polynomial. Roots that the ray never reaches show the background. The weights are fixed, so density gets no
    gradient.
    """

    points: int = 32  # The degree of the Laguerre polynomial. Colour is queried at those roots that have weight.

    name: ClassVar[str] = "gauss_laguerre"
    trains: ClassVar[bool] = False
    colour_by_rule: ClassVar[bool] = False

    def check(self, renderer: Renderer) -> None:
        require(1 <= self.points <= 128, f"gauss_laguerre.points is {self.points}. Set it from 1 to 128.")

    def ignored_settings(self, field: Field, renderer: Renderer) -> dict[str, str]:
        names = "num_fine", "sampler", "shared_network", "resample_blur", "resample_padding"
        ignored = {f"Renderer.{name}": "it draws no samples" for name in names}
        return ignored | (MARCHES_NO_TABLE if field.is_table() else {})

    def queries_per_ray(self, field: Field, renderer: Renderer) -> int:
        return renderer.num_coarse + len(self._rule()[0])

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        settings, (roots, weights) = context.renderer, self._rule()
        black = context.density_pass(params["fine"], context.along(context.stratified(0, settings.num_coarse)))
        x = at_optical_depths(black.s, black.tau, jnp.asarray(roots), settings.quadrature)
        if settings.centre_bins:
            x = jax.vmap(jnp.interp)(x, black.s, centred_bins(settings, black.s))
        shares = weights * (roots < optical_depths(black.s, black.tau, settings.quadrature).sum(axis=-1, keepdims=True))
        return [context.coloured(black, params["fine"], x, shares)]

    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        roots, weights = np.polynomial.laguerre.laggauss(self.points)
        return roots[weights > _NEGLIGIBLE].astype(np.float32), weights[weights > _NEGLIGIBLE].astype(np.float32)
