"""The nodes that a rule is applied to: a ray's samples and its two ends."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from plnerf_jax.system.tuning import behind_barrier

_WALL = 1e10


class Pass(NamedTuple):
    """The result of one pass along rays: each pixel, and the weights, distances and densities that made it."""

    rgb: Float[Array, "... 3"]  # The pixel, over the scene's background.
    opacity: Float[Array, "..."]  # The sum of the weights.
    weights: Float[Array, "... n-1"]  # The probability that the ray ends in each interval.
    s: Float[Array, "... n"]  # The nodes: the samples' distances along the ray, and its two ends.
    tau: Float[Array, "... n"]  # The density at each node.
    positions: Float[Array, "... n"]  # The nodes as ray parameters: `s` itself, unless that counts voxels.
    # The field's `extras`, each [...] or [..., channels]. They are composited as colour is, over a background of 0.
    extras: dict[str, Array] = {}


@dataclasses.dataclass(frozen=True)
class Nodes:
    """A ray's samples with a node added at each end.

    The ends of point samples have no density. Interval samples fill the ray, so their ends repeat their neighbours.
    An opaque far end repeats the last sample at 1e10 times its density, and ends at 1e10. That is NeRF's
    endless last interval under the constant rule, and PL-NeRF's last node under the linear one.
    """

    s: Float[Array, "rays nodes"]
    positions: Float[Array, "rays nodes"]
    clear_ends: bool  # Whether the end nodes have zero density. An opaque far end overrides this.
    opaque_far: bool
    black_far: bool = False  # Whether the last node is black.

    @classmethod
    def around(cls, samples: Array, near: Array, far: Array, clear_ends: bool, opaque_far: bool) -> "Nodes":
        # Or XLA could round the last sample and its copy differently, and give that gap weight.
        samples = behind_barrier(samples) if opaque_far else samples
        near, far, last = near[:, None], far[:, None], samples[:, -1:]
        ends = [last, jnp.maximum(far, last + 1e-4)] if opaque_far else [jnp.maximum(far, last)]
        s = jnp.concatenate([jnp.minimum(near, samples[:, :1]), samples, *ends], axis=-1)
        return cls(s, s, clear_ends, opaque_far)

    def densities(self, tau: Float[Array, "rays n"]) -> Float[Array, "rays nodes"]:
        first, last = tau[:, :1], tau[:, -1:]
        kept = 0.0 if self.clear_ends else 1.0
        ends = [_WALL * last, jnp.full_like(last, _WALL)] if self.opaque_far else [kept * last]
        return jnp.concatenate([kept * first, tau, *ends], axis=-1)

    def colours(self, rgb: Float[Array, "rays n 3"]) -> Float[Array, "rays nodes 3"]:
        last = rgb[:, -1:]
        return jnp.concatenate(
            [rgb[:, :1], rgb, *[last] * self.opaque_far, 0 * last if self.black_far else last], axis=1
        )

    def to_samples(self, shares: Float[Array, "rays nodes"]) -> Float[Array, "rays n"]:
        """The transpose of `colours`: each sample's share of the pixel, with those of the nodes that repeat it."""
        n = shares.shape[1] - 2 - self.opaque_far
        after = shares[:, n + 1 : n + 2] if self.opaque_far else 0.0
        after += 0.0 if self.black_far else shares[:, -1:]
        index = jnp.arange(n)
        return shares[:, 1 : n + 1] + jnp.where(index == 0, shares[:, :1], 0.0) + jnp.where(index == n - 1, after, 0.0)

    def most_weight(self, w: Float[Array, "rays nodes-1"]) -> Float[Array, "rays n"]:
        """The weight of the intervals that each sample touches."""
        if self.opaque_far:
            w = jnp.concatenate([w[:, :-2], w[:, -1:]], axis=-1)
        return w[:, :-1] + w[:, 1:]
