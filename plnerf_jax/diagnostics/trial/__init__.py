"""`doctor --trial`: what to run on a GPU that is at hand for only minutes. `parts.py` says what each part does."""

from plnerf_jax.diagnostics.trial.parts import MINUTES, PARTS, run

__all__ = ["MINUTES", "PARTS", "run"]
