"""The one function of `scenes.paths` that reads a file."""

from plnerf_jax.evaluation.path_files import read_poses

__all__ = ["read_poses"]
