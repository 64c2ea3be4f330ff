"""Is this the score that was asked for? Whatever prints a stored score asks `judge`."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from plnerf_jax.evaluation import metrics
from plnerf_jax.runs.code import Code
from plnerf_jax.runs.folder import Record
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.runs.scoring import folders
from plnerf_jax.runs.scoring.record import Score, bearing_on_scores, changed_settings, written_settings
from plnerf_jax.system import sources
from plnerf_jax.system.errors import UserError, listing
from plnerf_jax.training import checkpoints


class Asked(NamedTuple):
    """The score that is wanted of a run. What is None may be anything, or is no longer in the run's folder."""

    split: str
    max_views: int | None = None  # None asks for all.
    ssim: str | None = None  # This and the next two are as in `Evaluation`.
    lpips: str | None = None
    protocol: str | None = None
    variation: Sequence[str] = ()
    step: int | None = None
    weights: str | None = None  # Their digest.
    seconds: float | None = None  # Of training, which tell two trainings apart where their weights are not known.
    code: str | None = None  # The digest of the plnerf_jax that trained it.
    data: str | None = None  # The scene's fingerprint.
    views_in_split: int | None = None
    settings: Mapping[str, str] | None = None

    @classmethod
    def of(cls, run: Path, split: str, max_views: int | None = None, **more: Any) -> Self:
        """The score of the run as its folder now holds it. Nothing that the run names is imported."""
        if not ((run / "config.gin").exists() and (run / "run.json").exists()):
            return cls(split, max_views, **more)
        settings, record, code = written_settings(run), Record.read(run), Code.read(run)
        logged = (read_metrics(run) or [{}])[-1]
        step, weights, seconds = logged.get("step"), None, logged.get("seconds")
        with contextlib.suppress(UserError):  # A checkpoint that cannot be read is as good as none.
            step, weights, seconds = checkpoints.newest_weights(run / "checkpoints") or (step, weights, seconds)
        protocol = settings.get("Evaluation.protocol", "ours")
        listed = (record.views or {}).get(split) if protocol == "ours" else None
        found = cls(
            split,
            max_views,
            protocol=protocol,
            # An empty log is that of a run which has started again.
            step=0
            if step is None and settings.get("Training.log_every") and (run / "metrics.jsonl").exists()
            else step,
            weights=weights,
            seconds=seconds and round(seconds, 3),
            code=code.digest if code else None,
            data=record.fingerprint,
            views_in_split=len(listed) if listed else None,
            settings=bearing_on_scores(settings),
        )
        return found._replace(**more)


class Verdict(NamedTuple):
    """Each item completes a sentence about the score."""

    faults: list[str]  # Why it is another score than the one asked for. It must not be printed as that.
    lacking: list[str]  # The metrics that were asked for and are not in it.
    doubts: list[str]  # What cannot be verified. It may be printed only with these.

    @property
    def serves(self) -> bool:
        return not (self.faults or self.lacking or self.doubts)


def judge(score: Score, asked: Asked) -> Verdict:
    """Whether a stored score is the one that is asked for."""
    found, faults, doubts = score.metrics, [], []

    def differs(key: str, wanted: object) -> bool:
        return None not in (found.get(key), wanted) and found[key] != wanted

    if differs("step", asked.step):
        faults.append(f"is of step {found['step']}, and the run is at step {asked.step}")
    elif (
        differs("weights", asked.weights) if asked.weights and "weights" in found else differs("seconds", asked.seconds)
    ):
        faults.append("is of weights that the run no longer has")
    if differs("data", asked.data):
        faults.append("is of another scene than the run's")
    if differs("settings", asked.settings) and (changed := changed_settings(found["settings"], asked.settings or {})):
        faults.append(f"was made before {listing(changed, 3)} changed in config.gin")
    if score.variation != [*asked.variation]:
        faults.append(f"is not of the run as it was trained ({listing(score.variation)})")
    if differs("split", asked.split):
        faults.append(f"is of the {found['split']} views")
    if differs("protocol", asked.protocol):
        faults.append(f"was made under Evaluation.protocol = {found['protocol']!r}")
    total = found.get("views_in_split") or max(asked.views_in_split or 0, score.count)
    if score.views and score.count != min(asked.max_views or total, total):
        faults.append(f"is of {score.count} of the {total} views")

    lacking = []
    for name, wanted in metrics.variants(asked.ssim, asked.lpips).items():
        if name == "lpips" and name not in score.variants:
            lacking.append("LPIPS")
        elif score.variants.get(name, wanted) != wanted:
            faults.append(f"has another kind of {name.upper()} ({score.variants[name]})")

    if not found.get("format"):
        doubts.append("was stored by an earlier release, which did not name its weights, code or masks")
    elif not (asked.weights or asked.seconds):
        doubts.append("is of weights that are not at hand to check")
    elif (ours := found["code"]["digest"]) not in (asked.code, sources.package_digest()):
        doubts.append(f"was made by code {ours[:7]} of plnerf_jax, which is neither this one nor the run's")
    return Verdict(faults, lacking, doubts)


def best(run: Path, asked: Asked) -> tuple[Score, Verdict] | None:
    """Of the scores in a run's folder, the one that comes nearest to serving, and the newest of its equals."""
    usual = run / "eval" / asked.split
    # Format 0 says only by its folder's name whether it has another near plane or scale.
    scores = [one for one in folders.all_of(run) if one.metrics.get("format") or one.folder == usual]
    judged = [(one, judge(one, asked)) for one in sorted(scores, key=lambda one: one.folder != usual)]
    return min(judged, key=lambda pair: [*map(bool, pair[1])], default=None)
