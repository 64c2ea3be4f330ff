"""From a checkpoint of NeRF, nerf-pytorch or the PL-NeRF authors' code to a run."""

from plnerf_jax.converting.run import convert

__all__ = ["convert"]
