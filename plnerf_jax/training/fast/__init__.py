"""Wrappers that make the plain step of `step.py` fast. Each takes its `(gradient, update)` pair and returns another.

Blocks, shards and capacities change no result. Sparse tables and lazy rows are other optimisers for a table, which a
setting asks for. `planned` gives a model only those that it needs.
"""

from plnerf_jax.training.fast.assembly import planned, stats_of, train_step

__all__ = ["planned", "stats_of", "train_step"]
