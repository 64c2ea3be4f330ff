"""A sweep's results, and their statistics over seeds."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from plnerf_jax.runs import score_folders
from plnerf_jax.sweeps.folder import Slot

BySeed = Mapping[int, float]


class Result(NamedTuple):
    slot: Slot
    scene: str
    labels: tuple[str, ...]
    seed: int
    outcome: dict[str, Any]

    @property
    def done(self) -> bool:
        return self.outcome["status"] == "done"

    @property
    def scored_in(self) -> Path:
        """A few views' scores lie beside those of all views, if the run already had those."""
        scoring = self.outcome["scoring"]
        usual = self.slot.run / "eval" / scoring["split"]
        few = score_folders.for_some_views(usual, scoring.get("max_views"))
        return few if score_folders.stored(few).get("step") == self.outcome["steps"] else usual

    @property
    def figures(self) -> dict[str, float]:
        """Its scores and costs, or nothing if it is not done."""
        costs = ("queries_per_ray", "seconds")
        return self.outcome["scores"] | {name: self.outcome[name] for name in costs} if self.done else {}


def by_seed(results: Sequence[Result], figure: str, scenes: Sequence[str]) -> BySeed:
    """Each seed's mean over the scenes. A seed that lacks a scene is left out, since it would bias the mean."""
    known = {(r.seed, r.scene): r.figures[figure] for r in results if figure in r.figures}
    whole = [seed for seed, _ in known if all((seed, scene) in known for scene in scenes)]
    return {seed: float(np.mean([known[seed, scene] for scene in scenes])) for seed in whole}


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
