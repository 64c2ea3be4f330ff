"""Anti-aliasing for pixels that cover more of the scene than the training photos' did (`Renderer.supersample`).

A field learns what the training pixels saw, so the exact value of a larger pixel is the mean of several such pixels.
Smoothing the field cannot give that at a silhouette, where the pixel sees two surfaces.
"""

from collections.abc import Sequence

import numpy as np

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering.images import Layers


def rays_across(camera: Camera, trained: Sequence[Camera], space: Space, most: int) -> int:
    """How many of the training photos' pixels fit across one of this camera's, rounded, and from 1 to `most`."""
    return int(np.clip(np.rint(_footprint(camera, space) / usual_footprint(trained, space)), 1, most))


def usual_footprint(cameras: Sequence[Camera], space: Space) -> float:
    return float(np.median([_footprint(camera, space) for camera in cameras]))


def _footprint(camera: Camera, space: Space) -> float:
    """The size of a pixel. Only an object has one distance from the camera, so elsewhere it is an angle."""
    return (space.distance_to_box(camera.centre) if space.isolated else 1.0) / np.sqrt(camera.fx * camera.fy)


def reduced(layers: Layers, factor: int) -> Layers:
    """The mean of each square of `factor` pixels. Distance takes the median, so that it stays on a surface."""

    def squares(image: np.ndarray) -> np.ndarray:
        return image.reshape(len(image) // factor, factor, image.shape[1] // factor, factor, *image.shape[2:])

    rgb, opacity = (squares(image).mean(axis=(1, 3)) for image in (layers.rgb, layers.opacity))
    mean, median = (np.quantile(squares(d), 0.5, axis=(1, 3), method="lower") for d in (layers.distance, layers.median))
    return Layers(rgb, mean, opacity, median, {name: squares(x).mean(axis=(1, 3)) for name, x in layers.extras.items()})
