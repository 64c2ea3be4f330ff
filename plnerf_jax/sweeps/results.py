"""What has become of one run of a sweep, once its record is judged against its folder."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from plnerf_jax.comparing.entries import COSTS, Entry
from plnerf_jax.config.parsing import as_written
from plnerf_jax.rendering.strategies import BUILT_IN
from plnerf_jax.runs import code
from plnerf_jax.runs.labels import settings_of
from plnerf_jax.runs.logs import read_timed
from plnerf_jax.runs.scoring import folders
from plnerf_jax.runs.scoring.record import Score
from plnerf_jax.runs.scoring.serving import Asked, judge
from plnerf_jax.sweeps import outdated
from plnerf_jax.sweeps.folder import Slot
from plnerf_jax.system.errors import UserError, listing
from plnerf_jax.training.checkpoints import saved_steps


class Result(NamedTuple):
    slot: Slot
    scene: str
    labels: tuple[str, ...]
    seed: int
    outcome: dict[str, Any]  # As `judged` gives it.

    @property
    def done(self) -> bool:
        return self.outcome["status"] == "done"

    @property
    def figures(self) -> dict[str, float]:
        """Its scores and costs, or nothing if it has none that may be printed."""
        if "scores" not in self.outcome:
            return {}
        return self.outcome["scores"] | _numbers(self.outcome, COSTS)

    def entry(self) -> Entry:
        slot, outcome = self.slot, self.outcome
        if not self.figures:
            return Entry(self.labels, self.scene, self.seed, slot.run)
        settings = settings_of(as_written(outcome["gin"], str(slot.record)), code.programs(slot.run))
        tests = {name: Score.read(slot.further_test(name)) for name in outcome["scoring"].get("further_tests", ())}
        further = {name: score for name, score in tests.items() if score}
        score, doubts = _score(slot, outcome), outcome["doubts"]
        rows = {row["step"]: _numbers(row, ("val_psnr", "seconds", "compile_seconds")) for row in read_timed(slot.run)}
        curve = {step: row for step, row in rows.items() if {"val_psnr", "seconds"} <= row.keys()}
        return Entry(
            self.labels, self.scene, self.seed, slot.run, self.figures, score, settings, doubts, further, curve
        )


def asked(slot: Slot, gin: str, scoring: Mapping[str, Any]) -> Asked:
    """The main score that a sweep wants of a run with these settings."""
    settings = as_written(gin, str(slot.record))
    variants = {name: settings.get(f"Evaluation.{name}") for name in ("ssim", "lpips", "protocol")}
    return Asked.of(slot.run, scoring["split"], scoring.get("max_views"), **variants)


def judged(slot: Slot) -> dict[str, Any]:
    """The run's record, with what is in doubt about its scores.

    If those are not the ones that it asks for, it is "outdated" and has none. If it only lacks a metric, it is
    "incomplete". Both have an `error`.
    """
    outcome = slot.outcome()
    if outcome["status"] != "done":
        return outcome
    if files := outdated.changed(slot):
        return {"status": "outdated", "error": f"{listing(files)} has changed since it began. Run the sweep again."}
    verdict = judge(_score(slot, outcome), asked(slot, outcome["gin"], outcome["scoring"]))
    if verdict.faults:
        return {"status": "outdated", "error": f"Its score {verdict.faults[0]}. Run the sweep again."}
    doubts, lacking = verdict.doubts, listing(verdict.lacking)
    strategy = as_written(outcome["gin"], str(slot.record)).get("Renderer.strategy")
    if "score" not in outcome and strategy and repr(strategy)[1:] not in BUILT_IN:
        doubts.append("comes with the number of queries that its strategy declared, which were not counted")
    if lacking and saved_steps(slot.run / "checkpoints"):
        remedy = "Run the sweep again once its weights can be downloaded, or with Evaluation.lpips_weights"
        outcome |= {"status": "incomplete", "error": f"It has no {lacking}. {remedy}."}
    elif lacking:  # That is not worth training again for.
        doubts = [*doubts, f"lacks {lacking}, and has no checkpoint to add it from"]
    return outcome | {"doubts": doubts}


def _numbers(stored: Mapping[str, Any], names: Sequence[str]) -> dict[str, float]:
    return {name: stored[name] for name in names if isinstance(stored.get(name), int | float)}


def _score(slot: Slot, outcome: Mapping[str, Any]) -> Score:
    """The record's own main score, with the pictures of any evaluation that gave the same."""
    stored = folders.all_of(slot.run)
    if "score" in outcome:
        metrics = outcome["score"]
    else:  # Earlier releases recorded only the means, so each view's scores come from the evaluation that has those.
        metrics = {"split": outcome["scoring"]["split"], "step": outcome["steps"], "variants": outcome["variants"]}
        same = (one for one in stored if abs(one.figures.get("psnr", 0) - outcome["scores"]["psnr"]) < 1e-4)
        metrics |= {"seconds": round(outcome["seconds"], 3), "views": next((one.views for one in same), [])}
        metrics["count"] = outcome["views"]
        metrics["views_in_split"] = None if outcome["scoring"].get("max_views") else outcome["views"]
    if not (score := Score.of(metrics)):
        raise UserError(f"{slot.record} is damaged. Remove it, and run the sweep again to score that run.")
    for one in stored:
        if rows := one.matching(score):  # One of more views numbers its pictures otherwise.
            views = [own | {"image": row["image"]} for own, row in zip(score.views, rows, strict=True)]
            return Score(metrics | {"views": views}, one.folder)
    return score
