"""Sweeps: many runs from one gin file, and a report on them."""

from plnerf_jax.sweeps.launch import run
from plnerf_jax.sweeps.planning import plan
from plnerf_jax.sweeps.reporting import report

__all__ = ["plan", "report", "run"]
