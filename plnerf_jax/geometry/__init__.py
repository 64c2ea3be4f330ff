"""Cameras, rays, spaces and lattices. Reads no file."""

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.geometry.rays import Rays
from plnerf_jax.geometry.space import Space

__all__ = ["Camera", "Rays", "Space"]
