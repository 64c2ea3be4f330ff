"""Points, Gaussians and segments."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class Samples(NamedTuple):
    """Where a field is queried, in the field's frame: points, each with an optional Gaussian or segment around it."""

    points: Float[Array, "... 3"]
    variances: Float[Array, "... 3"] | None = None  # Of a Gaussian around each point, for a ConeField.
    spans: Float[Array, "... 3"] | None = None  # Of a segment centred on each point, for a VoxelField.
    photo: Int[Array, "..."] | None = None  # The index of the training photo, or -1. A field is always given it.
    covariances: Float[Array, "... 3"] | None = None  # The Gaussian's xy, yz and zx, if the field `reads_covariances`.

    def of_photo(self, photo: Int[Array, "..."] | int | None = None) -> "Samples":
        """The same samples with a `photo` for each: their own if they have one, or else this, or else -1."""
        given = next(one for one in (self.photo, photo, -1) if one is not None)
        return self._replace(photo=jnp.broadcast_to(jnp.int32(given), self.points.shape[:-1]))
