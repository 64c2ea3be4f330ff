"""Statistics over seeds."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from plnerf_jax.comparing.entries import Entry

BySeed = Mapping[int, float]


def by_seed(entries: Sequence[Entry], figure: str, scenes: Sequence[str]) -> BySeed:
    """Each seed's mean over the scenes. A seed that lacks a scene is left out, since it would bias the mean."""
    known = {(e.seed, e.scene): e.figures[figure] for e in entries if figure in e.figures}
    whole = [seed for seed, _ in known if all((seed, scene) in known for scene in scenes)]
    return {seed: float(np.mean([known[seed, scene] for scene in scenes])) for seed in whole}


def mean_curve(entries: Sequence[Entry], scenes: Sequence[str]) -> np.ndarray:
    """Rows of step, seconds and validation PSNR: the mean over the seeds that have a curve on every scene."""
    known = {(e.seed, e.scene): e.curve for e in entries if e.curve}
    whole = [curve for (seed, _), curve in known.items() if all((seed, scene) in known for scene in scenes)]
    steps = sorted(set(whole[0]).intersection(*whole)) if whole else []
    return np.array([np.mean([(k, one[k]["seconds"], one[k]["val_psnr"]) for one in whole], axis=0) for k in steps])


def spread(values: BySeed) -> tuple[float, float | None]:
    """The mean and the sample standard deviation."""
    numbers = list(values.values())
    return float(np.mean(numbers)), float(np.std(numbers, ddof=1)) if len(numbers) > 1 else None


def paired_difference(values: BySeed, baseline: BySeed) -> tuple[float, float | None] | None:
    """The mean difference over the seeds that both have, and the half width of its 95% interval (Student's t)."""
    differences = {seed: values[seed] - baseline[seed] for seed in values if seed in baseline}
    if not differences:
        return None
    (mean, deviation), count = spread(differences), len(differences)
    return mean, None if deviation is None else float(special.stdtrit(count - 1, 0.975) * deviation / count**0.5)
