"""Keeping the photos on the devices: all of them if they fit, and otherwise some at a time.

They are then streamed, in an order that follows from the seed. A turn is the steps that draw from one subset of them,
and a thread sends the next subset while the devices train on this one.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from plnerf_jax.system import devices
from plnerf_jax.system.errors import require
from plnerf_jax.training.drawing import Pool
from plnerf_jax.training.settings import Training

_MOST_PIXELS = 2**31 - 1  # Indices have 32 bits.
# A turn has at most this many pixels, and lasts for this many rays, which should take longer than sending those.
_TURN_PIXELS, _TURN_RAYS = 2**29, 2**25
_FEWEST_ROUNDS = 16  # In a short run, turns are shorter, so that every photo has this many.


class Pools:
    """The pool of each step."""

    def __init__(self, whole: Pool, photos: int, room: float, place: Callable[[Pool], Pool] = devices.share) -> None:
        """`whole` is on the host, with the `photos` once for each scale. They may take `room` bytes of each device."""
        self._whole, self._photos, self._place = whole, photos, place
        self._counts = np.asarray(whole.sizes).prod(axis=1, dtype=np.int64)
        each = sum(x.nbytes for x in jax.tree.leaves(whole.per_pixel)) / len(whole.rgba)
        self.at_once, self._capacity = photos, len(whole.rgba)
        if self._capacity > min(room / each, _MOST_PIXELS):
            largest = np.cumsum(np.sort(self._counts.reshape(-1, photos).sum(axis=0))[::-1])
            self.at_once = int((largest <= min(room / each / 2, _TURN_PIXELS)).sum())  # There are two at a time.
            require(
                self.at_once,
                f"The largest photo takes {largest[0] * each / 1e6:.0f} MB, and beside this model each device has room "
                f"for {min(room / 2, _TURN_PIXELS * each) / 1e6:.0f} MB of photos at a time. Raise "
                "Training.photo_reduction or --downscale, or lower Renderer.block_size.",
            )
            self._capacity = int(largest[self.at_once - 1])
        self.bytes = int(self._capacity * each) * (1 if self.at_once == photos else 2)  # On each device.
        self._sender = ThreadPoolExecutor(1)
        self._sent: dict[tuple[int, ...], Future[Pool]] = {}

    def at(self, step: int, training: Training) -> Pool:
        """This step's pool, on the devices. The next turn's is then sent."""
        wanted = [
            self._turn(one, training) for one in (step, min(self.next_change(step, training), training.steps - 1))
        ]
        self._sent = {photos: self._sent[photos] for photos in wanted if photos in self._sent}
        for photos in wanted:
            if photos not in self._sent:
                self._sent[photos] = self._sender.submit(lambda some: self._place(self._holding(some)), photos)
        return self._sent[wanted[0]].result()

    def next_change(self, step: int, training: Training) -> int:
        """The first later step that has another pool, or the run's length."""
        if self.at_once == self._photos:
            return training.steps
        return (step // self._turn_steps(training) + 1) * self._turn_steps(training)

    def shapes(self) -> Pool:
        """Those of every step's pool."""
        pixels, starts = jax.tree.leaves(self._whole.per_pixel), np.int32(self._whole.starts)

        def shape(x: Any) -> jax.ShapeDtypeStruct:
            of_pixels = any(x is array for array in pixels)
            return jax.ShapeDtypeStruct((self._capacity, *x.shape[1:]) if of_pixels else x.shape, x.dtype)

        return jax.tree.map(shape, self._whole.replace(starts=starts))  # type: ignore[attr-defined]

    def _turn_steps(self, training: Training) -> int:
        turns = _FEWEST_ROUNDS * math.ceil(self._photos / self.at_once)
        return max(1, min(_TURN_RAYS // training.batch_size, training.steps // turns))

    def _turn(self, step: int, training: Training) -> tuple[int, ...]:
        """The photos of this step's pool, or none if it has all."""
        if self.at_once == self._photos:
            return ()
        order = np.random.default_rng(training.seed).permutation(self._photos)
        first = step // self._turn_steps(training) * self.at_once
        return tuple(order.take(first + np.arange(self.at_once), mode="wrap").tolist())

    def _holding(self, photos: tuple[int, ...]) -> Pool:
        whole: Any = self._whole
        if not photos:
            return whole.replace(starts=whole.starts.astype(np.int32))
        held = np.isin(np.arange(len(self._counts)) % self._photos, photos)
        counts = held * self._counts
        starts = (np.cumsum(counts) - counts) * held

        def some(array: np.ndarray) -> np.ndarray:
            part = devices.shareable((self._capacity, *array.shape[1:]), array.dtype)
            for to, start, count in zip(starts, whole.starts, counts, strict=True):
                part[to : to + count] = array[start : start + count]
            return part

        return whole.replace(**jax.tree.map(some, whole.per_pixel), starts=starts.astype(np.int32), held=held)
