"""Whole images, shared out over every device of every host."""

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from plnerf_jax.fields.base import Params
from plnerf_jax.geometry.cameras import Camera, CameraTable
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.kernels.compaction import Capacity, Planner
from plnerf_jax.kernels.sparse import sparse_map
from plnerf_jax.rendering.model import Model
from plnerf_jax.rendering.occupancy import Occupancy
from plnerf_jax.system import devices
from plnerf_jax.system.tuning import Platform, platform

MOST_CAMERAS = 16  # Every table of cameras is filled up to this length, so that one program serves them all.
_USUAL = ""  # Among pixels' extras, the key of their colour, mean distance, opacity and median distance.
_log = logging.getLogger(__name__)


class Picture(NamedTuple):
    """A rendered image."""

    rgb: Float[np.ndarray, "height width 3"]
    distance: Float[np.ndarray, "height width"]  # Along each ray, in the input's units; far where empty.
    opacity: Float[np.ndarray, "height width"]


class Layers(NamedTuple):
    """A `Picture` with its median depth, and the field's extra outputs."""

    rgb: Float[np.ndarray, "height width 3"]
    distance: Float[np.ndarray, "height width"]
    opacity: Float[np.ndarray, "height width"]
    median: Float[np.ndarray, "height width"]  # The distance at which half of the light is left; far if more is.
    extras: dict[str, np.ndarray] = {}  # Each [height, width] or [height, width, channels].

    @property
    def picture(self) -> Picture:
        """Its colour, distance and opacity."""
        return Picture(self.rgb, self.distance, self.opacity)

    @property
    def surface(self) -> Float[np.ndarray, "height width"]:
        """The median distance, and 0 where a ray meets no surface."""
        return np.where(self.opacity > 0.5, self.median, 0)


class ImageRenderer:
    """Renders images of one model. Memory beyond the image itself does not depend on the image's size."""

    def __init__(
        self, model: Model, params: Params, occupancy: Occupancy | None = None, *, on_devices: bool = False
    ) -> None:
        """With `on_devices`, each device has its copy of the arrays already, as in training."""
        self.model = model
        self._state = (params, occupancy) if on_devices else devices.share((params, occupancy))

    def __call__(self, camera: Camera) -> Picture:
        """With many hosts, all must call this together, and all get the picture."""
        return self.layers(camera).picture

    def layers(self, camera: Camera, photo: int = -1) -> Layers:
        """The same with median depth and extras. `photo` is what the field is told as `samples.photo`."""
        return self.at([camera], 0, np.arange(camera.height)[:, None], np.arange(camera.width), photo)

    def at(self, cameras: Sequence[Camera], view: ArrayLike, row: Any, column: Any, photo: int = -1) -> Layers:
        """Only these pixels of up to `MOST_CAMERAS` cameras. The indices broadcast to the shape of the result."""
        width, height = max(camera.width for camera in cameras), max(camera.height for camera in cameras)
        stacked = np.asarray((np.multiply(view, height) + row) * width + column, np.int32)
        table = self.model.space.camera_table(cameras)
        table = devices.replicate(jax.tree.map(lambda x: np.resize(x, (MOST_CAMERAS, *x.shape[1:])), table))
        send = functools.partial(self._send, table, stacked.ravel(), (width, width * height, photo))
        out = _Gathered(stacked.size, {})
        if not platform().fixed_work:
            # A call takes several of the largest blocks, so that few of them are part empty.
            several = self.model.strategy.least_block * (16 if out.pixels > 2**18 else 4)
            size = max(self.model.block_size, 4096, several) * jax.device_count()
            for start in range(0, out.pixels, size):
                out.fill(block := start + np.arange(size), send(None, block)[0])
        else:
            while not self._within_capacity(_planner(self.model, platform()), send, out):
                _log.debug("Rendering again under another capacity of samples.")
        extras = {name: rows.reshape(stacked.shape + rows.shape[1:]) for name, rows in out.arrays.items()}
        image = extras.pop(_USUAL)
        return Layers(image[..., :3], image[..., 3], image[..., 4], image[..., 5], extras)

    def _within_capacity(self, planner: Planner, send: Callable[..., Any], out: "_Gathered") -> bool:
        """Fills `out`, unless the capacity overflows or the first block shows that a much smaller one will do."""
        capacity = planner.capacity
        size = self.model.rays_within(capacity, training=False) * jax.device_count()
        pixels = np.arange(out.pixels + -out.pixels % size, dtype=np.int32)
        if (
            capacity.shares or self.model.renderer.skip or self.model.masked
        ):  # So that every block needs about the same.
            np.random.default_rng(0).shuffle(pixels)
        blocks = pixels.reshape(-1, size)

        def fill(blocks: np.ndarray) -> bool:
            """They are all sent before any is waited for."""
            parts, needed = zip(*[send(capacity, block) for block in blocks], strict=True)
            planner.observe(most := np.max(jax.device_get(needed), axis=0)[:1])
            for block, part in zip(blocks, parts, strict=True):
                out.fill(block, part)
            return not capacity.overflows(most).any()

        if capacity.shares or len(blocks) == 1:
            return fill(blocks)
        return fill(blocks[:1]) and planner.capacity == capacity and fill(blocks[1:])

    def _send(
        self, table: CameraTable, stacked: np.ndarray, numbers: Any, capacity: Capacity | None, block: np.ndarray
    ) -> Any:
        """Devices take pixels in turn, so that each has as much of the object as the others."""
        local, pixels = jax.local_device_count(), stacked[block % len(stacked)]
        pixels = np.where(block < len(stacked), pixels, ~pixels)  # Those that only fill the block are negative.
        own = pixels.reshape(-1, jax.process_count(), local)[:, jax.process_index()].T
        return compiled_pixels(self.model, capacity)(self._state, table, own, *(np.full(local, n) for n in numbers))


class _Gathered(NamedTuple):
    """The outputs of this many `pixels`, on the host."""

    pixels: int
    arrays: dict[str, np.ndarray]

    def fill(self, block: np.ndarray, part: dict[str, Array]) -> None:
        for name, values in part.items():
            channels, asked = values.shape[2:], block < self.pixels
            rows = devices.from_all_hosts(values).reshape(jax.device_count(), -1, *channels).swapaxes(0, 1)
            if name not in self.arrays:
                self.arrays[name] = np.empty((self.pixels, *channels), np.float32)
            self.arrays[name][block[asked]] = rows.reshape(-1, *channels)[asked]


@functools.lru_cache(maxsize=16)
def _planner(model: Model, device: Platform) -> Planner:
    """Kept from one `ImageRenderer` to the next, as the compiled programs are."""
    return Planner(patience=1)


@functools.lru_cache(maxsize=16)
def compiled_pixels(model: Model, capacity: Capacity | None) -> Callable[..., tuple[dict[str, Array], Array | None]]:
    """A `pmap` that gives pixels' `Layers`, and what they needed of the capacity if there is one.

    Without a capacity it loops over blocks of the rays that may hit something. With one, the pixels are a single block.
    """
    space = model.space

    def block(state: Any, inputs: tuple[Rays, Array]) -> dict[str, Array]:
        (params, occupancy), (rays, pixel) = state, inputs
        keys = jax.vmap(jax.random.key)(pixel) if model.renderer.jitter_tests else None
        final = model.with_renderer(noise=0.0).render(params, rays, keys, occupancy)[-1]
        mean, median = model.distance(final, rays), model.median_distance(final, rays)
        return final.extras | {_USUAL: jnp.column_stack([jnp.clip(final.rgb, 0, 1), mean, final.opacity, median])}

    def render(state: Any, table: CameraTable, pixel: Array, width: Array, count: Array, photo: Any = -1) -> Any:
        asked = pixel >= 0
        view, pixel = jnp.divmod(jnp.where(asked, pixel, ~pixel), count)
        row, column = jnp.divmod(pixel, width)
        rays, size = space.rays(table, view, column, row).of_photo(photo), len(pixel)
        wanted = asked & model.may_hit(state[0], rays, state[1])
        far = space.distances(rays, rays.far[:, None])
        empty = jnp.column_stack([jnp.broadcast_to(jnp.array(space.background), (size, 3)), far, jnp.zeros(size), far])
        if capacity is None:
            found, needed = sparse_map(block, state, (rays, pixel), wanted, model.block_size), None
        else:
            found, needed = capacity.run(block, state, (rays, pixel))
        found = {name: jnp.where(wanted, x.T, empty.T if name == _USUAL else 0).T for name, x in found.items()}
        return found, jax.lax.pmax(needed, devices.AXIS)

    return jax.pmap(render, devices.AXIS)
