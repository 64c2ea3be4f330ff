"""Proposals: cheap fields of density alone, for placing another field's samples."""

import math
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from plnerf_jax.fields.base import Activation, Field, Samples, exp
from plnerf_jax.fields.encoding import encode
from plnerf_jax.fields.layers import Linear, Trunk
from plnerf_jax.fields.lookup import is_sparse, read_table
from plnerf_jax.geometry.lattice import Lattice, interpolate_simplex
from plnerf_jax.geometry.levels import Levels


class _Colourless(Field):
    activation: Activation = exp

    def colour(self, features: Array, views: Array) -> Array:
        return jnp.zeros_like(features)


class DensityNetwork(_Colourless):
    """Density from a small MLP."""

    depth: int = 2
    width: int = 32
    octaves: int = 6

    def setup(self) -> None:
        self.trunk = Trunk(self.depth, self.width, self.dtype, mixed=self.mixed_precision)
        self.density = Linear(self.width, 1, self.dtype)

    def geometry(self, samples: Samples) -> tuple[Array, Array]:
        return self.density(self.trunk(encode(samples.points, self.octaves)))[..., 0], samples.points


class DensityGrid(_Colourless):
    """Density on a dense grid."""

    resolution: int = 96
    rate: float = 10.0  # Multiplies the learning rate.

    table_name: ClassVar[str] = "opacity"  # The paper's word for density, and the name that checkpoints hold.

    def setup(self) -> None:
        self.opacity = self.param("opacity", nn.initializers.constant(-1.0), (math.prod(self.lattice().vertices),))

    def geometry(self, samples: Samples) -> tuple[Array, Array]:
        if is_sparse(self):
            return read_table(self, self.opacity[:, None], samples.points)[0, ..., 0], samples.points
        return interpolate_simplex(self.opacity, self.lattice(), samples.points), samples.points

    @nn.nowrap
    def lattice(self) -> Lattice:
        return Lattice.over(self.box, self.resolution)

    @nn.nowrap
    def table_levels(self) -> Levels:
        return Levels((self.lattice(),), table_bits=31, row_major=True)

    @nn.nowrap
    def rate_factor(self, name: str, coverage: Array) -> float:
        return self.rate


class DensityTable(_Colourless):
    """Density in a table that can be updated sparsely. `@deferred` samples from it."""

    resolution: int = 96
    levels: int = 1  # Their values add up. Each has four times the resolution of the one before.
    rate: float = 10.0  # Multiplies the learning rate.

    looks_up: ClassVar[bool] = True

    def setup(self) -> None:
        self.table = self.param(
            "table", nn.initializers.constant(-1 / self.levels), (self.table_levels().sizes.sum(), 1)
        )

    def geometry(self, samples: Samples) -> tuple[Array, Array]:
        return read_table(self, self.table, samples.points)[..., 0].sum(axis=0), samples.points

    @nn.nowrap
    def table_levels(self) -> Levels:
        return Levels.over(self.box, self.resolution / 4 ** (self.levels - 1), self.resolution, self.levels, 21)

    @nn.nowrap
    def rate_factor(self, name: str, coverage: Array) -> float:
        return self.rate
