"""The batches of a run in order, as this host's devices take them."""

import operator

import jax
import numpy as np

from plnerf_jax.training.batches import Batch, Pixels
from plnerf_jax.training.error_map import ErrorMap
from plnerf_jax.training.settings import Training


class Feed:
    """Draws each step's batch once, and keeps the error map that later batches follow from, if there is one."""

    def __init__(self, pixels: Pixels, training: Training, errors: np.ndarray | None = None) -> None:
        self.errors = pixels.error_map(training, errors)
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
                self.errors.record(*self._drawn[step][:3], each)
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
