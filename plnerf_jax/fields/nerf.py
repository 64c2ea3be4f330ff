"""The networks of NeRF and Mip-NeRF, which differ only in how a sample is encoded."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.fields.base import Activation, ConeField, Field, PointField, Samples, softplus
from plnerf_jax.fields.encoding import encode, encode_gaussian
from plnerf_jax.fields.layers import Linear, Start, Trunk, joined_product, product, relu
from plnerf_jax.system.errors import require_at_least, require_positive


class _Network(Field):
    depth: int = 8  # The number of layers in the MLP.
    width: int = 256  # The number of units in each layer.
    octaves: int = 10  # The number of frequencies in the positional encoding of a point.
    view_octaves: int = 4  # The number of frequencies in the encoding of the view direction.
    colour_padding: float = 0.0  # How far the colour's sigmoid is stretched past 0 and 1, so that both are in reach.
    start: Start = "glorot"  # How the weights are initialised: 'glorot' as in NeRF, 'pytorch', 'glorot_relu' or 'he'.
    frequency: float = 1.0  # The lowest frequency of both encodings.

    has_mixed_precision: ClassVar[bool] = True
    widest_bottleneck: ClassVar[int | None] = None  # The view branch is half as wide as the bottleneck.

    def setup(self) -> None:
        plain = "glorot" if self.start == "glorot_relu" else self.start
        self.trunk = Trunk(self.depth, self.width, self.dtype, self.start, self.mixed_precision)
        # "opacity" is the paper's word for density, and the name that checkpoints hold.
        self.opacity = Linear(self.width, 1, self.dtype, plain)
        narrow = min(self.width, self.widest_bottleneck or self.width)
        self.bottleneck = Linear(self.width, narrow, start=plain)
        self.view = Linear(narrow + 3 + 6 * self.view_octaves, narrow // 2, start=self.start)
        self.rgb = Linear(narrow // 2, 3, self.dtype, plain)

    def encoded(self, samples: Samples) -> Array:
        raise NotImplementedError

    def geometry(self, samples: Samples) -> tuple[Array, Array]:
        hidden = self.trunk(self.encoded(samples))
        return self.opacity(hidden)[..., 0], hidden

    def colour(self, features: Array, views: Array) -> Array:
        # The bottleneck has no activation, so it is multiplied into the next layer's weights, not into each sample.
        kernel = jnp.dot(self.bottleneck.kernel, self.view.kernel[: self.bottleneck.outputs], precision="highest")
        for_ray = self.view(self.bottleneck.bias, encode(views, self.view_octaves, self.frequency))
        if self.mixed_precision:  # XLA stores this product before it adds the ray's part, so it is rounded too.
            for_sample = joined_product((features,), kernel).astype(jnp.bfloat16)
        else:
            for_sample = product(features, kernel, self.dtype)
        hidden = relu(for_sample + for_ray, self.mixed_precision)
        return nn.sigmoid(self.rgb(hidden)) * (1 + 2 * self.colour_padding) - self.colour_padding

    @nn.nowrap
    def defers_colour(self) -> bool:
        return self.width > 64  # A narrow network's colour costs less than storing its features.

    @nn.nowrap
    def check(self) -> None:
        require_at_least(self, 1, "depth", "octaves")
        require_at_least(self, 2, "width")
        require_at_least(self, 0, "view_octaves", "colour_padding")
        require_positive(self, "frequency")


class NeRF(_Network, PointField):
    """The MLP of NeRF (Mildenhall et al., 2020), on positionally encoded points."""

    def encoded(self, samples: Samples) -> Array:
        return encode(samples.points, self.octaves, self.frequency)


class MipNeRF(_Network, ConeField):
    """The MLP of Mip-NeRF (Barron et al., 2021), on the integrated positional encoding of Gaussians."""

    activation: Activation = softplus
    octaves: int = 16  # The number of frequencies in the integrated positional encoding.
    colour_padding: float = 0.001

    def encoded(self, samples: Samples) -> Array:
        variances = jnp.zeros_like(samples.points) if samples.variances is None else samples.variances
        return encode_gaussian(self.frequency * samples.points, self.frequency**2 * variances, self.octaves)
