"""DIVeR (Wu et al., 2022): features on a voxel grid, integrated exactly along each ray segment."""

import math
from typing import ClassVar, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.errors import require, require_at_least, require_positive
from plnerf_jax.fields.base import Params, Places, VoxelField
from plnerf_jax.fields.encoding import encode
from plnerf_jax.fields.layers import Linear, Trunk
from plnerf_jax.geometry.lattice import Lattice, corners, flat_index
from plnerf_jax.kernels.sparse import sparse_map
from plnerf_jax.kernels.tables import blend, settled

COARSE, GENERATED, EXPLICIT = range(3)

# Untrained voxels start nearly clear, so that those no ray has a use for fall under the occupancy threshold.
_OPACITY_BIAS = -0.4


def segment_mean(table: Float[Array, "vertices features"], lattice: Lattice, places: Places) -> Array:
    """The mean of the trilinear features along segments that each lie within one voxel.

    A corner's weight is a product of three linear functions of t in [-1/2, 1/2]. Odd powers of t integrate
    to 0 and t² to 1/12, which leaves the weight at the centre and three cross terms.
    """
    cells, fractions = settled(lattice.locate(places.points))
    spans = jnp.zeros_like(places.points) if places.spans is None else places.spans
    slopes = [spans[..., i] / float(lattice.cell_size[i]) for i in range(3)]
    high, index = corners(cells, lattice.vertices)
    x, y, z = (jnp.where(h, f, 1 - f) for h, f in zip(high, fractions, strict=True))
    dx, dy, dz = (jnp.where(h, slope, -slope) for h, slope in zip(high, slopes, strict=True))
    return blend(table, index, settled(x * y * z + (dx * dy * z + dx * y * dz + x * dy * dz) / 12))


class _Generator(nn.Module):
    depth: int
    width: int
    octaves: int
    features: int
    dtype: jnp.dtype

    @nn.compact
    def __call__(self, points: Array) -> Array:
        hidden = Trunk(self.depth, self.width, self.dtype, name="trunk")(encode(points, self.octaves))
        return Linear(self.width, self.features, self.dtype, name="features")(hidden)


class DIVeR(VoxelField):
    """Trained in three stages: a grid of half the resolution, a grid that an MLP generates, then that grid itself."""

    resolution: int = 128
    features: int = 32
    width: int = 64
    view_octaves: int = 4
    generator_depth: int = 8
    generator_width: int = 512
    generator_octaves: int = 10
    generated_from: float = 0.02  # The fractions of the run at which the second and third stages begin.
    explicit_from: float = 0.6
    coarse_rate_factor: float = 2.0  # Multiplies the learning rate in the first stage.
    grid_rate_factor: float = 1.0  # Multiplies the learning rate of the features in the grid.

    lazy_parameters: ClassVar[tuple[str, ...]] = ("grid",)

    def setup(self) -> None:
        if self.stage == GENERATED:
            self.generator = self._generator()
        else:
            shape = (math.prod(self.lattice().vertices), self.features)
            self.grid = self.param("grid", nn.initializers.normal(0.01), shape)
        self.hidden = Linear(self.features, self.width, self.dtype)
        self.opacity = Linear(self.width, 1, self.dtype)
        # The published decoder has a layer without activation before this one; the two are one linear map.
        self.view = Linear(self.width + 3 + 6 * self.view_octaves, self.width, self.dtype)
        self.rgb = Linear(self.width, 3, self.dtype)

    def geometry(self, places: Places) -> tuple[Array, Array]:
        lattice = self.lattice()
        if self.stage == GENERATED:  # The whole grid. Rendering goes through `baked`, which makes only a part.
            grid = self.generator(lattice.vertex_points(jnp.arange(math.prod(lattice.vertices))))
        else:
            grid = self.grid
        hidden = nn.relu(self.hidden(segment_mean(grid, lattice, places)))
        return self.opacity(hidden)[..., 0] + _OPACITY_BIAS, hidden

    def colour(self, features: Array, views: Array) -> Array:
        return nn.sigmoid(self.rgb(nn.relu(self.view(features, encode(views, self.view_octaves)))))

    @nn.nowrap
    def lattice(self) -> Lattice:
        coarse = Lattice.over(self.box, self.resolution / 2)
        return coarse if self.stage == COARSE else Lattice(self.box, tuple(2 * n for n in coarse.cells))

    @nn.nowrap
    def stage_starts(self) -> tuple[float, ...]:
        return self.generated_from, self.explicit_from

    @nn.nowrap
    def inherit(self, fresh: Params, previous: Self, trained: Params) -> Params:
        if self.stage == GENERATED:  # The coarse stage hands on only its occupancy.
            return fresh
        return previous._with_grid(trained, jnp.ones(math.prod(self.lattice().vertices), bool))

    @nn.nowrap
    def rate_factor(self, name: str, coverage: Array) -> float:
        return (self.coarse_rate_factor if self.stage == COARSE else 1.0) * (
            self.grid_rate_factor if name == "grid" else 1.0
        )

    @nn.nowrap
    def baked(self, params: Params, places: Places, alive: Bool[Array, "..."] | None) -> tuple[Self, Params]:
        """Runs the generator once for each vertex that these places touch."""
        if self.stage != GENERATED:
            return self, params
        lattice = self.lattice()
        count = math.prod(lattice.vertices)
        first = flat_index(lattice.locate(places.points)[0], lattice.vertices)
        first = settled(first if alive is None else jnp.where(alive, first, count))
        touched = jnp.zeros(count, bool).at[first].set(True, mode="drop").reshape(lattice.vertices)
        for axis in range(3):  # From each voxel's first corner to all eight.
            touched |= jnp.roll(touched, 1, axis)
        return self.clone(stage=EXPLICIT), self._with_grid(params, touched.ravel())

    @nn.nowrap
    def check(self) -> None:
        require_at_least(self, 4, "resolution")
        require_at_least(self, 1, "features", "width", "generator_depth", "generator_width")
        require_at_least(self, 0, "view_octaves", "generator_octaves")
        require_positive(self, "coarse_rate_factor", "grid_rate_factor")
        require(
            0 < self.generated_from <= self.explicit_from <= 1,
            "DIVeR.generated_from and DIVeR.explicit_from are fractions of the run. Set them in order, above 0.",
        )

    @nn.nowrap
    def _generator(self) -> _Generator:
        return _Generator(self.generator_depth, self.generator_width, self.generator_octaves, self.features, self.dtype)

    @nn.nowrap
    def _with_grid(self, params: Params, wanted: Bool[Array, "vertices"]) -> Params:
        def generate(params: Params, index: Array) -> Array:
            with self.at_precision():
                return jnp.asarray(self._generator().apply({"params": params}, self.lattice().vertex_points(index)))

        grid = sparse_map(generate, params["generator"], jax.lax.iota(jnp.int32, len(wanted)), wanted)
        return {name: value for name, value in params.items() if name != "generator"} | {"grid": grid}
