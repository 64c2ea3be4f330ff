"""The training pixels, kept as uint8 on the host, and the batches drawn from them."""

import hashlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from plnerf_jax.geometry.cameras import CameraTable
from plnerf_jax.geometry.space import Space
from plnerf_jax.scenes.scene import View
from plnerf_jax.system.errors import require
from plnerf_jax.training import rows
from plnerf_jax.training.coverage import coverage, share_of_views
from plnerf_jax.training.error_map import ErrorMap
from plnerf_jax.training.settings import Training

_OUTLINE = 3  # Pixels within this distance of the object count as near it.
_REDRAWS = 6


class Batch(NamedTuple):
    """Pixels of the training photos, on the host."""

    view: Int[np.ndarray, "... rays"]
    column: Int[np.ndarray, "... rays"]
    row: Int[np.ndarray, "... rays"]
    rgba: UInt8[np.ndarray, "... rays 4"]
    weight: Float[np.ndarray, "... rays"]  # The pixel's area over its chance of being drawn, or 0 if it is masked.
    distances: Float[np.ndarray, "... rays hypotheses"] | None  # 0 where unknown.


class Overview(NamedTuple):
    """What the step needs to know of the whole run. As arrays, so that other values compile nothing."""

    seed: np.int32
    cameras: CameraTable
    pixel_count: np.float32
    coverage: Float[Array, "x y z"]
    sizes: Int[np.ndarray, "views 2"] | None = None  # Each view's width and height.


def bytes_for(views: Sequence[View], with_depth: bool, with_points: bool) -> int:
    """The memory that `Pixels` takes for these views, with one depth hypothesis."""
    distances = with_depth or (with_points and any(view.frame.points is not None for view in views))
    each = 4 + any(view.frame.mask for view in views) + 4 * distances
    return each * sum(view.size[0] * view.size[1] for view in views)


class Pixels:
    """The pixels of every training view at every scale, from which batches are drawn."""

    def __init__(
        self, views: Sequence[View], scales: Sequence[int] = (1,), with_depth: bool = False, with_points: bool = False
    ) -> None:
        """`with_points` takes distances from the scene's 3D points, unless depth maps are read."""
        self.photos = len(views)
        self.views = [view.reduced(scale) for scale in scales for view in views]
        self._sizes = np.array([view.size for view in self.views])
        self._starts = np.concatenate([[0], np.cumsum(self._sizes.prod(axis=1))])
        self._areas = np.array([view.scale**2 for view in self.views], np.float32)
        count = int(self._starts[-1])
        self._rgba = np.empty((count, 4), np.uint8)
        self._mask = np.ones(count, bool) if any(view.frame.mask for view in views) else None
        self._distances = None
        if with_depth:
            known = [view for view in views if view.frame.depth]
            require(
                known,
                "Training.depth_weight is above 0, but no training view has a depth map. Give frames a "
                '"depth_file_path", try --data_dir=builtin:random, or set the weight to 0.',
            )
            self._distances = np.zeros((count, np.asarray(known[0].distances()).shape[-1]), np.float32)
        elif with_points and any(view.frame.points is not None for view in views):
            self._distances = np.zeros((count, 1), np.float32)
        self._read_distances = View.distances if with_depth else View.point_distances
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(self._load, range(len(self.views))))
        self._cut_out = not self._rgba[:, 3].all()
        require(
            self._mask is None or self._mask.any(),
            "The masks hide every pixel. White must mark what to keep.",
        )

    def _load(self, index: int) -> None:
        view, part = self.views[index], slice(*self._starts[index : index + 2])
        self._rgba[part] = view.rgba().reshape(-1, 4)
        if self._mask is not None and (mask := view.mask()) is not None:
            self._mask[part] = mask.ravel()
        if self._distances is not None and (distances := self._read_distances(view)) is not None:
            require(
                distances.shape[-1] == self._distances.shape[-1],
                f"The depth map of {view.name} has {distances.shape[-1]} hypotheses, and others have "
                f"{self._distances.shape[-1]}. Pad with zeros to one number.",
            )
            self._distances[part] = distances.reshape(-1, distances.shape[-1])

    def overview(self, space: Space, seed: int) -> Overview:
        """The seed, the cameras and other constants of a run, as `ray_batch` takes them."""
        cameras = space.camera_table([view.camera for view in self.views])
        count, sizes = np.float32(self._starts[-1]), self._sizes.astype(np.int32)
        return Overview(np.int32(seed), cameras, count, coverage(space, cameras, self._sizes), sizes)

    def view_counts(self, space: Space, overview: Overview) -> Float[Array, "x y z"]:
        """About how many photos see each part of the field's box."""
        return self.photos * share_of_views(space, overview.cameras, self._sizes)

    def fingerprint(self) -> str:
        """A digest of all that training sees of the scene, wherever its files lie."""
        cameras = [
            [*c.camera_to_world.ravel(), c.fx, c.fy, c.cx, c.cy, *c.lens] for c in (v.camera for v in self.views)
        ]
        # Rounded, since the last bits of a camera depend on the machine's linear algebra.
        digest = hashlib.sha256(np.array(cameras).round(5).astype(np.float32) + np.float32(0))  # type: ignore[arg-type]
        if any(skews := [view.camera.skew for view in self.views]):
            digest.update((np.round(skews, 7).astype(np.float32) + np.float32(0)).data)
        for array in (self._sizes.astype(np.int64), self._rgba, self._mask):
            digest.update(b"" if array is None else array.data)
        if self._distances is not None and self._read_distances is View.distances:
            digest.update((self._distances > 0).data)
        return digest.hexdigest()

    def error_map(self, training: Training, saved: np.ndarray | None = None) -> ErrorMap | None:
        """A map of these photos for `Training.error_sampling`, if that is set."""
        return ErrorMap(self._sizes, training.error_sampling, saved) if training.error_sampling else None

    def draw(self, step: int, training: Training, share: slice = slice(None), errors: ErrorMap | None = None) -> Batch:
        """This step's batch of pixels, or a `share` of it. It depends on the seed, the step and `errors` alone."""
        random = np.random.default_rng([training.seed, step])
        extent = training.crop_fraction if step < training.phase_end(training.crop_steps) else 1.0
        only = int(random.integers(len(self.views))) if training.one_view else None
        in_rows = rows.indices(training.batch_size if training.planarity_weight else 0)
        count = training.batch_size - in_rows.size
        if errors and extent == 1:
            chosen, weight = errors.draw(random, count, only)
        else:
            chosen, weight = self._evenly(random, training, count, extent, only), np.ones(count, np.float32)
        if in_rows.size:
            among = self._starts[[0, -1]] if only is None else self._starts[only : only + 2]
            more = rows.around(self._choose(random, len(in_rows), extent, among), self._sizes, random)
            before = in_rows.ravel() - np.arange(in_rows.size)
            chosen, weight = np.insert(chosen, before, more.reshape(3, -1), axis=1), np.insert(weight, before, 1)
            if errors and extent == 1:  # Each pixel could have come from either draw (Veach's balance heuristic).
                weight = training.batch_size / (in_rows.size + count * errors.density(chosen, only))
        view, column, row = chosen[:, share].astype(np.int32)
        index, weight = self._index(view, column, row), weight[share] * self._areas[view]
        return Batch(
            view,
            column,
            row,
            self._rgba.take(index, axis=0),
            weight if self._mask is None else weight * self._mask[index],
            None if self._distances is None else self._distances[index],
        )

    def _evenly(
        self, random: np.random.Generator, training: Training, count: int, extent: float, only: int | None
    ) -> Int[np.ndarray, "3 count"]:
        """Pixels drawn evenly, except that `Training.background_rate` thins the background."""
        among = self._starts[[0, -1]] if only is None else self._starts[only : only + 2]
        chosen = self._choose(random, count, extent, among)
        pending = np.arange(count)
        for _ in range(
            _REDRAWS if training.background_rate < 1 and self._cut_out and not training.error_sampling else 0
        ):
            unlucky = random.random(len(pending)) >= training.background_rate
            pending = pending[unlucky & self._clear_of_object(random, *chosen.take(pending, axis=1))]
            chosen[:, pending] = self._choose(random, len(pending), extent, among)
        return chosen

    def _choose(
        self, random: np.random.Generator, count: int, extent: float, among: np.ndarray
    ) -> Int[np.ndarray, "3 count"]:
        """The view, column and row of pixels drawn evenly from the central `extent` of the photos that span `among`."""
        view = np.searchsorted(self._starts, random.integers(among[0], among[1], size=count), side="right") - 1
        fractions = 0.5 + extent * (random.random((count, 2)) - 0.5)
        column, row = (self._sizes.take(view, axis=0) * fractions).astype(int).T
        return np.stack([view, column, row])

    def _clear_of_object(
        self, random: np.random.Generator, view: np.ndarray, column: np.ndarray, row: np.ndarray
    ) -> np.ndarray:
        """Whether a pixel and a random neighbour are both transparent."""
        shifts, sizes = random.integers(-_OUTLINE, _OUTLINE + 1, size=(len(view), 2)), self._sizes.take(view, axis=0)
        neighbour = [np.minimum(np.maximum(x + shifts[:, i], 0), sizes[:, i] - 1) for i, x in enumerate((column, row))]
        alpha = self._rgba[:, 3]
        return (alpha[self._index(view, column, row)] == 0) & (alpha[self._index(view, *neighbour)] == 0)

    def _index(self, view: np.ndarray, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        return self._starts[view] + row * self._sizes[:, 0][view] + column
