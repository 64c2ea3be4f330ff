"""What a field is, and its four usual kinds."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.geometry.boxes import Box
from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.geometry.levels import Levels
from plnerf_jax.geometry.samples import Samples

Params = Any
Activation = Callable[[Array], Array]


def relu(raw: Array) -> Array:
    return jax.nn.relu(raw)


def softplus(raw: Array) -> Array:
    """Mip-NeRF's: softplus with a bias of -1."""
    return jax.nn.softplus(raw - 1)


def sharp_softplus(raw: Array) -> Array:
    """Softplus with β = 10: within 0.07 of ReLU, but its gradient is never zero."""
    return jax.nn.softplus(10 * raw) / 10


def exp(raw: Array) -> Array:
    """exp(raw - 1), which reaches a solid density in few steps. Past 400 it goes on as a straight line."""
    capped = jnp.minimum(raw - 1, 6.0)
    return jnp.exp(capped) * (raw - capped)


class Field(nn.Module):
    """A radiance field. Subclass one of its four kinds, such as `PointField`, and define `geometry` and `colour`."""

    activation: Activation = sharp_softplus  # Turns raw density into density: @relu, @softplus, @sharp_softplus, @exp.
    # These five are set by the model, not by gin.
    box: Box = ((-1.5, -1.5, -1.5), (1.5, 1.5, 1.5))
    dtype: Any = jnp.float32  # Of matrix products. Parameters and results stay float32.
    stage: int = 0
    matmul_precision: str | None = dataclasses.field(default=None, kw_only=True)
    mixed_precision: bool = dataclasses.field(default=False, kw_only=True)

    outputs_optical_depth: ClassVar[bool] = False  # True if it returns a segment's optical depth in place of density.
    usual_strategy: ClassVar[str] = "hierarchical"
    looks_up: ClassVar[bool] = False  # True if it is mostly a table, though it has no `lattice`.
    has_mixed_precision: ClassVar[bool] = False  # True if its layers follow `mixed_precision`.
    lazy_parameters: ClassVar[tuple[str, ...]] = ()  # Tables of whose rows a batch reads only some.
    table_name: ClassVar[str] = "table"  # The parameter that `table_levels` describes.
    # The settings that mean nothing for this kind of field, each with the reason.
    unused_settings: ClassVar[dict[str, str]] = {"Training.smoothness_weight": "it has no regulariser"}

    def geometry(self, samples: Samples) -> tuple[Float[Array, "..."], Float[Array, "... features"]]:
        """Density before its activation, and the features that `colour` needs for each sample."""
        raise NotImplementedError

    def colour(self, features: Float[Array, "... features"], views: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
        """Colour in [0, 1]. `views` are unit directions that broadcast against `features`."""
        raise NotImplementedError

    def __call__(self, samples: Samples, views: Float[Array, "... 3"]) -> tuple[Array, Array]:
        raw, features = self.geometry(samples)
        return self.activation(raw), self.colour(features, views)

    @nn.nowrap
    def apply_method(self, method: str, params: Params, *inputs: Any) -> Any:
        """Runs the method of this name with these parameters, at `Model.precision`."""
        with self.at_precision():
            return self.apply({"params": params}, *inputs, method=method)

    @nn.nowrap
    def at_precision(self) -> contextlib.AbstractContextManager[Any]:
        """Gives `Model.precision` to every matrix product within, unless it states its own."""
        precision = self.matmul_precision
        return jax.default_matmul_precision(precision) if precision else contextlib.nullcontext()

    @nn.nowrap
    def check(self) -> None:
        """Raises `UserError` for impossible settings."""

    @nn.nowrap
    def ignored_settings(self) -> dict[str, str]:
        """Those of its own settings that the others leave without effect, each with the reason."""
        return {}

    @nn.nowrap
    def is_table(self) -> bool:
        """Whether a query is mostly a table lookup, and so about as cheap as one of the occupancy grid."""
        return self.looks_up or self.lattice() is not None

    @nn.nowrap
    def lattice(self) -> Lattice | None:
        """The cells that density is stored on, if any."""
        return None

    @nn.nowrap
    def table_levels(self) -> Levels | None:
        """The levels of its table, if it reads that only with `read_table`, so that it can be updated sparsely."""
        return None

    @nn.nowrap
    def sized_for(self, resolution: float, rays: float) -> dict[str, Any]:
        """The settings that `Training.minutes` gives it, for a run of this many `rays`.

        `resolution` is the number of cells along the box's mean side that those rays and the photos can resolve.
        """
        return {}

    @nn.nowrap
    def defers_colour(self) -> bool:
        """Whether it pays, when skipping, to keep features until the weights say which colours are needed."""
        return True

    @nn.nowrap
    def stage_starts(self) -> tuple[float, ...]:
        """The fractions of the run at which each stage after the first begins."""
        return ()

    @nn.nowrap
    def init_from_views(self, params: Params, views: Float[Array, "x y z"]) -> Params:
        """The parameters to start from. `views` spans the box, and is about how many training views see each point."""
        return params

    @nn.nowrap
    def at_progress(self, params: Params, progress: Array) -> Params:
        """The parameters as training uses them, when this share of the run is done."""
        return params

    @nn.nowrap
    def inherit(self, fresh: Params, previous: Self, trained: Params) -> Params:
        """The parameters that this stage starts from, given newly drawn ones and the previous stage's."""
        return trained

    @nn.nowrap
    def rate_factor(self, name: str, coverage: Float[Array, "x y z"]) -> float | Array:
        """What multiplies the learning rate of the top-level parameter or submodule called `name`.

        `coverage` spans the box, and is the share of the training views that see each point.
        """
        return 1.0

    @nn.nowrap
    def regulariser(self, params: Params) -> Array:
        """The penalty on the parameters that `Training.smoothness_weight` multiplies, such as total variation."""
        return jnp.zeros(())

    @nn.nowrap
    def baked(self, params: Params, samples: Samples, mask: Bool[Array, "..."] | None) -> tuple[Self, Params]:
        """An equal field that is cheaper to query at these samples."""
        return self, params

    @nn.nowrap
    def workspace(self) -> int:
        """The bytes that `baked` and its gradient take on an accelerator, however few the samples."""
        return 0


class PointField(Field):
    """A field that is queried at points, by default with hierarchical sampling as in NeRF."""


class ConeField(Field):
    """A field that is queried on stretches of a pixel's cone, each given as a Gaussian."""

    usual_strategy: ClassVar[str] = "cones"


class SplitField(Field):
    """A field whose density is cheap, so that density is queried at many points and colour at few."""

    usual_strategy: ClassVar[str] = "split"
    unused_settings: ClassVar[dict[str, str]] = {"Renderer.occupancy_resolution": "its occupancy follows its own grid"}


class VoxelField(Field):
    """A field that returns the optical depth of a ray's segment in each voxel of its `lattice()`."""

    outputs_optical_depth: ClassVar[bool] = True
    usual_strategy: ClassVar[str] = "voxels"
    unused_settings: ClassVar[dict[str, str]] = Field.unused_settings | SplitField.unused_settings
