"""Whole images, shared out over every device of every host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plnerf_jax.fields.base import Params
from plnerf_jax.geometry.cameras import Camera, CameraTable
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.kernels.sparse import sparse_map
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.system import devices


class Picture(NamedTuple):
    rgb: Float[np.ndarray, "height width 3"]
    distance: Float[np.ndarray, "height width"]  # Along each ray, in the input's units; far where empty.
    opacity: Float[np.ndarray, "height width"]


class ImageRenderer:
    """Renders images of one model. Memory beyond the image itself does not depend on the image's size."""

    def __init__(self, model: Model, params: Params, occupancy: Occupancy | None = None) -> None:
        self.model = model
        self._state = devices.replicate((params, occupancy))

    def __call__(self, camera: Camera) -> Picture:
        """With many hosts, all must call this together, and all get the picture."""
        count, local, everywhere = camera.width * camera.height, jax.local_device_count(), jax.device_count()
        size = max(self.model.block_size, 4096 if devices.on_cpu() else 65536)
        table = devices.replicate(self.model.space.camera_table([camera]))
        render = _compiled(self.model, size)
        out = np.empty((count, 5), np.float32)
        for start in range(0, count, size * everywhere):
            # Devices take pixels in turn, so that each has as much of the object as the others.
            first = start + jax.process_index() * local + np.arange(local)
            part = render(self._state, table, first, np.full(local, camera.width), np.full(local, count))
            rows = devices.from_all_hosts(part).reshape(everywhere, size, 5).swapaxes(0, 1).reshape(-1, 5)
            out[start : start + len(rows)] = rows[: count - start]
        image = out.reshape(camera.height, camera.width, 5)
        return Picture(image[..., :3], image[..., 3], image[..., 4])


@functools.lru_cache(maxsize=16)
def _compiled(model: Model, size: int) -> Callable[..., Array]:
    space = model.space

    def block(state: Any, inputs: tuple[Rays, Array]) -> Array:
        (params, occupancy), (rays, pixel) = state, inputs
        keys = jax.vmap(jax.random.key)(pixel) if model.renderer.jitter_tests else None
        final = model.with_renderer(noise=0.0).render(params, rays, keys, occupancy)[-1]
        return jnp.column_stack([jnp.clip(final.rgb, 0, 1), model.distance(final, rays), final.opacity])

    def render(state: Any, table: CameraTable, first: Array, width: Array, count: Array) -> Array:
        pixel = first + jnp.arange(size) * jax.device_count()
        row, column = jnp.divmod(jnp.minimum(pixel, count - 1), width)
        rays = space.rays(table, jnp.zeros_like(pixel), column, row)
        wanted = (pixel < count) & model.may_hit(state[0], rays, state[1])
        far = space.distances(rays, rays.far[:, None])
        empty = jnp.column_stack([jnp.broadcast_to(jnp.array(space.background), (size, 3)), far, jnp.zeros(size)])
        return jnp.where(wanted[:, None], sparse_map(block, state, (rays, pixel), wanted, model.block_size), empty)

    return jax.pmap(render, devices.AXIS)
