"""Wrappers that make the plain step of `step.py` fast. Each takes its `(gradient, update)` pair and returns another.

Blocks, shards and capacities change no result. Sparse tables and lazy rows are other optimisers for a table, which a
setting asks for. `wrapped_step` gives a model only those that it needs.
"""

from plnerf_jax.training.fast.assembly import stats_of, train_step, wrapped_step

__all__ = ["stats_of", "train_step", "wrapped_step"]
