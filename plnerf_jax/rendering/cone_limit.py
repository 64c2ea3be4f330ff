"""The widest cone that a trained hash grid is rendered with.

Its levels fade out as a pixel's cone widens. Training makes density right for the cones of its own photos, and under
much wider ones too little of it is left, so that a solid object turns transparent.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plnerf_jax.geometry.cameras import Camera, CameraTable, length
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.geometry.space import Space

_MARGIN = 1.25  # A held-out view may lie a little further off than any training view, and is to keep its own cones.
_ANY_DISTANCE = 1e9


class ConeLimit(NamedTuple):
    """A limit on `Rays.radii`. It falls for cameras beyond some distance, so that cones are no wider at the subject."""

    radius: float
    distance: float  # From the box's middle, in the normal frame.

    @classmethod
    def of(cls, cameras: Sequence[Camera], space: Space) -> Self:
        """The limit that these cameras' pixels lie just within."""
        away = np.array([space.distance_to_box(camera.centre) for camera in cameras])
        # In NDC a pixel is a cylinder, which is as wide at any distance.
        distance = _ANY_DISTANCE if space.kind == "forward" else max(float(np.median(away)), space.near * space.scale)
        sizes = np.array([(camera.width, camera.height) for camera in cameras])
        radii = np.asarray(_largest_radii(space, space.camera_table(cameras), sizes)) * np.maximum(away / distance, 1)
        return cls(_MARGIN * float(radii.max()), distance)

    def applied(self, rays: Rays, space: Space) -> Rays:
        """The rays, with their cones narrowed to the limit."""
        away = length(jax.lax.stop_gradient(rays.origins) - np.mean(space.field_box, axis=0))
        return rays._replace(radii=jnp.minimum(rays.radii, self.radius / jnp.maximum(away / self.distance, 1)))


@functools.partial(jax.jit, static_argnums=0)
def _largest_radii(space: Space, cameras: CameraTable, sizes: Float[Array, "views 2"]) -> Float[Array, "views"]:
    """Among 5×5 pixels of each camera, since perspective and the lens make them differ."""
    columns, rows = np.indices((5, 5)).reshape(2, -1, 1) / 4 * (sizes.T[:, None] - 1)
    return space.rays(cameras, jnp.broadcast_to(jnp.arange(len(sizes)), rows.shape), columns, rows).radii.max(axis=0)
