"""The paper's kind of table: a column for each scene, and a row for each metric and method."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from plnerf_jax.comparing import latex
from plnerf_jax.comparing.entries import Entry, by_scene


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


def tabulated(entries: Sequence[Entry], metrics: Sequence[str], remark: str) -> str:
    """A LaTeX table that needs the booktabs package. A cell is the mean of its runs. `remark` is its first line."""
    scenes, methods = list(by_scene(entries)), list(dict.fromkeys(entry.method for entry in entries))
    heads = ["Mean"] * (len(scenes) > 1) + scenes
    columns = "ll|" + "c|" * (len(scenes) > 1) + "c" * len(scenes)
    lines = [f"% {remark} Needs \\usepackage{{booktabs}}.", r"\begin{table}[t]", r"\centering"]
    lines += [r"\setlength{\tabcolsep}{3pt}\setlength{\aboverulesep}{0pt}\setlength{\belowrulesep}{0pt}"]
    lines += [r"\renewcommand{\arraystretch}{1.15}", rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
    lines.append(_row(["", "", *map(latex.text, heads)]))
    for name in metrics:
        lines += [r"\midrule", *_rows(entries, name, methods, scenes)]
    lines += [
        r"\bottomrule",
        r"\end{tabular}",
        rf"\caption{{{latex.text(_caption(entries, metrics))}}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _rows(entries: Sequence[Entry], name: str, methods: Sequence[str], scenes: Sequence[str]) -> Iterator[str]:
    def cell(method: str, scene: str) -> float:
        found = [e.scores[name] for e in entries if (e.method, e.scene) == (method, scene) and name in e.scores]
        return float(np.mean(found)) if found else math.nan

    metric, values = METRICS[name], np.array([[cell(method, scene) for scene in scenes] for method in methods])
    if len(scenes) > 1:  # A method that lacks a scene has no mean.
        values = np.column_stack([values.mean(axis=1), values])
    decimals = metric.decimals_for(np.nanmax(np.abs(values)))
    shown = [[f"{value:z.{decimals}f}" for value in row] for row in values]
    merit = np.nan_to_num(np.array(shown, float) * (1 if metric.higher_is_better else -1), nan=-np.inf)
    best = (merit == merit.max(axis=0)) & (np.isfinite(values).sum(axis=0) > 1)  # As printed, so ties are both bold.
    head = latex.text(metric.head) + (r"$\uparrow$" if metric.higher_is_better else r"$\downarrow$")
    for i, method in enumerate(methods):
        cells = ("--" if text == "nan" else latex.text(text) for text in shown[i])
        marked = (rf"\textbf{{{text}}}" if bold else text for text, bold in zip(cells, best[i], strict=True))
        yield _row([head * (i == 0), latex.text(method), *marked])


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _caption(entries: Sequence[Entry], metrics: Sequence[str]) -> str:
    cells = [(entry.method, entry.scene) for entry in entries]
    least, most = (pick(map(cells.count, cells)) for pick in (min, max))
    splits = sorted({entry.metrics["split"] for entry in entries if entry.metrics})
    said = [f"Scores on {' and '.join(splits)} views." if splits else "Scores."]
    said += [f"Each is the mean of {f'{least} to ' * (least < most)}{most} runs."] * (most > 1)
    for name in (name for name in metrics if name in ("ssim", "lpips")):
        variants = sorted({entry.metrics.get("variants", {}).get(name) for entry in entries} - {None})
        said += [f"{METRICS[name].head}: {'; or '.join(variants)}."] * bool(variants)
    return " ".join([*said, "The best is in bold."])
