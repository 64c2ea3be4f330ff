"""Rays, as batches of any shape."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from plnerf_jax.geometry.boxes import Box


class Rays(NamedTuple):
    """Rays of any batch shape. `Space.rays` makes those of a camera's pixels."""

    origins: Float[Array, "... 3"]
    directions: Float[Array, "... 3"]  # Unit vectors.
    views: Float[Array, "... 3"]  # The direction that colour depends on; differs from the above in NDC.
    radii: Float[Array, "..."]  # The radius of the pixel's cone at distance 1, or of its cylinder in NDC.
    near: Float[Array, "..."]  # The value of s at which the ray starts.
    far: Float[Array, "..."]  # The value of s at which it ends.
    lead: Float[Array, "..."]  # The distance from the camera to the origin: 0, except in NDC.
    # The index of the ray's training photo, or -1 for any other camera. `Model.render` takes None as -1.
    photo: Int[Array, "..."] | None = None

    def of_photo(self, photo: Int[Array, "..."] | int | None) -> "Rays":
        """The same rays with this `photo`, which is broadcast."""
        return self._replace(photo=jnp.broadcast_to(jnp.int32(-1 if photo is None else photo), jnp.shape(self.near)))


def clip_to_box(rays: Rays, box: Box) -> Rays:
    """The part of straight rays inside a box. A ray that misses it gets far equal to near."""
    low, high = np.array(box)
    step = jnp.where(jnp.abs(rays.directions) < 1e-12, 1e-12, rays.directions)
    a, b = (low - rays.origins) / step, (high - rays.origins) / step
    near = jnp.clip(jnp.minimum(a, b).max(axis=-1), rays.near, rays.far)
    return rays._replace(near=near, far=jnp.clip(jnp.maximum(a, b).min(axis=-1), near, rays.far))
