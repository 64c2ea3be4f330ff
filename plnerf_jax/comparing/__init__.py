"""Comparing finished runs in a table and a figure for a paper."""

from plnerf_jax.comparing.comparison import compare
from plnerf_jax.comparing.crops import ChosenView

__all__ = ["ChosenView", "compare"]
