"""A scored run as tables and figures need it, and whether two such runs can be compared."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from plnerf_jax.runs.folder import Record
from plnerf_jax.runs.scoring.record import MOST_UNCORRECTED, Row, Score, uncorrected
from plnerf_jax.system.errors import UserError, require

# A sweep's record may lack the second, and then the first includes it. The same holds for the last two.
COSTS = ("queries_per_ray", "proposal_queries_per_ray", "seconds", "compile_seconds")
_NEED_DEPTH = {"depth_rmse", "depth_error", "normal_error"}

Labels = tuple[str, ...]


class Entry(NamedTuple):
    labels: Labels  # In a sweep, one for each axis.
    scene: str
    seed: int
    run: Path
    figures: Mapping[str, float] = {}  # In a sweep, also its costs and further scores. One that is not done has none.
    score: Score = Score({"views": [], "variants": {}})
    settings: Mapping[str, str] = {}  # As text.
    doubts: Sequence[str] = ()  # What cannot be verified of its score.
    further: Mapping[str, Score] = {}  # A sweep's further tests, by name.
    curve: Mapping[int, Mapping[str, float]] = {}  # In a sweep, the lines of its log that have `val_psnr`, by step.

    @property
    def method(self) -> str:
        return ", ".join(self.labels) or "ours"


class Difference(NamedTuple):
    cause: str
    remedy: str


def by_scene(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    return {scene: [one for one in entries if one.scene == scene] for scene in dict.fromkeys(e.scene for e in entries)}


def variants_of(entries: Sequence[Entry], metric: str) -> list[str]:
    return sorted({entry.score.variants.get(metric, "") for entry in entries if metric in entry.figures} - {""})


def doubts_of(entries: Sequence[Entry]) -> list[str]:
    """A sentence for each thing that cannot be verified."""
    found = [doubt for entry in entries for doubt in entry.doubts]
    return [
        f"Not verified: the score of {found.count(doubt)} of the {len(entries)} runs {doubt}."
        for doubt in dict.fromkeys(found)
    ]


def without_uncorrected(entries: Sequence[Entry]) -> tuple[list[Entry], list[str]]:
    """The entries less each corrected PSNR that is largely the plain one, and a sentence if any fell back to that.

    A method's seeds are judged together, so that a mean is never of the luckier ones.
    """
    views: dict[tuple[Labels, str], list[Mapping[str, Any]]] = {}
    for entry in entries:
        views.setdefault((entry.labels, entry.scene), []).extend(entry.score.views or [entry.figures])
    shares = {cell: uncorrected(rows) for cell, rows in views.items()}

    def kept(entry: Entry, name: str) -> bool:
        fell_back = shares[entry.labels, entry.scene] >= MOST_UNCORRECTED
        return not (fell_back and name.startswith("psnr_corrected"))

    shown = max((share for share in shares.values() if share < MOST_UNCORRECTED), default=0)
    said = ["Corrected PSNR is left out where fitting the colours did not help half of the views or more."]
    said *= any(share >= MOST_UNCORRECTED for share in shares.values())
    said += [f"Corrected PSNR counts up to {shown:.0%} of the views uncorrected, since no fit helped them."] * (
        shown > 0
    )
    return [e._replace(figures={k: v for k, v in e.figures.items() if kept(e, k)}) for e in entries], said


def check_comparable(entries: Sequence[Entry], metrics: Sequence[str]) -> None:
    """Refuses a column whose runs were not all scored on the same pixels, and a metric of several kinds."""
    for scene, column in by_scene([entry for entry in entries if entry.score.views]).items():
        for entry in column[1:]:
            if found := next(differences(column[0], entry, metrics), None):
                raise UserError(
                    f"{column[0].run} and {entry.run} cannot share the column {scene}, because {found.cause}. "
                    f"{found.remedy}."
                )
    for metric in metrics:
        variants = variants_of(entries, metric)
        require(
            len(variants) < 2,
            f"The runs' {metric} is of different kinds: {'; '.join(variants)}. Run eval on all alike.",
        )


def differences(a: Entry, b: Entry, metrics: Sequence[str] = ()) -> Iterator[Difference]:
    """What differs in the pixels that they are scored on, as far as their records tell."""
    if not (a.score.views and b.score.views):
        return
    sizes = [_size(entry.score) for entry in (a, b)]
    if all(sizes) and sizes[0] != sizes[1]:
        yield Difference(f"their pictures' sizes differ: {sizes[0]} and {sizes[1]}", "Train both with one --downscale")
    names = [[(view["name"], view["scale"]) for view in entry.score.views] for entry in (a, b)]
    if names[0] != names[1]:
        odd = min({*names[0]} ^ {*names[1]}, default=names[0][0])[0]
        yield Difference(
            f"they are scored on different views: {len(names[0])} and {len(names[1])}, of which {odd} is not in both",
            "Give both the same Data.holdout and Evaluation.protocol",
        )
    pairs = list(zip(a.score.views, b.score.views, strict=False))
    for one, other in pairs:
        if not _same_photo(a.score, one, b.score, other):
            yield Difference(
                f"their photos of {one['name']} differ, so their scenes or backgrounds do",
                "For a column of each, give each run its --scene",
            )
    named = all(entry.score.metrics.get("format") for entry in (a, b))
    if (
        any(one["mask"] != other["mask"] for one, other in pairs)
        if named
        else {_masked(a), _masked(b)} >= {True, False}
    ):
        yield Difference("they are scored under different masks", "Train both with the same masks and Data.masks")
    depths = [[row.get("mean_true_depth") for row in pair] for pair in pairs] if _NEED_DEPTH & {*metrics} else []
    if any(None not in pair and not math.isclose(*pair, rel_tol=1e-3) for pair in depths):  # type: ignore[arg-type]
        yield Difference(
            "their true depths differ", "Give both the same Data.depth_unit, or leave depth out of --metrics"
        )


def picture(score: Score, row: Row, ending: str = "") -> Image.Image:
    try:
        with Image.open(str(score.picture(row, ending)), formats=["PNG"]) as image:
            return image.convert("RGB")
    except OSError as error:
        raise UserError(f"A picture in {score.folder} cannot be read ({error}). Run eval again.") from error


def _size(score: Score) -> str:
    size: Any = score.views[0].get("size", ())
    if not size and score.picture(score.views[0], "_photo"):
        size = picture(score, score.views[0], "_photo").size
    return "×".join(map(str, size))


def _masked(entry: Entry) -> bool | None:
    """For a score that does not name its masks, the run's record says whether its views had any."""
    if entry.score.metrics.get("format"):
        return any(row["mask"] for row in entry.score.views)
    if entry.settings.get("Data.masks") == "False" or entry.settings.get("Data.cut_out_object") == "True":
        return False
    views = Record.read(entry.run).views if (entry.run / "run.json").exists() else None
    return any("mask" in view for view in views.get(entry.score.metrics["split"], ())) if views else None


def _same_photo(a: Score, one: Row, b: Score, other: Row) -> bool:
    """Two processors may round a reduced or a ray-traced photo apart, so where the checksums differ, pixels decide."""
    sums, first, second = {one.get("photo"), other.get("photo")}, a.picture(one, "_photo"), b.picture(other, "_photo")
    if not (first and second):
        return len(sums - {None}) < 2
    if (len(sums) == 1 and None not in sums) or first.read_bytes() == second.read_bytes():
        return True
    x, y = (np.asarray(picture(score, row, "_photo"), np.int16) for score, row in ((a, one), (b, other)))
    return x.shape == y.shape and np.abs(x - y).mean() < 0.1
