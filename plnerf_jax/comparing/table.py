"""The paper's kind of table: a column for each scene, and a row for each metric and method."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from plnerf_jax.comparing import latex
from plnerf_jax.comparing.entries import Entry, by_scene, doubts_of, variants_of
from plnerf_jax.runs.labels import differing
from plnerf_jax.system.errors import listing, shortened


class Metric(NamedTuple):
    head: str
    decimals: int | None  # None gives three significant digits, for lengths in any unit.
    higher_is_better: bool = False

    def decimals_for(self, largest: float) -> int:
        return max(0, 2 - math.floor(math.log10(largest or 1))) if self.decimals is None else self.decimals


METRICS = {
    "psnr": Metric("PSNR", 2, True),
    "psnr_corrected": Metric("Corrected PSNR", 2, True),
    "ssim": Metric("SSIM", 3, True),
    "lpips": Metric("LPIPS", 4),
    "depth_rmse": Metric("Depth RMSE", None),
    "depth_error": Metric("Relative depth error", 4),
    "normal_error": Metric("Normal error (°)", 1),
    "depth_disagreement": Metric("Depth disagreement", 4),
    "chamfer": Metric("Chamfer", None),
    "spread": Metric("Spread", 4),
}
USUAL = ("psnr", "ssim", "lpips")
_MOST_ROWS = 30  # Beyond these, which fill a page, each metric has a table of its own.
_MOST_SETTINGS = 8  # In a caption. The file's comments list all.


def tabulated(entries: Sequence[Entry], metrics: Sequence[str], first_line: str, remarks: Sequence[str]) -> bytes:
    """A LaTeX file in which a cell is the mean of its runs. `remarks` go into the caption."""
    scenes, methods = list(by_scene(entries)), list(dict.fromkeys(entry.method for entry in entries))
    heads = ["", "", *["Mean"] * (len(scenes) > 1), *scenes]
    columns = f"l{latex.column_for(methods)}|" + "c|" * (len(scenes) > 1) + "c" * len(scenes)
    settings, tables = _settings(entries, methods), []
    for some in [metrics] if len(metrics) * len(methods) <= _MOST_ROWS else [[name] for name in metrics]:
        groups = [list(_rows(entries, name, methods, scenes)) for name in some]
        said = [*_caption(entries, some, settings), *remarks, *["The best is in bold."] * (len(methods) > 1)]
        tables.append(latex.table(" ".join(said), columns, heads, groups))
    return latex.file([first_line, *settings[_MOST_SETTINGS:]], tables)


def about(entries: Sequence[Entry]) -> str:
    """How long the runs were trained, and on which views they are scored."""

    def span(numbers: Sequence[int]) -> str:
        return " to ".join(dict.fromkeys(f"{pick(numbers):,}" for pick in (min, max)))

    scores = [entry.score for entry in entries]
    splits = " or ".join(sorted({score.metrics["split"] for score in scores}))
    counts = [score.count or score.metrics.get("count", 0) for score in scores]
    whole = all(count == (s.metrics.get("views_in_split") or count) for count, s in zip(counts, scores, strict=True))
    steps = span([score.metrics["step"] for score in scores])
    views = "view" if whole and max(counts) == 1 else "views"
    return f"Scores after {steps} steps, on {span(counts)} {'' if whole else 'of the '}{splits} {views}."


def named_variants(entries: Sequence[Entry], metrics: Sequence[str]) -> list[str]:
    """A sentence for each of these metrics that has one variant throughout."""
    return [f"{METRICS[name].head}: {found[0]}." for name in metrics if len(found := variants_of(entries, name)) == 1]


def _rows(entries: Sequence[Entry], name: str, methods: Sequence[str], scenes: Sequence[str]) -> Iterator[list[str]]:
    def cell(method: str, scene: str) -> float:
        found = [e.figures.get(name, math.nan) for e in entries if (e.method, e.scene) == (method, scene)]
        return float(np.mean(found)) if found else math.nan

    metric, values = METRICS[name], np.array([[cell(method, scene) for scene in scenes] for method in methods])
    if len(scenes) > 1:  # A method that lacks a scene has no mean.
        values = np.column_stack([values.mean(axis=1), values])
    decimals = metric.decimals_for(np.abs(np.nan_to_num(values)).max())
    shown = [[f"{value:z.{decimals}f}" for value in row] for row in values]
    merit = np.nan_to_num(np.array(shown, float) * (1 if metric.higher_is_better else -1), nan=-np.inf)
    best = (merit == merit.max(axis=0)) & (np.isfinite(values).sum(axis=0) > 1)  # As printed, so ties are both bold.
    head = latex.text(metric.head) + (r"$\uparrow$" if metric.higher_is_better else r"$\downarrow$")
    for i, method in enumerate(methods):
        cells = ("--" if text == "nan" else latex.text(text) for text in shown[i])
        marked = (rf"\textbf{{{text}}}" if bold else text for text, bold in zip(cells, best[i], strict=True))
        yield [head * (i == 0), latex.text(method), *marked]


def _settings(entries: Sequence[Entry], methods: Sequence[str]) -> list[str]:
    """Each setting that differs within a column, with its values in the order of the rows."""

    def values(name: str, method: str) -> str:
        found = (entry.settings.get(name, "none").lstrip("@") for entry in entries if entry.method == method)
        return shortened(" or ".join(dict.fromkeys("default" if value == "None" else value for value in found)))

    names = differing([entry.settings for entry in entries], [entry.scene for entry in entries])
    return [f"{name} ({shortened(listing([values(name, m) for m in methods]), 120)})" for name in names]


def _caption(entries: Sequence[Entry], metrics: Sequence[str], settings: Sequence[str]) -> list[str]:
    cells = [(entry.method, entry.scene) for entry in entries]
    least, most = (pick(map(cells.count, cells)) for pick in (min, max))
    said = [about(entries), *[f"Each is the mean of {f'{least} to ' * (least < most)}{most} runs."] * (most > 1)]
    reduced = {entry.settings.get("Data.downscale", "None").removesuffix(".0") for entry in entries} - {"None", "1"}
    said += [f"The photos are reduced by a factor of {' or '.join(sorted(reduced))}."] * bool(reduced)
    said += named_variants(entries, [name for name in metrics if name in ("ssim", "lpips")])
    said += [f"Settings that differ, by row: {listing(settings, _MOST_SETTINGS)}."] * bool(settings)
    return [*said, *doubts_of(entries)]
