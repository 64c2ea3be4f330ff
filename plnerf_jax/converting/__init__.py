"""From a checkpoint of the PL-NeRF authors' code to a run."""

from plnerf_jax.converting.run import convert

__all__ = ["convert"]
