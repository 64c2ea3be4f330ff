"""A cheap field of density alone, for placing another field's samples."""

import math

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.fields.base import Activation, Field, Samples, exp
from plnerf_jax.geometry.lattice import Lattice, interpolate_simplex


class DensityGrid(Field):
    """Density on a dense grid, without colour. `@proposal` draws its samples from it."""

    activation: Activation = exp
    resolution: int = 96
    rate: float = 10.0  # Multiplies the learning rate.

    def setup(self) -> None:
        # "opacity" is the paper's word for density, and the name that checkpoints hold.
        self.opacity = self.param("opacity", nn.initializers.constant(-1.0), (math.prod(self.lattice().vertices),))

    def geometry(self, samples: Samples) -> tuple[Array, Array]:
        return interpolate_simplex(self.opacity, self.lattice(), samples.points), samples.points

    def colour(self, features: Array, views: Array) -> Array:
        return jnp.zeros_like(features)

    @nn.nowrap
    def lattice(self) -> Lattice:
        return Lattice.over(self.box, self.resolution)

    @nn.nowrap
    def rate_factor(self, name: str, coverage: Array) -> float:
        return self.rate
