"""The layers that the fields share."""

from typing import Any, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.kernels.mixed import mixed_product, mixed_relu
from plnerf_jax.system.tuning import with_stored_gradient

# How weights start: as in NeRF, as in PyTorch, as NeRF's with a gain of √2 before each ReLU, or as in MultiNeRF.
Start = Literal["glorot", "pytorch", "glorot_relu", "he"]


class Linear(nn.Module):
    """A dense layer on the concatenation of its inputs, which is never formed.

    The inputs may broadcast, so a view direction is multiplied once for a ray and not once for each sample.
    A `mixed` layer does form it, in bfloat16. The result is always float32.
    """

    inputs: int
    outputs: int
    dtype: Any = jnp.float32
    start: Start = "glorot"
    mixed: bool = False
    first_bias: float = 0.0  # Unless it starts as in PyTorch.

    def setup(self) -> None:
        def by_inputs(key: Array, shape: tuple[int, ...]) -> Array:
            return jax.random.uniform(key, shape, minval=-1, maxval=1) / self.inputs**0.5

        glorot = nn.initializers.variance_scaling(2.0 if self.start == "glorot_relu" else 1.0, "fan_avg", "uniform")
        scaled = nn.initializers.he_uniform() if self.start == "he" else glorot
        constant = nn.initializers.constant(self.first_bias)
        kernel, bias = (by_inputs, by_inputs) if self.start == "pytorch" else (scaled, constant)
        self.kernel = self.param("kernel", kernel, (self.inputs, self.outputs))
        self.bias = self.param("bias", bias, (self.outputs,))

    def __call__(self, *parts: Array) -> Array:
        if self.mixed:
            return joined_product(parts, self.kernel) + self.bias
        total, start = self.bias, 0
        for part in parts:
            total = total + product(part, self.kernel[start : start + part.shape[-1]], self.dtype)
            start += part.shape[-1]
        return total


def product(x: Array, kernel: Array, dtype: Any) -> Array:
    flat = x.reshape(-1, x.shape[-1]).astype(dtype)
    result = jnp.dot(flat, kernel.astype(dtype), preferred_element_type=jnp.float32)
    # Compositing transposes colours. Such a narrow result is cheap to store.
    return (with_stored_gradient(result) if 1 < result.shape[1] <= 4 else result).reshape(*x.shape[:-1], -1)


def joined_product(parts: tuple[Array, ...], kernel: Array) -> Array:
    """The product of mixed precision, for the concatenation of parts that may broadcast."""
    batch = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
    rows = (jnp.broadcast_to(part, (*batch, part.shape[-1])).reshape(-1, part.shape[-1]) for part in parts)
    return mixed_product(tuple(part.astype(jnp.bfloat16) for part in rows), kernel).reshape(*batch, -1)


def relu(x: Array, mixed: bool) -> Array:
    """A hidden layer's activations. In mixed precision they are bfloat16."""
    return mixed_relu(x) if mixed else nn.relu(x)


class Trunk(nn.Module):
    """NeRF's stack of ReLU layers, which sees its input again after the fifth."""

    depth: int
    width: int
    dtype: Any = jnp.float32
    start: Start = "glorot"
    mixed: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "... inputs"]) -> Float[Array, "... width"]:
        hidden = x
        for i in range(self.depth):
            parts = (x, hidden) if i == 5 else (hidden,)
            inputs = sum(part.shape[-1] for part in parts)
            layer = Linear(inputs, self.width, self.dtype, self.start, self.mixed, name=f"layer_{i}")
            hidden = relu(layer(*parts), self.mixed)
        return hidden
