"""From photos to a scene."""

from plnerf_jax.posing.colmap import pose_photos

__all__ = ["pose_photos"]
