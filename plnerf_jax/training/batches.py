"""The training pixels, kept as bytes."""

import functools
import hashlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plnerf_jax.geometry.cameras import CameraTable
from plnerf_jax.geometry.space import Space
from plnerf_jax.scenes.scene import View
from plnerf_jax.system import devices
from plnerf_jax.system.errors import require
from plnerf_jax.system.tuning import platform
from plnerf_jax.training import drawing, traced
from plnerf_jax.training.coverage import coverage, share_of_views
from plnerf_jax.training.drawing import Batch, Pool
from plnerf_jax.training.error_map import Errors
from plnerf_jax.training.groups import Groups
from plnerf_jax.training.pools import Pools
from plnerf_jax.training.settings import Training, with_numbers


class Shared(NamedTuple):
    """Values common to all rays of a batch, which callers name `overview`. Changing them does not recompile."""

    seed: np.int32
    cameras: CameraTable
    pixel_count: Any  # The number of pixels in all training photos.
    sizes: Any  # Each view's width and height.
    coverage: Float[Array, "x y z"] | None = None  # For a field whose `rate_factor` reads it.
    # `ray_batch` adds these three, which differ between steps.
    step: Any = None  # The number of steps taken.
    progress: Any = None  # From 0 at the first step towards 1 at the last.
    depth_share: Any = None  # The share of the whole batch that has a true depth.
    photos: Any = 1  # The number of training photos. With `Data.scales`, the views are these, once for each scale.


def bytes_for(views: Sequence[View], with_depth: bool, with_points: bool) -> int:
    """The memory that `Pixels` takes for these views, with one depth hypothesis."""
    distances = with_depth or (with_points and any(view.frame.points is not None for view in views))
    each = 4 + any(view.frame.mask for view in views) + 4 * distances
    each += sum(values[0, 0].nbytes for values in _first_extras(views).values())
    return each * sum(view.size[0] * view.size[1] for view in views)


def _first_extras(views: Sequence[View]) -> dict[str, np.ndarray]:
    """The first view's maps of `Data.extras`, once it is known that every view has them."""
    if (maps := views[0].maps) is None:
        return {}
    for name in maps.folders:
        maps.files(name, list(dict.fromkeys(view.frame for view in views)))
    return {name: views[0].extra(name) for name in sorted(maps.folders)}


class Pixels:
    """The pixels of every training view at every scale, from which batches are drawn."""

    def __init__(
        self, views: Sequence[View], scales: Sequence[int] = (1,), with_depth: bool = False, with_points: bool = False
    ) -> None:
        """`with_points` takes distances from the scene's 3D points, unless depth maps are read."""
        self.photos = len(views)
        self.views = [view.reduced(scale) for scale in scales for view in views]
        self.sizes = np.array([view.size for view in self.views])
        self._starts = np.concatenate([[0], np.cumsum(self.sizes.prod(axis=1))])
        count = int(self._starts[-1])
        self._rgba = devices.shareable((count, 4), np.uint8)
        self._mask = devices.shareable((count,), bool) if any(view.frame.mask for view in views) else None
        self._distances = None
        if with_depth:
            known = [view for view in views if view.frame.depth]
            require(
                known,
                "Training.depth_weight is above 0, but no training view has a depth map. Give frames a "
                '"depth_file_path", try --data_dir=builtin:random, or set the weight to 0.',
            )
            self._distances = devices.shareable((count, np.asarray(known[0].distances()).shape[-1]), np.float32)
        elif with_points and any(view.frame.points is not None for view in views):
            self._distances = devices.shareable((count, 1), np.float32)
        self._read_distances = View.distances if with_depth else View.point_distances
        self._extras = {
            name: devices.shareable((count, *first.shape[2:]), first.dtype)
            for name, first in _first_extras(self.views).items()
        }
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(self._load, range(len(self.views))))
        require(
            self._mask is None or self._mask.any(),
            "The masks hide every pixel. White must mark what to keep.",
        )
        areas, held = np.array([view.scale**2 for view in self.views], np.float32), np.ones(len(self.views), bool)
        parts: Any = self._rgba.view(np.uint32)[:, 0], self._mask, self._distances, self._starts[:-1], held
        parts += self.sizes.astype(np.int32), areas, not self._rgba[:, 3].all(), self._extras
        self.pool = Pool(*parts)  # All of them, on the host.

    def _load(self, index: int) -> None:
        view, part = self.views[index], slice(*self._starts[index : index + 2])
        self._rgba[part] = view.rgba().reshape(-1, 4)
        if self._mask is not None:
            self._mask[part] = True if (mask := view.mask()) is None else mask.ravel()
        if self._distances is not None and (distances := self._read_distances(view)) is not None:
            require(
                distances.shape[-1] == self._distances.shape[-1],
                f"The depth map of {view.name} has {distances.shape[-1]} hypotheses, and others have "
                f"{self._distances.shape[-1]}. Pad with zeros to one number.",
            )
            self._distances[part] = distances.reshape(-1, distances.shape[-1])
        for name, held in self._extras.items():
            values = view.extra(name)
            own, usual = (f"{np.prod(x.shape, dtype=int)} {x.dtype}" for x in (values[0, 0], held[0]))
            require(
                own == usual,
                f"In Data.extras, the {name!r} map of {view.name} has {own} for each pixel, and that of "
                f"{self.views[0].name} has {usual}. Save them all alike.",
            )
            held[part] = values.reshape(held[part].shape)

    def overview(self, space: Space, seed: int, with_coverage: bool = False) -> Shared:
        """The seed, the cameras and other constants of a run, as `ray_batch` takes them.

        `with_coverage` is for a field whose `rate_factor` reads how many views see each point.
        """
        cameras = space.camera_table([view.camera for view in self.views])
        count, sizes = np.float32(self._starts[-1]), self.sizes.astype(np.int32)
        covered = coverage(space, cameras, sizes) if with_coverage else None
        return Shared(np.int32(seed), cameras, count, sizes, covered, photos=np.int32(self.photos))

    def view_counts(self, space: Space, overview: Shared) -> Float[Array, "x y z"]:
        """About how many photos see each part of the field's box."""
        return self.photos * share_of_views(space, overview.cameras, self.sizes)

    def fingerprint(self) -> str:
        """A digest of all that training sees of the scene, wherever its files lie."""
        cameras = [
            [*c.camera_to_world.ravel(), c.fx, c.fy, c.cx, c.cy, *c.lens] for c in (v.camera for v in self.views)
        ]
        # Rounded, since the last bits of a camera depend on the machine's linear algebra.
        digest = hashlib.sha256(np.array(cameras).round(5).astype(np.float32) + np.float32(0))  # type: ignore[arg-type]
        if any(skews := [view.camera.skew for view in self.views]):
            digest.update((np.round(skews, 7).astype(np.float32) + np.float32(0)).data)
        for array in (self.sizes.astype(np.int64), self._rgba, self._mask):
            digest.update(b"" if array is None else array.data)
        if self._distances is not None and self._read_distances is View.distances:
            digest.update((self._distances > 0).data)
        for name, values in self._extras.items():
            digest.update(name.encode())
            digest.update(values.data)
        return digest.hexdigest()

    def check_patches(self, training: Training) -> None:
        """Raises `UserError` if a patch does not fit every view."""
        smallest = min(self.views, key=lambda view: min(view.size))
        require(
            training.patch_size <= min(smallest.size),
            f"Training.patch_size is {training.patch_size}, but {smallest.name} is trained on at {smallest.size[0]}×"
            f"{smallest.size[1]}. Lower it to {min(smallest.size)} or less, or reduce the photos less (--downscale, "
            "Data.scales or Training.photo_reduction).",
        )

    def draw(self, step: int, training: Training, share: slice = slice(None), errors: Any = None) -> Batch:
        """This step's batch, or a `share` of it, as NumPy arrays. It is for a training loop of your own.

        Pixels are drawn by error only if `errors` has the `arrays` of an error map, as a checkpoint stores them.
        """
        self.check_patches(training)
        pool, by_error = self.pools.at(step, training), errors and Errors.of(self.sizes, errors.arrays)
        batch = _drawn(pool, by_error, training.seed, step, *traced.split(training))
        return jax.tree.map(lambda x: np.array(x)[share], batch)

    @functools.cached_property
    def pools(self) -> Pools:
        """Those that `draw` takes its pixels from."""
        return Pools(self.pool, self.photos, platform().memory / 4, jax.device_put)


@functools.partial(jax.jit, static_argnums=4)
def _drawn(
    pool: Pool, errors: Errors | None, seed: Array, step: Array, fixed: Training, numbers: traced.Numbers
) -> Batch:
    return drawing.draw(pool, errors, seed, step, with_numbers(fixed, numbers), jnp.arange(Groups.of(fixed).rays))
