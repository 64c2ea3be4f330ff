"""What `python -m plnerf_jax.doctor` checks."""

from plnerf_jax.diagnostics.examination import Finding, examine, report

__all__ = ["Finding", "examine", "report"]
