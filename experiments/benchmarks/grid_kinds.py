"""The two other ways of storing the fast field's colour features, for `time_to_quality` to compare.

--gin_bindings='import experiments.benchmarks.grid_kinds' --gin_bindings='Model.field = @DenseGrid'
"""

import math

import flax.linen as nn
import jax.numpy as jnp
import numpy as np

from plnerf_jax import config
from plnerf_jax.fields import Grid
from plnerf_jax.geometry.lattice import Lattice, corners, interpolate
from plnerf_jax.kernels.tables import blend, materialised

_PRIMES = np.array([1, 2654435761, 805459861], np.uint32)  # Instant-NGP's.
_HASH_ROWS = 2**17


class DenseGrid(Grid):
    """Features at every vertex, as in DVGO."""

    colour_detail: float = 0.75
    features: int = 4  # The decoder takes three times this.

    def colour_tables(self):
        shape = math.prod(self.colour_lattice().vertices), 3 * self.features
        return {"colour": self.param("colour", nn.initializers.normal(0.1), shape)}

    def colour_features(self, points):
        lattice = self.colour_lattice()
        return interpolate(self.tables["colour"], lattice.vertices, *materialised(lattice.locate(points)))

    @nn.nowrap
    def table_shapes(self):
        return {"colour": self.colour_lattice().vertices}


class HashedGrid(Grid):
    """Six levels of hashed features, as in Instant-NGP. They neither grow nor are smoothed."""

    def colour_tables(self):
        shape = _HASH_ROWS, self.features // 2
        return {f"level_{i}": self.param(f"level_{i}", nn.initializers.normal(0.01), shape) for i in range(6)}

    def colour_features(self, points):
        levels = []
        for i, resolution in enumerate(np.geomspace(16, self.colour_detail * self.resolution, 6)):
            lattice = Lattice.over(self.box, resolution)
            cells, fractions = materialised(lattice.locate(points))
            high, _ = corners(cells, lattice.vertices)
            x, y, z = ((cell + h).astype(jnp.uint32) * p for cell, h, p in zip(cells, high, _PRIMES, strict=True))
            shares = math.prod(jnp.where(h, f, 1 - f) for h, f in zip(high, fractions, strict=True))
            levels.append(blend(self.tables[f"level_{i}"], ((x ^ y ^ z) % _HASH_ROWS).astype(jnp.int32), shares))
        return jnp.concatenate(levels, axis=-1)

    @nn.nowrap
    def table_shapes(self):
        return {}


config.register("field", DenseGrid)
config.register("field", HashedGrid)
