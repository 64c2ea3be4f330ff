"""Released parts of drawing batches on the host, from before that moved into the compiled loop."""

import operator

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from plnerf_jax.training.batches import Batch, Pixels
from plnerf_jax.training.capture.planarity import _LONGEST, _SHORTEST, ROW, ROW_EVERY
from plnerf_jax.training.error_map import _KEPT, _RAYS_BETWEEN_UPDATES, Tiles
from plnerf_jax.training.settings import Training


class ErrorMap:
    """The squared errors of the rays that fell in each tile of the photos, and each tile's probability."""

    def __init__(
        self, sizes: Int[np.ndarray, "views 2"], share: float, saved: Float[np.ndarray, "3 tiles"] | None = None
    ) -> None:
        """`share` of the rays are drawn by error, and the others evenly. `saved` is an earlier map's `arrays`."""
        self._sizes, self._share = sizes, share
        tiles = Tiles.of(sizes)
        self._side, self._starts, self._areas = int(tiles.side), np.array(tiles.starts, int), np.asarray(tiles.areas)
        self._tiles = np.column_stack([tiles.across, np.diff(self._starts) // tiles.across])
        self.arrays = np.zeros((3, len(self._areas)), np.float32) if saved is None else np.array(saved)
        # The last is a pixel's probability, over the mean.
        self._errors, self._counts, self._density = self.arrays[0], self.arrays[1], self.arrays[2]
        if saved is None:
            self._density[:] = 1
        self._cdf = np.cumsum(self._density * self._areas, dtype=float)

    @staticmethod
    def steps_between_updates(batch_size: int, steps: int) -> int:
        return max(1, min(_RAYS_BETWEEN_UPDATES // batch_size, steps // 8))

    def draw(
        self, random: np.random.Generator, count: int, only: int | None = None
    ) -> tuple[Int[np.ndarray, "3 count"], Float[np.ndarray, "count"]]:
        """The view, column and row of stratified draws, from `only` one view if given, and each one's weight."""
        first, end = self._starts[[0, -1]] if only is None else self._starts[only : only + 2]
        low, high = self._cdf[first - 1] if first else 0.0, self._cdf[end - 1]
        u, across, down = random.random((3, count))
        tile = np.searchsorted(self._cdf, low + (high - low) * (np.arange(count) + u) / count).clip(first, end - 1)
        view = np.searchsorted(self._starts, tile, side="right") - 1
        top, left = (self._side * x for x in np.divmod(tile - self._starts[view], self._tiles[:, 0][view]))
        column = left + (across * np.minimum(self._side, self._sizes[:, 0][view] - left)).astype(int)
        row = top + (down * np.minimum(self._side, self._sizes[:, 1][view] - top)).astype(int)
        return np.stack([view, column, row]), 1 / self._density[tile]

    def density(self, pixels: Int[np.ndarray, "3 count"], only: int | None = None) -> Float[np.ndarray, "count"]:
        """The probability that `draw` gives each of these pixels, over that of an even draw."""
        density = self._density[self._tile(*pixels)]
        if only is None:
            return density
        tiles = slice(*self._starts[only : only + 2])
        return density / np.average(self._density[tiles], weights=self._areas[tiles])

    def record(self, view: np.ndarray, column: np.ndarray, row: np.ndarray, errors: np.ndarray) -> None:
        """Notes these pixels' squared errors. They are added in order, so how steps are grouped changes nothing."""
        tile = self._tile(view, column, row)
        np.add.at(self._errors, tile, np.where(np.isfinite(errors), errors, 0).astype(np.float32))
        np.add.at(self._counts, tile, np.float32(1))

    def update(self) -> None:
        """Sets the probabilities from the errors so far. A tile has few rays, so its neighbours' count too."""
        mean = self._errors.sum(dtype=float) / max(self._counts.sum(dtype=float), 1e-9) + 1e-12
        wanted = np.empty_like(self._density)
        for start, end, (across, down) in zip(self._starts[:-1], self._starts[1:], self._tiles, strict=True):
            record = self.arrays[:2, start:end].reshape(2, down, across)
            errors, counts = record + 2 * np.maximum(ndimage.uniform_filter(record, (1, 3, 3)), 0)
            wanted[start:end] = np.sqrt((errors + np.float32(0.02 * mean)) / (counts + 0.02)).ravel()
        average = (wanted * self._areas).sum(dtype=float) / self._areas.sum(dtype=float)
        self._density[:] = np.float32(self._share / average) * wanted + (1 - self._share)
        self._cdf = np.cumsum(self._density * self._areas, dtype=float)
        self.arrays[:2] *= _KEPT

    def _tile(self, view: np.ndarray, column: np.ndarray, row: np.ndarray) -> Int[np.ndarray, "count"]:
        return self._starts[view] + row // self._side * self._tiles[:, 0][view] + column // self._side


def error_map(self: Pixels, training: Training, saved: np.ndarray | None = None) -> ErrorMap | None:
    """A map of these photos for `Training.error_sampling`, if that is set."""
    return ErrorMap(self.sizes, training.error_sampling, saved) if training.error_sampling else None


class Feed:
    """Draws each step's batch once, and keeps the error map that later batches follow from, if there is one."""

    def __init__(self, pixels: Pixels, training: Training, errors: np.ndarray | None = None) -> None:
        self.errors = error_map(pixels, training, errors)
        self._pixels, self._training = pixels, training
        self._drawn: dict[int, Batch] = {}

    def batches(self, first: int, count: int, length: int) -> Batch:
        """`count` batches, as [local devices, length, rays, ...]. The last is repeated to fill that length."""

        def arrange(*arrays: np.ndarray) -> np.ndarray:
            shared = [array.reshape(jax.local_device_count(), -1, *array.shape[1:]) for array in arrays]
            return np.stack(shared + shared[-1:] * (length - count), axis=1)

        return jax.tree.map(arrange, *map(self._batch, range(first, first + count)))

    def draw_ahead(self, first: int, end: int) -> None:
        """Draws these steps' batches now, while the devices are busy."""
        for step in range(first, end):
            self._batch(step)

    def next_update(self, step: int) -> int:
        """The step before which the error map next changes, or the run's last."""
        training = self._training
        every = ErrorMap.steps_between_updates(training.batch_size, training.steps)
        return min((step // every + 1) * every, training.steps) if self.errors else training.steps

    def taken(self, first: int, end: int, errors: np.ndarray | None) -> None:
        """Tells the error map of the rays' errors in these steps, and forgets their batches."""
        if self.errors and errors is not None:
            for step, each in enumerate(errors, first):
                self.errors.record(*self._drawn[step][:3], each)  # type: ignore[arg-type]
            if end == self.next_update(first):
                self.errors.update()
        self._drawn = {step: batch for step, batch in self._drawn.items() if step >= end}

    def _batch(self, step: int) -> Batch:
        """This host's share. With an error map, it keeps the whole batch, to know where each error lies."""
        share = self._training.batch_size // jax.process_count()
        own = slice(jax.process_index() * share, (jax.process_index() + 1) * share)
        if step not in self._drawn:
            self._drawn[step] = self._pixels.draw(
                step, self._training, slice(None) if self.errors else own, self.errors
            )
        return jax.tree.map(operator.itemgetter(own), self._drawn[step]) if self.errors else self._drawn[step]


def indices(count: int) -> Int[np.ndarray, "rows 4"]:
    """Which rays of a batch of this many lie in each row. At least one ray is left over."""
    return np.arange(0, count - ROW, ROW_EVERY)[:, None] + np.arange(ROW)


def around(
    middles: Int[np.ndarray, "3 rows"], sizes: Int[np.ndarray, "views 2"], random: np.random.Generator
) -> Int[np.ndarray, "3 rows 4"]:
    """The view, column and row of evenly spaced pixels through these, in any direction and at many spacings.

    Short rows smooth a surface, and long ones tie it to the textured parts around it.
    """
    view, middle, size = middles[0], middles[1:], sizes[middles[0]].T
    angle, share = np.pi * random.random(len(view)), _SHORTEST * (_LONGEST / _SHORTEST) ** random.random(len(view))
    step = np.rint(np.maximum(share * size.min(axis=0), 1) * [np.cos(angle), np.sin(angle)]).astype(int)
    step = np.clip(step, -((size - 1) // (ROW - 1)), (size - 1) // (ROW - 1))
    span = (ROW - 1) * step  # A row that would cross the photo's edge is moved inside.
    first = np.clip(middle - span // 2, np.maximum(-span, 0), size - 1 - np.maximum(span, 0))
    return np.stack([view[:, None].repeat(ROW, axis=1), *(first[..., None] + step[..., None] * np.arange(ROW))])
