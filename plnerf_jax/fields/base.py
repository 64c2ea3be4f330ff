"""What a field is, and its three usual kinds."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.fields.hooks import FieldHooks, Params
from plnerf_jax.geometry.boxes import Box
from plnerf_jax.geometry.samples import Samples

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


ACTIVATIONS = (relu, softplus, sharp_softplus, exp)


class Field(FieldHooks, nn.Module):
    """A radiance field. Subclass one of its three kinds, such as `PointField`, and define `geometry` and `colour`.

    Nothing else is required. `FieldHooks` has the optional methods, for stages, learning rates and tables.
    """

    activation: Activation = sharp_softplus  # Turns raw density into density: @relu, @softplus, @sharp_softplus, @exp.
    # These five are set by the model, not by gin.
    box: Box = ((-1.5, -1.5, -1.5), (1.5, 1.5, 1.5))
    dtype: Any = jnp.float32  # Of matrix products. Parameters and results stay float32.
    stage: int = 0
    matmul_precision: str | None = dataclasses.field(default=None, kw_only=True)
    mixed_precision: bool = dataclasses.field(default=False, kw_only=True)

    outputs_optical_depth: ClassVar[bool] = False  # True if it returns a segment's optical depth in place of density.
    usual_strategy: ClassVar[str] = "hierarchical"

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
            return self.apply({"params": params}, method=lambda bound: getattr(bound, method)(*inputs))

    @nn.nowrap
    def at_precision(self) -> contextlib.AbstractContextManager[Any]:
        """Gives `Model.precision` to every matrix product within, unless it states its own."""
        precision = self.matmul_precision
        return jax.default_matmul_precision(precision) if precision else contextlib.nullcontext()


class PointField(Field):
    """A field that is queried at points, by default with hierarchical sampling as in NeRF."""


class ConeField(Field):
    """A field that is queried on stretches of a pixel's cone, each given as a Gaussian."""

    usual_strategy: ClassVar[str] = "cones"


class VoxelField(Field):
    """A field that returns the optical depth of a ray's segment in each voxel of its `lattice()`."""

    outputs_optical_depth: ClassVar[bool] = True
    usual_strategy: ClassVar[str] = "voxels"
    unused_settings: ClassVar[dict[str, str]] = Field.unused_settings | {
        "Renderer.occupancy_resolution": "its occupancy follows its own grid"
    }
