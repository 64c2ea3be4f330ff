"""The `Model` settings."""

import dataclasses
from typing import Any, ClassVar, Literal, Self

import jax.numpy as jnp

from plnerf_jax.fields.base import Field
from plnerf_jax.fields.nerf import NeRF

# The attributes of a field that are no settings of its own. These settings, the model and Flax set them.
SET_FROM_OUTSIDE = {"box", "dtype", "matmul_precision", "mixed_precision", "stage", "training_photos", "parent", "name"}


@dataclasses.dataclass(frozen=True)
class ModelSettings:
    """Which field is trained, and the precision of its matrix products."""

    field: type[Field] = NeRF  # @NeRF, @MipNeRF, @DIVeR, @FeatureGrid, or your own.
    # The type of the inputs to the networks' matrix products. Parameters and the maths along a ray stay float32.
    dtype: Literal["float32", "bfloat16"] = "float32"
    # How far those products may round float32 inputs. None takes the device's default, which keeps 10 bits of
    # mantissa on a recent GPU, 7 on a TPU and all on a CPU. 'highest' keeps all everywhere.
    precision: Literal["bfloat16", "tensorfloat32", "highest"] | None = None
    # Keep the activations between layers, and their gradients, in bfloat16. It is for @NeRF, @MipNeRF and @DIVeR.
    mixed_precision: bool = False

    name: ClassVar[str] = "Model"  # In gin.

    @classmethod
    def of(cls, field: Field) -> Self:
        dtype = jnp.dtype(field.dtype).name
        return cls(type(field), dtype, field.matmul_precision, field.mixed_precision)  # type: ignore[arg-type]

    def make_field(self, **settings: Any) -> Field:
        dtype, mixed = jnp.dtype(self.dtype).type, self.mixed_precision
        return self.field(**settings, dtype=dtype, matmul_precision=self.precision, mixed_precision=mixed)
