"""A proposal that learns from the photos, through the sampler (Morozov et al., 2023). docs/extending.md explains it."""

import dataclasses

import flax.linen as nn
import gin
from jaxtyping import Array

from plnerf_jax.fields import Field, NeRF
from plnerf_jax.fields.base import Activation, Params, softplus
from plnerf_jax.rendering import Pass, RenderContext, Renderer, Strategy, WithinBox


class Guide(NeRF):
    rate: float = 1.0

    @nn.nowrap
    def rate_factor(self, name: str, coverage: Array) -> float:
        return self.rate


@gin.configurable
@dataclasses.dataclass(frozen=True)
class Reparameterised(WithinBox, Strategy):
    """The defaults are its authors': a network of the field's size, with softplus density, at a tenth of the rate."""

    rate: float = 0.1
    activation: Activation = softplus

    coarse_images = False

    def networks(self, field: Field, renderer: Renderer) -> dict[str, Field]:
        sizes = {name: getattr(field, name) for name in ("depth", "width", "octaves")}
        return {"guide": Guide(activation=self.activation, rate=self.rate, **sizes), "fine": field}

    def render(self, context: RenderContext, params: Params) -> list[Pass]:
        settings = context.renderer
        guide = dataclasses.replace(context, field=self.networks(context.field, settings)["guide"])
        coarse = guide.density_pass(params["guide"], context.along(context.stratified(0, settings.num_coarse)))
        s = context.resample(coarse, context.stratified(1, settings.num_fine), gradient=True)
        return [coarse, context.at_points(params["fine"], s, stream=1)]
