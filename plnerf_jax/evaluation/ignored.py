"""The `Evaluation` settings that the others leave without effect."""

from collections.abc import Iterator

from plnerf_jax.evaluation.settings import Evaluation
from plnerf_jax.system.errors import Ignored


def by_settings(evaluation: Evaluation) -> Iterator[Ignored]:
    yield not evaluation.lpips, "Evaluation.lpips_weights", "Evaluation.lpips is None. Set it, or give --lpips"
