"""Interpolation in the six tetrahedra of a cube, which reads four corners where trilinear reads eight."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


def tetrahedron(fractions: Sequence[Array]) -> tuple[list[Bool[Array, "4 ..."]], Float[Array, "4 ..."]]:
    """For each axis, whether each corner is at the cell's high end; and each corner's share.

    The corners run from the lowest to the highest, along the axes in order of falling fraction (Kuhn's split).
    """
    x, y, z = fractions
    most, least = jnp.maximum(jnp.maximum(x, y), z), jnp.minimum(jnp.minimum(x, y), z)
    middle = x + y + z - most - least
    xy, xz, yz = ((a < b).astype(jnp.int32) for a, b in ((x, y), (x, z), (y, z)))
    corner = np.arange(4).reshape(4, *[1] * x.ndim)
    high = [rank < corner for rank in (xy + xz, 1 - xy + yz, 2 - xz - yz)]
    inner = jnp.where(corner == 1, most - middle, middle - least)
    return high, jnp.where(corner == 0, 1 - most, jnp.where(corner == 3, least, inner))
