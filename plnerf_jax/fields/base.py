"""What a field is, and its three usual kinds."""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.fields.hooks import FieldHooks, Params
from plnerf_jax.geometry.boxes import Box
from plnerf_jax.geometry.samples import Samples
from plnerf_jax.system.errors import require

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


class Shading(NamedTuple):
    """All that a field gives at samples but their density."""

    rgb: Float[Array, "... 3"]
    extras: dict[str, Array]


class Field(FieldHooks, nn.Module):
    """A radiance field. Subclass one of its three kinds, such as `PointField`, and define `geometry` and `colour`.

    Nothing else is required. `FieldHooks` has the optional methods, for stages, learning rates and tables.
    """

    activation: Activation = sharp_softplus  # Turns raw density into density: @relu, @softplus, @sharp_softplus, @exp.
    # These six are set by the model, not by gin.
    box: Box = ((-1.5, -1.5, -1.5), (1.5, 1.5, 1.5))
    dtype: Any = jnp.float32  # Of matrix products. Parameters and results stay float32.
    stage: int = 0
    matmul_precision: str | None = dataclasses.field(default=None, kw_only=True)
    mixed_precision: bool = dataclasses.field(default=False, kw_only=True)
    training_photos: int = dataclasses.field(default=1, kw_only=True)  # Their number. `samples.photo` is below it.

    outputs_optical_depth: ClassVar[bool] = False  # True if it returns a segment's optical depth in place of density.
    queried_on_cones: ClassVar[bool] = False  # True if it takes a Gaussian for each stretch of a pixel's cone.
    usual_strategy: ClassVar[str] = "hierarchical"

    def geometry(self, samples: Samples) -> tuple[Float[Array, "..."], Float[Array, "... features"]]:
        """Density before its activation, and the features that `colour` needs for each sample."""
        raise NotImplementedError

    def colour(self, features: Float[Array, "... features"], views: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
        """Colour in [0, 1]. `views` are unit directions that broadcast against `features`."""
        raise NotImplementedError

    def extras(self, features: Float[Array, "... features"], views: Float[Array, "... 3"]) -> dict[str, Array]:
        """Optional values by name, each [...] or [..., channels]. They are composited into `Pass.extras`."""
        return {}

    def __call__(self, samples: Samples, views: Float[Array, "... 3"]) -> tuple[Array, Array]:
        raw, features = self.geometry(samples.of_photo())
        views = jnp.expand_dims(views, tuple(range(samples.points.ndim - views.ndim)))
        return self.activation(raw), self._shading(features, views).rgb  # With the extras, so that `init` meets them.

    @nn.nowrap
    def shaded(self, params: Params, features: Array, views: Float[Array, "... 3"]) -> Shading:
        """`colour` and `extras` with these parameters. It raises `UserError` if either has the wrong shape."""
        return self.apply_method("_shading", params, features, views)

    @nn.nowrap
    def _shading(self, features: Array, views: Array) -> Shading:
        name, batch = type(self).__name__, jax.tree.leaves(features)[0].shape[: views.ndim - 1]
        rgb, extras = self.colour(features, views), self.extras(features, views)
        shape = getattr(rgb, "shape", None)
        require(
            shape == (*batch, 3),
            f"{name}.colour gave {type(rgb).__name__ if shape is None else f'the shape {shape}'} where {(*batch, 3)} "
            "is needed: red, green and blue for each sample. Return any further outputs from a method "
            'extras(self, features, views), as in {"label": ...}.',
        )
        require(
            isinstance(extras, dict) and all(isinstance(key, str) and re.fullmatch(r"\w+", key) for key in extras),
            f'{name}.extras must return a dictionary, such as {{"label": ...}}. Its keys go into the names of files, '
            "so use only letters, digits and underscores.",
        )
        return Shading(rgb, {key: _for_each(value, batch, f"{name}.extras", key) for key, value in extras.items()})

    @nn.nowrap
    def apply_method(self, method: str, params: Params, *inputs: Any) -> Any:
        """Runs the method of this name with these parameters, at `Model.precision`."""
        inputs = tuple(one.of_photo() if isinstance(one, Samples) else one for one in inputs)
        with self.at_precision():
            return self.apply({"params": params}, method=lambda bound: getattr(bound, method)(*inputs))

    @nn.nowrap
    def at_precision(self) -> contextlib.AbstractContextManager[Any]:
        """Gives `Model.precision` to every matrix product within, unless it states its own."""
        precision = self.matmul_precision
        return jax.default_matmul_precision(precision) if precision else contextlib.nullcontext()


def _for_each(value: Any, batch: tuple[int, ...], method: str, key: str) -> Array:
    """An extra output for each sample, even if it depends on the view direction alone."""
    shape = getattr(value, "shape", None)
    fits = shape is not None and len(shape) - len(batch) in (0, 1) and 0 not in shape[len(batch) :]
    require(
        fits and all(given in (1, wanted) for given, wanted in zip(value.shape, batch, strict=False)),
        f"{method} gave {type(value).__name__ if shape is None else f'the shape {shape}'} as {key!r}, for samples of "
        f"the shape {batch}. Return an array of that shape, or with one more axis of channels.",
    )
    return jnp.broadcast_to(jnp.asarray(value, jnp.float32), batch + value.shape[len(batch) :])


class PointField(Field):
    """A field that is queried at points, by default with hierarchical sampling as in NeRF."""


class ConeField(Field):
    """A field that is queried on stretches of a pixel's cone, each given as a Gaussian."""

    queried_on_cones: ClassVar[bool] = True
    usual_strategy: ClassVar[str] = "cones"


class VoxelField(Field):
    """A field that returns the optical depth of a ray's segment in each voxel of its `lattice()`."""

    outputs_optical_depth: ClassVar[bool] = True
    usual_strategy: ClassVar[str] = "voxels"
    unused_settings: ClassVar[dict[str, str]] = Field.unused_settings | {
        "Renderer.occupancy_resolution": "its occupancy follows its own grid"
    }
