"""The two halves of a layer in mixed precision, with gradients that keep every large array in bfloat16."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, BFloat16, Float

_ALIGNMENT = 8  # A GPU's tensor cores read rows in groups of 16 bytes.


@jax.custom_vjp
def mixed_product(
    parts: tuple[BFloat16[Array, "rows _"], ...], kernel: Float[Array, "inputs outputs"]
) -> Float[Array, "rows outputs"]:
    """The concatenation of `parts` times the `kernel`, which is rounded to bfloat16. Sums and the result are float32.

    JAX's own gradient would multiply by the result's gradient in float32, so XLA would store that at twice the size,
    and it would round the kernel's gradient. This one rounds the former and not the latter.
    """
    return _forward(parts, kernel)[0]


def _forward(parts: tuple[Array, ...], kernel: Array) -> tuple[Array, Any]:
    # On a GPU, one product of the joined parts moves fewer bytes than the sum of a product for each.
    padding = -len(kernel) % _ALIGNMENT
    joined = jnp.concatenate([*parts, jnp.zeros((len(parts[0]), padding), jnp.bfloat16)], axis=1)
    kernel = kernel.astype(jnp.bfloat16)
    blocks = jnp.split(kernel, list(itertools.accumulate(part.shape[1] for part in parts[:-1])))
    return _product("ri,io->ro", joined, jnp.pad(kernel, ((0, padding), (0, 0)))), (joined, blocks)


def _backward(kept: Any, cotangent: Array) -> tuple[tuple[Array, ...], Array]:
    (joined, blocks), cotangent = kept, cotangent.astype(jnp.bfloat16)
    of_parts = tuple(_product("ro,io->ri", cotangent, block).astype(jnp.bfloat16) for block in blocks)
    return of_parts, _product("ri,ro->io", joined, cotangent)[: sum(map(len, blocks))]


def _product(axes: str, a: Array, b: Array) -> Array:
    return jnp.einsum(axes, a, b, precision="default", preferred_element_type=jnp.float32)


mixed_product.defvjp(_forward, _backward)


@jax.custom_jvp
def mixed_relu(x: Float[Array, "..."]) -> BFloat16[Array, "..."]:
    """ReLU, rounded to bfloat16. Its gradient reads the result, which the next layer keeps anyway, and not `x`."""
    return jnp.maximum(x, 0).astype(jnp.bfloat16)


mixed_relu.defjvps(lambda tangent, result, x: jnp.where(result > 0, tangent.astype(jnp.bfloat16), 0))
