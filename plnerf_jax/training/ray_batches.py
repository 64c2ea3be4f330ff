"""Builds rays from a batch of pixels, and reduces gradients and metrics over microbatches and devices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Params
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.devices import AXIS
from plnerf_jax.system.errors import require
from plnerf_jax.training.batches import Batch, Shared
from plnerf_jax.training.settings import Training


class RayBatch(NamedTuple):
    """What `loss_fn` takes: rays with their pixels, random keys and weights."""

    rays: Rays
    pixels: Batch
    keys: Array  # One for each ray.
    weight: Float[Array, "rays"]  # Over all devices, these add up to 1.
    shared: Shared  # The `overview`, with the step's number and the run's progress.

    def mean(self, values: Float[Array, "... rays"]) -> Float[Array, "..."]:
        """These rays' part of the weighted mean over the whole batch."""
        return (self.weight * values).sum(axis=-1)


def ray_batch(
    pixels: Batch, step: Array | int, overview: Shared, model: Model, training: Training, axis: str | None = None
) -> RayBatch:
    """The rays of the pixels that were drawn for this step, by `Pixels.draw` or by the trainer.

    Under `pmap`, `pixels` are one device's share, and `axis` names the devices.
    """

    def total(x: Array) -> Array:
        return jax.lax.psum(x.sum(), axis) if axis else x.sum()

    pixels, count = jax.tree.map(jnp.asarray, pixels), len(pixels.view)
    require(
        count % training.patch_size**2 == 0,
        f"These {count} rays are not whole patches of {training.patch_size**2}. Give each device whole patches.",
    )
    # A key for each ray of the whole batch, so that neither devices nor blocks change what is drawn.
    index = (jax.lax.axis_index(axis) * count if axis else 0) + jnp.arange(count)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(jax.random.key(overview.seed), step), index)
    weight = pixels.weight / jnp.maximum(total(jnp.asarray(pixels.weight)), 1e-9)
    known = jnp.zeros(()) if pixels.distances is None else total(weight * (pixels.distances > 0).any(axis=-1))
    shared = jax.tree.map(jnp.asarray, overview._replace(step=step, progress=step / training.steps, depth_share=known))
    rays = model.space.rays(overview.cameras, *map(jnp.asarray, (pixels.view, pixels.column, pixels.row)))
    return RayBatch(rays.of_photo(pixels.view % shared.photos), pixels, keys, weight, shared)


class PerRay(NamedTuple):
    """Marks a result that has an entry for each ray, so that the parts of a batch are joined and not summed."""

    value: Any


class Summed(NamedTuple):
    """Marks a value that a wrapper in `fast/` has already reduced over devices, so `sum_over_devices` skips it."""

    value: Any
    square: Array | float = 0.0  # This device's part of its squared norm.


def is_marked(node: Any) -> bool:
    return isinstance(node, PerRay | Summed)


def sum_over_devices(results: Any) -> Any:
    """A gradient and its `Metrics` for the whole batch, from those for each device's rays. Under `pmap`."""
    sums, of_each_ray = apart(results)

    def replaced(node: Any, total: Any) -> Any:
        return node._replace(square=total) if is_marked(node) else total

    totals = jax.lax.psum(jax.tree.map(lambda x: x.square if is_marked(x) else x, sums, is_leaf=is_marked), AXIS)
    gathered = jax.lax.all_gather(of_each_ray, AXIS, tiled=True)
    return together(jax.tree.map(replaced, sums, totals, is_leaf=is_marked), gathered)


def squared_norm(grads: Params) -> Float[Array, ""]:
    leaves = jax.tree.leaves(grads, is_leaf=lambda node: isinstance(node, Summed))
    return jnp.asarray(sum(x.square if isinstance(x, Summed) else jnp.vdot(x, x) for x in leaves), jnp.float32)


def apart(results: Any) -> tuple[Any, Any]:
    """The results that add up over rays, and those with an entry for each. Each has None in place of the others."""

    def part(per_ray: bool) -> Any:
        def kept(path: Any, node: Any) -> Any:
            return node if per_ray == (isinstance(node, PerRay) or getattr(path[-1], "name", "") == "errors") else None

        return jax.tree.map_with_path(kept, results, is_leaf=is_marked)

    return part(False), part(True)


def together(sums: Any, of_each_ray: Any) -> Any:
    """Undoes `apart`."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, sums, of_each_ray, is_leaf=lambda x: x is None or is_marked(x)
    )
