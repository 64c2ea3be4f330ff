"""Points, Gaussians and segments."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int


class Samples(NamedTuple):
    """Where a field is queried, in the field's frame: points, each with an optional Gaussian or segment around it."""

    points: Float[Array, "... 3"]
    variances: Float[Array, "... 3"] | None = None  # Of a Gaussian around each point, for a ConeField.
    spans: Float[Array, "... 3"] | None = None  # Of a segment centred on each point, for a VoxelField.
    photo: Int[Array, "..."] | None = None  # Its ray's `photo`. Whatever queries a field fills it in.
    covariances: Float[Array, "... 3"] | None = None  # The Gaussian's xy, yz and zx, if the field `reads_covariances`.
