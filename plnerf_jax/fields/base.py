"""What a field is, and its four usual kinds."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from plnerf_jax.geometry.boxes import Box
from plnerf_jax.geometry.lattice import Lattice
from plnerf_jax.geometry.places import Places

Params = Any
Activation = Callable[[Array], Array]
Answer = Literal["opacity", "optical depth"]


def relu(raw: Array) -> Array:
    return jax.nn.relu(raw)


def softplus(raw: Array) -> Array:
    """Mip-NeRF's: softplus with a bias of -1."""
    return jax.nn.softplus(raw - 1)


def sharp_softplus(raw: Array) -> Array:
    """Softplus with β = 10: within 0.07 of ReLU, but its gradient is never zero."""
    return jax.nn.softplus(10 * raw) / 10


def exp(raw: Array) -> Array:
    """exp(raw - 1), which reaches solid opacity in few steps. Past 400 it goes on as a straight line."""
    capped = jnp.minimum(raw - 1, 6.0)
    return jnp.exp(capped) * (raw - capped)


class Field(nn.Module):
    """Subclass one of the four kinds below, and define `geometry` and `colour`."""

    activation: Activation = sharp_softplus
    # These four are set by the model, not by gin.
    box: Box = ((-1.5, -1.5, -1.5), (1.5, 1.5, 1.5))
    dtype: Any = jnp.float32  # Of matrix products. Parameters and results stay float32.
    stage: int = 0
    matmul_precision: str | None = dataclasses.field(default=None, kw_only=True)

    gives: ClassVar[Answer] = "opacity"  # At a place, or over a segment. A strategy takes one or the other.
    usual_strategy: ClassVar[str] = "hierarchical"
    looks_up: ClassVar[bool] = False  # True if it is mostly a table, though it has no `lattice`.
    lazy_parameters: ClassVar[tuple[str, ...]] = ()  # Tables of whose rows a batch reads only some.
    # The settings that mean nothing for this kind of field, each with the reason.
    unused_settings: ClassVar[dict[str, str]] = {"Training.smoothness_weight": "it has no smoothness prior"}

    def geometry(self, places: Places) -> tuple[Float[Array, "..."], Float[Array, "... features"]]:
        """Opacity before its activation, and whatever `colour` needs to know of each place."""
        raise NotImplementedError

    def colour(self, features: Float[Array, "... features"], views: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
        """Colour in [0, 1]. `views` are unit directions that broadcast against `features`."""
        raise NotImplementedError

    def __call__(self, places: Places, views: Float[Array, "... 3"]) -> tuple[Array, Array]:
        raw, features = self.geometry(places)
        return self.activation(raw), self.colour(features, views)

    @nn.nowrap
    def ask(self, method: str, params: Params, *inputs: Any) -> Any:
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
        """The cells that opacity is stored on, if any."""
        return None

    @nn.nowrap
    def defers_colour(self) -> bool:
        """Whether it pays, when skipping, to keep features until the weights say which colours are needed."""
        return True

    @nn.nowrap
    def stage_starts(self) -> tuple[float, ...]:
        """The fractions of the run at which each stage after the first begins."""
        return ()

    @nn.nowrap
    def informed(self, params: Params, views: Float[Array, "x y z"]) -> Params:
        """The parameters to start from. `views` spans the box, and is about how many training views see each place."""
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

        `coverage` spans the box, and is the share of the training views that see each place.
        """
        return 1.0

    @nn.nowrap
    def roughness(self, params: Params) -> Array:
        """What `Training.smoothness_weight` penalises."""
        return jnp.zeros(())

    @nn.nowrap
    def baked(self, params: Params, places: Places, alive: Bool[Array, "..."] | None) -> tuple[Self, Params]:
        """An equal field that is cheaper to ask at these places."""
        return self, params


class PointField(Field):
    """Usually asked at points: a coarse pass, then a fine one at the coarse and the resampled points together."""


class ConeField(Field):
    """Usually asked about stretches of a pixel's cone, each given as a Gaussian."""

    usual_strategy: ClassVar[str] = "cones"


class SplitField(Field):
    """Opacity is cheap and colour is dear, so opacity is usually read at many points and colour at few."""

    usual_strategy: ClassVar[str] = "split"
    unused_settings: ClassVar[dict[str, str]] = {"Renderer.occupancy_resolution": "its occupancy follows its own grid"}


class VoxelField(Field):
    """Asked once in each voxel of `lattice()` that a ray crosses. It gives that segment's optical depth."""

    gives: ClassVar[Answer] = "optical depth"
    usual_strategy: ClassVar[str] = "voxels"
    unused_settings: ClassVar[dict[str, str]] = Field.unused_settings | SplitField.unused_settings
