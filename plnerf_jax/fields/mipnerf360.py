"""The networks of Mip-NeRF 360: Mip-NeRF's, with an encoding along directions off the axes."""

import itertools
from typing import ClassVar, Literal

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Samples
from plnerf_jax.fields.encoding import encode_gaussian_along
from plnerf_jax.fields.layers import Start
from plnerf_jax.fields.nerf import MipNeRF
from plnerf_jax.system.errors import require

_GOLDEN = (1 + 5**0.5) / 2


def icosahedral(count: int) -> Float[np.ndarray, "count 3"]:
    """Unit vectors, one of each opposite pair: an icosahedron's 6 corners, and then the middles of its 15 edges."""
    corners = [np.roll((_GOLDEN, 0, sign), shift) for shift in range(3) for sign in (1, -1)]
    # Of a corner and its opposite, one shares an edge with any other corner.
    middles = [a + np.sign(a @ b) * b for a, b in itertools.combinations(corners, 2)]
    directions = np.array([*corners, *middles][:count])
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


class MipNeRF360(MipNeRF):
    """The MLP of Mip-NeRF 360 (Barron et al., 2022). Its bottleneck has at most 256 units."""

    width: int = 1024
    octaves: int = 12
    start: Start = "he"
    directions: Literal[6, 21] = 21  # The number of directions along which a Gaussian is encoded.

    usual_strategy: ClassVar[str] = "multinerf"
    reads_covariances: ClassVar[bool] = True
    widest_bottleneck: ClassVar[int] = 256

    def encoded(self, samples: Samples) -> Array:
        low, high = np.array(self.box)
        scale = self.frequency * 4 / (high - low).max()  # Contracted space spans [-2, 2] in MultiNeRF.
        spread = (jnp.zeros_like(samples.points) if x is None else x for x in (samples.variances, samples.covariances))
        axes = scale * icosahedral(self.directions)
        return encode_gaussian_along(axes, self.octaves, samples.points - (low + high) / 2, *spread)

    @nn.nowrap
    def check(self) -> None:
        super().check()
        require(self.directions in (6, 21), f"MipNeRF360.directions is {self.directions}. Set it to 6 or 21.")


class ConeProposal(MipNeRF360):
    """The same without colour, and so without the layers that give it."""

    def colour(self, features: Array, views: Array) -> Array:
        return jnp.zeros_like(features[..., :1], jnp.float32).repeat(3, axis=-1)
