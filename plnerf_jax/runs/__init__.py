"""Runs: what the commands do, as functions that a notebook can call."""

from plnerf_jax.runs.evaluating import evaluate
from plnerf_jax.runs.loop import Progress, train
from plnerf_jax.runs.run import Run

__all__ = ["Progress", "Run", "evaluate", "train"]
