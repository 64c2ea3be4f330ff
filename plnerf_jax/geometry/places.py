"""Points, Gaussians and segments."""

from typing import NamedTuple

from jaxtyping import Array, Float


class Places(NamedTuple):
    """Where a field is asked, in the field's frame."""

    points: Float[Array, "... 3"]
    variances: Float[Array, "... 3"] | None = None  # Of a Gaussian around each point, for a ConeField.
    spans: Float[Array, "... 3"] | None = None  # Of a segment centred on each point, for a VoxelField.
