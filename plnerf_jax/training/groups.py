"""Groups of consecutive rays that are drawn together, and that no block or device divides.

They are the squares of `Training.patch_size`, or the rows of the planarity loss. All the rays of a group share its
first ray's random numbers, so they draw the same pixel, and then each takes its own place around that one.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from plnerf_jax.training.capture.planarity import ROW, ROW_EVERY
from plnerf_jax.training.settings import Training, is_on


class Groups(NamedTuple):
    """The layout of a batch. A ray that is in no group is drawn singly."""

    rays: int  # In the whole batch.
    number: int = 0  # Of groups.
    size: int = 1  # The rays in a group.
    every: int = 1  # The rays from the start of one group to that of the next.

    @classmethod
    def of(cls, training: Training) -> Self:
        total, square = training.batch_size, training.patch_size**2
        if square > 1:
            return cls(total - total % square, total // square, square, square)
        if is_on(training.planarity_weight):  # At least one ray is left over.
            return cls(total, len(range(0, total - ROW, ROW_EVERY)), ROW, ROW_EVERY)
        return cls(total)

    def places(self, rays: Int[Array, "rays"]) -> tuple[Bool[Array, "rays"], Int[Array, "rays"], Int[Array, "rays"]]:
        """Whether each ray is in a group, its place there, and how many single rays precede it."""
        if not self.number:
            return rays < 0, 0 * rays, rays
        (group, place), grouped = jnp.divmod(rays, self.every), self.number * self.size
        inside = (place < self.size) & (group * self.size < grouped)
        place_inside = jnp.where(inside, place, 0)
        return inside, place_inside, rays - jnp.minimum(group * self.size + jnp.minimum(place, self.size), grouped)

    def share(self, devices: int) -> int:
        """The rays on each device. A batch that they cannot share equally is filled up with rays of weight 0."""
        return -(-self.rays // (self.size * devices)) * self.size

    def block(self, most: int) -> int:
        """The largest block of whole groups within this many rays, or one group."""
        return max(most - most % self.size, self.size)


def pixel_in_patch(
    middle: Int[Array, "3 rays"], place: Int[Array, "rays"], side: int, sizes: Int[Array, "views 2"], extent: Array
) -> tuple[Int[Array, "3 rays"], Float[Array, "rays"]]:
    """The view, column and row at this `place` in the square around `middle`, and that pixel's weight.

    A square that would cross the edge of the photo's central `extent` is moved inside. A pixel on an edge is then still
    in half as many squares as one further in, where an even choice among the squares would leave it 1 / `side`. The
    weight makes up for the rest, so that every pixel counts alike.
    """
    size, half = sizes[middle[0]].T, side // 2
    start = jnp.minimum((size * (0.5 - extent / 2)).astype(jnp.int32), (size - side) // 2)
    last = size - 2 * start - side  # The last corner, counted from `start` like the next.
    at = jnp.clip(middle[1:] - start - half, 0, last) + jnp.stack([place % side, place // side])
    # The middles whose square holds the pixel run from `low` to `high`.
    low, high = jnp.where(at < side, 0, at - side + 1 + half), jnp.where(at >= last, last + side - 1, at + half)
    return jnp.concatenate([middle[:1], start + at]), (side / (high - low + 1)).prod(axis=0)
