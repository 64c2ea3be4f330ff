"""What a report's tables say, as plain text."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from plnerf_jax.comparing.table import METRICS, Metric
from plnerf_jax.sweeps.folder import Index
from plnerf_jax.sweeps.published import MEAN, read_published
from plnerf_jax.sweeps.results import BySeed, Result, by_seed, paired_difference, spread

_MISSING = "–"
_SHIFTED_PRECISE = {"Renderer.quadrature = @constant", "Renderer.sampler = @precise", "Renderer.centre_bins = True"}

Labels = tuple[str, ...]


class Table(NamedTuple):
    caption: str
    heads: list[str]
    rows: list[list[str]]
    text_columns: int  # The first so many are names, and the rest figures.


class Difference(NamedTuple):
    """In PSNR, paired by seed."""

    labels: Labels
    against: str
    mean: float
    half: float | None  # Of its 95% interval.


class Section(NamedTuple):
    title: str
    scene: str | None  # None for the mean over scenes.
    tables: list[Table]
    differences: Sequence[Difference] = ()


def score_names(results: Sequence[Result]) -> list[str]:
    return list(dict.fromkeys(name for result in results for name in result.outcome.get("scores", ())))


def sections(index: Index, results: Sequence[Result]) -> list[Section]:
    scenes = list(dict.fromkeys(result.scene for result in results))
    groups = [(f"Mean of {len(scenes)} scenes", None, scenes)] if len(scenes) > 1 else []
    published = read_published(index.published, list(index.axes))
    shown = {result.labels: _truthful(result) for result in results if result.done}
    found = []
    for title, scene, among in [*groups, *((scene, scene, [scene]) for scene in scenes)]:
        chosen = [result for result in results if result.scene in among]
        cells: dict[Labels, dict[str, BySeed]] = {}
        for labels in dict.fromkeys(result.labels for result in chosen):
            own = [result for result in chosen if result.labels == labels]
            cells[labels] = {f: by_seed(own, f, among) for f in (*score_names(chosen), "queries_per_ray", "seconds")}
        if any(cell["seconds"] for cell in cells.values()):
            source = scene if scene in published else MEAN
            means = _means(index, cells, published.get(source, {}), "paper" if source != MEAN else "paper's mean")
            tables = [means, *_differences(index, cells)]
            found.append(
                Section(
                    title, scene, [_relabelled(table, shown) for table in tables], list(_plotted(index, cells, shown))
                )
            )
    return found


def notes(index: Index, results: Sequence[Result]) -> list[str]:
    done = [result.outcome for result in results if result.done]

    def span(name: str) -> str:
        return " to ".join(dict.fromkeys(str(pick(outcome[name] for outcome in done)) for pick in (min, max)))

    found = [f"{len(done)} of {len(results)} runs are done."]
    if done:
        splits = " or ".join(sorted({outcome["scoring"]["split"] for outcome in done}))
        found[0] += f" Each took {span('steps')} steps, and is scored on {span('views')} {splits} views."
        variants = dict.fromkeys(pair for outcome in done for pair in outcome["variants"].items())
        found.append(" ".join(f"{METRICS[name].head}: {text}." for name, text in variants))
        found.append("Queries are for each ray, before any skipping. Training time includes compiling.")
    if any(_truthful(result) != result.labels for result in results):
        found.append(
            "Shifted bins: samples are moved half an interval towards the camera, as NeRF's are, so they do not follow "
            "the ray's CDF. Renderer.centre_bins = False gives the exact form."
        )
    if any("spread" in outcome["scores"] for outcome in done):
        found.append("Spread: the deviation of a pixel's colour when its samples are jittered.")
    if read_published(index.published, list(index.axes)):
        found.append(f"The paper's columns are quoted, and were not measured here. {index.published_note}".strip())
    return found


def _means(
    index: Index, cells: dict[Labels, dict[str, BySeed]], published: dict[Labels, dict[str, Decimal]], source: str
) -> Table:
    columns = {"Seeds": [str(len(cell["seconds"])) for cell in cells.values()]}
    for score in _shown(cells):
        head, decimals = _style(score, cells)
        columns[head] = [_with_spread(cell[score], decimals) for cell in cells.values()]
        quoted = [published.get(labels, {}).get(score) for labels in cells]
        if any(value is not None for value in quoted):
            columns[f"{head}, {source}"] = [_MISSING if value is None else str(value) for value in quoted]
    for head, cost in (("Queries", "queries_per_ray"), ("Training (s)", "seconds")):
        columns[head] = [f"{spread(cell[cost])[0]:.0f}" if cell[cost] else _MISSING for cell in cells.values()]
    rows = [[*labels, *figures] for labels, *figures in zip(cells, *columns.values(), strict=True)]
    return Table("Mean ± standard deviation over seeds.", [*_heads(index), *columns], rows, len(index.axes))


def _comparisons(index: Index, cells: Sequence[Labels]) -> Iterator[tuple[str, list[tuple[Labels, Labels]]]]:
    """Each baseline's name, and the cells that are compared with it, each with its own baseline."""
    baselines = [{axis: index.axes[axis][0] for axis in index.compare}]
    baselines += [{axis: label} for label in index.also_against for axis in index.axes if label in index.axes[axis]]
    done: set[frozenset[Labels]] = set()
    for fixed in baselines:
        pairs = [(c, tuple(fixed.get(axis, label) for axis, label in zip(index.axes, c, strict=True))) for c in cells]
        pairs = [(c, base) for c, base in pairs if base != c and base in cells and frozenset((c, base)) not in done]
        done |= set(map(frozenset, pairs))
        if pairs:
            yield ", ".join(fixed.values()), pairs


def _differences(index: Index, cells: dict[Labels, dict[str, BySeed]]) -> Iterator[Table]:
    styles = {score: _style(score, cells) for score in _shown(cells)}
    heads = [*_heads(index), *(head for head, _ in styles.values())]
    for name, pairs in _comparisons(index, list(cells)):
        rows = [[*a, *(_with_interval(cells[a][s], cells[b][s], d) for s, (_, d) in styles.items())] for a, b in pairs]
        yield Table(
            f"Difference from {name}, paired by seed, with its 95% confidence interval.", heads, rows, len(index.axes)
        )


def _plotted(index: Index, cells: dict[Labels, dict[str, BySeed]], shown: dict[Labels, Labels]) -> Iterator[Difference]:
    for name, pairs in _comparisons(index, list(cells)):
        for a, b in pairs:
            if difference := paired_difference(cells[a].get("psnr", {}), cells[b].get("psnr", {})):
                yield Difference(shown.get(a, a), name, *difference)


def _truthful(result: Result) -> Labels:
    """Its labels, of which "precise" says so if the run's samples were not."""
    shifted = set(result.outcome.get("gin", "").splitlines()) >= _SHIFTED_PRECISE
    return tuple(
        f"{label} (shifted bins)" if shifted and label.endswith("precise") else label for label in result.labels
    )


def _relabelled(table: Table, shown: dict[Labels, Labels]) -> Table:
    n = table.text_columns
    return table._replace(rows=[[*shown.get(tuple(row[:n]), row[:n]), *row[n:]] for row in table.rows])


def _heads(index: Index) -> list[str]:
    """An axis of settings goes by their names without the section, unless two would then look alike."""
    short = [re.sub(r"\b[A-Z]\w+\.(?=[a-z])", "", axis) for axis in index.axes]
    return short if len(set(short)) == len(short) else list(index.axes)


def _shown(cells: dict[Labels, dict[str, BySeed]]) -> list[str]:
    """Every main score, and of further tests and scales the PSNR. `results.csv` has the rest."""
    return [name for name in next(iter(cells.values())) if name in METRICS or re.match("psnr_(?!corrected_)", name)]


def _style(score: str, cells: dict[Labels, dict[str, BySeed]]) -> tuple[str, int]:
    metric = METRICS.get(score, Metric(f"PSNR at {score.removeprefix('psnr_')}", 2))
    largest = max((value for cell in cells.values() for value in cell[score].values()), default=0)
    return metric.head, metric.decimals_for(largest)


def _with_spread(values: BySeed, decimals: int) -> str:
    if not values:
        return _MISSING
    return " ± ".join(f"{number:.{decimals}f}" for number in spread(values) if number is not None)


def _with_interval(values: BySeed, baseline: BySeed, decimals: int) -> str:
    difference = paired_difference(values, baseline)
    if difference is None:
        return _MISSING
    mean, half = difference
    interval = "(one seed)" if half is None else f"[{mean - half:+.{decimals}f}, {mean + half:+.{decimals}f}]"
    return f"{mean:+z.{decimals}f} {interval}"
