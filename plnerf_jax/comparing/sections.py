"""What a report's tables say, as plain text."""

import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from plnerf_jax.comparing import entries as compared
from plnerf_jax.comparing import names, table
from plnerf_jax.comparing.entries import COSTS, Entry, Labels, doubts_of, variants_of
from plnerf_jax.comparing.names import Names
from plnerf_jax.comparing.published import MEAN, read_published
from plnerf_jax.comparing.statistics import BySeed, by_seed, mean_curve, paired_difference, spread
from plnerf_jax.comparing.study import Study
from plnerf_jax.comparing.table import METRICS, Metric
from plnerf_jax.system.errors import listing

_MISSING = "–"
_MOST_REASONS = 4  # In one caption.
_PAPERS_STRATEGIES = {"None", "@hierarchical", "@cones", "@voxels", "@authors"}
_PROTOCOLS = {"'ours'": "our own protocol", "'authors'": "our copy of the authors' protocol"}

Cells = dict[Labels, dict[str, BySeed]]  # Each cell's scores and costs, by name.
Comparisons = Sequence[tuple[str, list[tuple[Labels, Labels]]]]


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
    differences: Sequence[Difference]
    cells: Cells  # This and `curves` are empty if the cells are not all scored on the same pixels.
    curves: dict[Labels, np.ndarray]  # As `mean_curve` gives them.
    split: str
    time: str  # What the seconds of its cells and curves count.


def score_names(entries: Sequence[Entry]) -> list[str]:
    return list(dict.fromkeys(name for entry in entries for name in entry.figures if name not in COSTS))


def apart_by_variant(entries: Sequence[Entry]) -> list[Entry]:
    """A metric of which the runs have several kinds becomes one for each, so that no mean or difference mixes them."""
    mixed = [metric for metric in METRICS if len(variants_of(entries, metric)) > 1]

    def renamed(name: str, entry: Entry) -> str:
        metric = next((metric for metric in mixed if f"{name}_".startswith(f"{metric}_")), None)
        return f"{name} ({entry.score.variants.get(metric)})" if metric else name

    return [e._replace(figures={renamed(name, e): value for name, value in e.figures.items()}) for e in entries]


def sections(study: Study, entries: Sequence[Entry], called: Names) -> list[Section]:
    scenes = list(dict.fromkeys(entry.scene for entry in entries))
    groups = [(f"Mean of {len(scenes)} scenes", None, scenes)] if len(scenes) > 1 else []
    published = read_published(study.published, list(study.axes))
    unlike = {scene: dict(_unlike(study, [e for e in entries if e.scene == scene])) for scene in scenes}
    entries, time = _timed(entries)
    found = []
    for title, scene, among in [*groups, *((scene, scene, [scene]) for scene in scenes)]:
        chosen = [entry for entry in entries if entry.scene in among]
        cells: Cells = {}
        curves: dict[Labels, np.ndarray] = {}
        for labels in dict.fromkeys(entry.labels for entry in chosen):
            own = [entry for entry in chosen if entry.labels == labels]
            cells[labels] = {name: by_seed(own, name, among) for name in (*score_names(chosen), *COSTS)}
            curves |= {labels: curve} if len(curve := mean_curve(own, among)) else {}
        if any(cell["seconds"] for cell in cells.values()):
            source, scored = scene if scene in published else MEAN, [entry for entry in chosen if entry.figures]
            quoted = {labels: figures for labels, figures in published.get(source, {}).items() if labels in cells}
            apart = {pair: why for name in among for pair, why in unlike[name].items()}
            comparisons = [
                (name, kept)
                for name, pairs in _comparisons(study, list(cells))
                if (kept := [p for p in pairs if p not in apart])
            ]
            about = [table.about(scored), *table.named_variants(scored, ("ssim", "lpips")), *doubts_of(scored)]
            means = _means(study, cells, called, quoted, "paper" if source != MEAN else "paper's mean")
            said = [means.caption, *about, *[_whose(study, scored, called)] * bool(quoted)]
            said += [
                f"{called[a].whole} cannot be compared with {called[b].whole}, because {why}."
                for (a, b), why in apart.items()
            ][:_MOST_REASONS]
            tables = [means._replace(caption=" ".join(said))]
            tables += _differences(study, cells, called, comparisons, " ".join(about))
            ranked: tuple[Cells, dict] = ({}, {}) if apart else (cells, curves)
            split = scored[0].score.metrics["split"]
            found.append(Section(title, scene, tables, list(_plotted(cells, comparisons)), *ranked, split, time))
    return found


def notes(study: Study, entries: Sequence[Entry], called: Names) -> list[str]:
    found = []
    if fixed := names.fixed(study.axes):
        found.append(f"Every run has {', '.join(fixed)}.")
    if scored := [entry for entry in entries if entry.figures]:
        found.append(" ".join(table.named_variants(scored, [name for name in score_names(scored) if name in METRICS])))
        costs = f"Queries are of the field, for each ray, before any skipping. Times are of {_timed(scored)[1]}."
        if untold := sum("proposal_queries_per_ray" not in entry.figures for entry in scored):
            costs += f" The records of {untold} of the {len(scored)} runs count any proposal's queries as the field's."
        found.append(costs)
    if lacking := [entry for entry in scored if not entry.curve]:
        some = listing(list(dict.fromkeys(f"{called[e.labels].whole} on {e.scene}" for e in lacking)), _MOST_REASONS)
        which = "No run has a" if len(lacking) == len(scored) else f"Runs of {some} have no"
        found.append(
            f"{which} validation curve. That needs Training.validate_every, and validation views, which "
            "Data.validation = 8 sets aside in a scene that has none."
        )
    if any(names.SHIFTED in name.whole for name in called.values()):
        found.append(
            "Shifted bins: samples are moved half an interval towards the camera, as NeRF's are, so they do not follow "
            "the ray's CDF. Renderer.centre_bins = False gives the exact form."
        )
    if any("spread" in entry.figures for entry in entries):
        found.append("Spread: the deviation of a pixel's colour when its samples are jittered.")
    return [note for note in found if note]


def _timed(entries: Sequence[Entry]) -> tuple[Sequence[Entry], str]:
    """The entries with compiling taken out of their seconds if all say how long it took, and what those then count."""
    if not all("compile_seconds" in row for e in entries for row in (e.figures, *e.curve.values()) if row):
        return entries, "training with compiling"

    def less(row: Mapping[str, float]) -> Mapping[str, float]:
        return {**row, "seconds": row["seconds"] - row["compile_seconds"]} if row else row

    timed = [e._replace(figures=less(e.figures), curve={k: less(row) for k, row in e.curve.items()}) for e in entries]
    return timed, "training without compiling"


def _whose(study: Study, entries: Sequence[Entry], called: Names) -> str:
    """Whose protocol made each figure of a table that also has the paper's."""
    methods: dict[str, dict[str, None]] = {}
    for entry in entries:
        protocol = entry.settings.get("Evaluation.protocol", "'ours'")
        methods.setdefault(_PROTOCOLS.get(protocol, protocol), {})[called[entry.labels].whole] = None
    ours = " and ".join(name + f" for {'; '.join(own)}" * (len(methods) > 1) for name, own in methods.items())
    others = sorted({entry.settings.get("Renderer.strategy", "None") for entry in entries} - _PAPERS_STRATEGIES)
    unlike = f" Runs here sample with {' or '.join(others)}, which the paper's did not, so its figures are not theirs."
    return (
        "The paper's columns are quoted, not measured here: its authors made them with their own code, protocol, "
        f"scenes and length of training. {f'{study.published_note} '.lstrip()}The other columns were measured by "
        f"plnerf_jax, under {ours}.{unlike * bool(others)}"
    )


def _unlike(study: Study, entries: Sequence[Entry]) -> Iterator[tuple[tuple[Labels, Labels], str]]:
    """The pairs of one scene's cells that are not scored on the same pixels, each with the reason."""
    first = {entry.labels: entry for entry in reversed(entries) if entry.figures}
    for _, pairs in _comparisons(study, list(first)):
        for a, b in pairs:
            if found := next(compared.differences(first[a], first[b], score_names(entries)), None):
                yield (a, b), found.cause


def _means(
    study: Study, cells: Cells, called: Names, published: dict[Labels, dict[str, Decimal]], source: str
) -> Table:
    """A count that is the same in every row goes into the caption."""
    seeds = [len(cell["seconds"]) for cell in cells.values()]
    columns = {"Seeds": list(map(str, seeds))} if len({*seeds}) > 1 else {}
    over = "seeds" if columns else f"{seeds[0]} seeds"
    said = [f"Mean ± standard deviation over {over}." if max(seeds) > 1 else "One seed."]
    for score in _shown(cells):
        head, decimals = _style(score, cells)
        columns[head] = [_with_spread(cell[score], decimals) for cell in cells.values()]
        quoted = [published.get(labels, {}).get(score) for labels in cells]
        if any(value is not None for value in quoted):
            columns[f"{head}, {source}"] = [_MISSING if value is None else str(value) for value in quoted]

    def cost(name: str, decimals: int = 0) -> list[str]:
        return [f"{spread(cell[name])[0]:.{decimals}f}" if cell[name] else _MISSING for cell in cells.values()]

    for whose, name in (("Field", "queries_per_ray"), ("Proposal", "proposal_queries_per_ray")):
        counts = {*cost(name)} - {_MISSING}
        if len(counts) > 1:
            columns[f"{whose} queries"] = cost(name)
        elif counts - {"0"}:
            said.append(f"The {whose.lower()} is queried {min(counts)} times for each ray.")
    quickest = min(seconds for cell in cells.values() for seconds in cell["seconds"].values())
    columns["Training (s)"] = cost("seconds", int(quickest < 10))
    rows = [[*called[labels].cells, *figures] for labels, *figures in zip(cells, *columns.values(), strict=True)]
    heads = names.heads(study.axes)
    return Table(" ".join(said), [*heads, *columns], rows, len(heads))


def _comparisons(study: Study, cells: Sequence[Labels]) -> Iterator[tuple[str, list[tuple[Labels, Labels]]]]:
    """Each baseline's name, and the cells that are compared with it, each with its own baseline."""
    baselines = [{axis: study.axes[axis][0] for axis in study.compare}]
    baselines += [{axis: label} for label in study.also_against for axis in study.axes if label in study.axes[axis]]
    done: set[frozenset[Labels]] = set()
    for fixed in baselines:
        pairs = [(c, tuple(fixed.get(axis, label) for axis, label in zip(study.axes, c, strict=True))) for c in cells]
        pairs = [(c, base) for c, base in pairs if base != c and base in cells and frozenset((c, base)) not in done]
        done |= set(map(frozenset, pairs))
        if pairs:
            yield names.worded(study.axes, fixed), pairs


def _differences(study: Study, cells: Cells, called: Names, comparisons: Comparisons, about: str) -> Iterator[Table]:
    styles, axes = {score: _style(score, cells) for score in _shown(cells)}, names.heads(study.axes)
    for name, pairs in comparisons:
        found = [[paired_difference(cells[a][score], cells[b][score]) for score in styles] for a, b in pairs]
        several = any(one and one[1] is not None for row in found for one in row)
        rows = [
            [*called[a].cells, *(_signed(one, d, several) for one, (_, d) in zip(row, styles.values(), strict=True))]
            for (a, _), row in zip(pairs, found, strict=True)
        ]
        how = "paired by seed, with its 95% confidence interval" if several else "from one seed"
        heads = [*axes, *(head for head, _ in styles.values())]
        yield Table(f"Difference from {name}, {how}. {about}", heads, rows, len(axes))


def _plotted(cells: Cells, comparisons: Comparisons) -> Iterator[Difference]:
    for name, pairs in comparisons:
        for a, b in pairs:
            if difference := paired_difference(cells[a].get("psnr", {}), cells[b].get("psnr", {})):
                yield Difference(a, name, *difference)


def _shown(cells: Cells) -> list[str]:
    """Every main score, and of further tests and scales the PSNR. `results.csv` has the rest."""
    every = next(iter(cells.values()))
    return [name for name in every if name.partition(" (")[0] in METRICS or re.match("psnr_(?!corrected_)", name)]


def _style(score: str, cells: Cells) -> tuple[str, int]:
    name, bracket, variant = score.partition(" (")
    metric = METRICS.get(name, Metric(f"PSNR at {name.removeprefix('psnr_')}", 2))
    largest = max((value for cell in cells.values() for value in cell[score].values()), default=0)
    return metric.head + bracket + variant, metric.decimals_for(largest)


def _with_spread(values: BySeed, decimals: int) -> str:
    if not values:
        return _MISSING
    return " ± ".join(f"{number:.{decimals}f}" for number in spread(values) if number is not None)


def _signed(difference: tuple[float, float | None] | None, decimals: int, among_intervals: bool) -> str:
    if difference is None:
        return _MISSING
    mean, half = difference
    if half is None:
        return f"{mean:+z.{decimals}f}" + " (one seed)" * among_intervals
    return f"{mean:+z.{decimals}f} [{mean - half:+.{decimals}f}, {mean + half:+.{decimals}f}]"
