"""Dividing among the devices some rays that they all have, such as those that a regulariser renders."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from plnerf_jax.fields.base import Params


def divided(render: Callable[[Params, Any], Any], params: Params, per_ray: Any, axis: str) -> Any:
    """`render(params, per_ray)`, of which each device computes a part. Under a `pmap` over `axis`.

    All devices get the whole result and the whole gradient, as if each had rendered every ray.
    """
    count, devices = len(jax.tree.leaves(per_ray)[0]), jax.lax.psum(1, axis)
    share = -(-count // devices)
    own = jnp.minimum(jax.lax.axis_index(axis) * share + jnp.arange(share), count - 1)
    params, per_ray = jax.tree.map(
        lambda x: _with_mean_gradient(x, axis) if jnp.issubdtype(x.dtype, jnp.floating) else x, (params, per_ray)
    )
    part = render(params, jax.tree.map(lambda x: x[own], per_ray))
    return jax.tree.map(lambda x: jax.lax.all_gather(x, axis, tiled=True)[:count], part)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _with_mean_gradient(x: jax.Array, axis: str) -> jax.Array:
    """The mean and not the sum, since the gradient of `all_gather` has added up every device's copy of the loss."""
    return x


_with_mean_gradient.defvjp(lambda x, _: (x, None), lambda axis, _, gradient: (jax.lax.pmean(gradient, axis),))
