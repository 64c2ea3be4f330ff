"""How many rays to take at once. This changes speed and memory, and no result."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from plnerf_jax.fields.base import Params
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.kernels.compaction import Capacity

_TRACED_RAYS = 2**14  # So many that what does not grow with them hardly counts.
_COPIES = 6  # Of the parameters: themselves, Adam's two moments, a block's gradient, the sum of those, and the update.
_SCRATCH = 2**26  # For the batches, and for the libraries that multiply matrices.
_NEAR_CACHE = 2**26
_MOST_BYTES = 2**34  # A larger block is no faster, and its arrays could pass what 32 bits index.


class Footprint(NamedTuple):
    """An estimate of training's memory, in bytes. It errs on the high side, as `make test-cuda` checks."""

    parameters: int
    per_ray: float
    workspace: int = 0  # What the field takes whatever the number of rays.

    @classmethod
    def of(cls, render: Callable[..., Any], params: Params, rays: Rays) -> Self:
        """From the arrays that `render` keeps for its gradient when nothing is skipped. The arguments are shapes."""

        def kept(params: Params, rays: Rays) -> Any:
            keys = jax.random.split(jax.random.key(0), _TRACED_RAYS)
            return jax.vjp(lambda params: Capacity().run(render, params, rays, keys)[0], params)

        many = jax.tree.map(lambda x: jax.ShapeDtypeStruct((_TRACED_RAYS, *x.shape[1:]), x.dtype), rays)
        return cls(_bytes(params), _bytes(jax.eval_shape(kept, params, many)) / _TRACED_RAYS)

    def total(self, rays: int) -> float:
        """With blocks of this many rays."""
        return _SCRATCH + _COPIES * self.parameters + self.workspace + rays * self.per_ray

    def rays(self, memory: float) -> int:
        """The largest block that fits in this many bytes."""
        return _power_of_two(min(0.9 * memory - self.total(0), _MOST_BYTES) / self.per_ray)

    def rays_near_cache(self) -> int:
        """The largest block that suits a network on a CPU. With the paper's, one of 256 rays takes twice as long."""
        return _power_of_two(_NEAR_CACHE / self.per_ray)


def in_cache(queries_per_ray: float, cheap: bool) -> int:
    """Few enough rays that their activations stay in a CPU's cache."""
    return _power_of_two((32768 if cheap else 2048) / queries_per_ray)


def filling(queries_per_ray: float, is_table: bool) -> int:
    """Enough rays to keep an accelerator busy, and no more, so that images can be rendered beside a training run."""
    return _power_of_two((2**22 if is_table else 2**19) / queries_per_ray)


def _power_of_two(most: float) -> int:
    return 2 ** math.floor(math.log2(max(most, 1)))


def _bytes(tree: Any) -> int:
    """A card with no bfloat16 units keeps such arrays as float32."""
    return sum(x.size * (4 if x.dtype == jnp.bfloat16 else x.dtype.itemsize) for x in jax.tree.leaves(tree))
