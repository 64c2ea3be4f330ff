"""A report's plots, in all of which a method has the same colour and marker."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from plnerf_jax.comparing import drawing
from plnerf_jax.comparing.drawing import LINE, lines_of, wrapped
from plnerf_jax.comparing.names import Names
from plnerf_jax.comparing.sections import Section
from plnerf_jax.comparing.statistics import spread
from plnerf_jax.evaluation.colours import RULE_COLOURS

_DESCRIPTIONS = {
    "differences": "Differences in PSNR",
    "costs": "PSNR against queries and training time",
    "curves": "Validation PSNR against steps and training time",
}
_WIDTH, _PANEL_HEIGHT = 7.0, 2.5  # In inches. The width is that of a paper's two columns.
_DPI = 200
_MOST_ACROSS, _MOST_ROWS = 3, 60  # Of the differences: panels, and rows in each.
_MARKERS, _LINES = "osD^vPX", ("-", "--", ":")
_SPLITS = {"val": "validation", "train": "training"}

Styles = Mapping[str, dict[str, Any]]  # By method.


class Plot(NamedTuple):
    kind: str
    section: Section | None  # None if it has them all.
    figure: Figure
    png: bytes

    @property
    def description(self) -> str:
        return _DESCRIPTIONS[self.kind]

    @property
    def width(self) -> int:
        """On a page, in pixels."""
        return round(110 * self.figure.get_figwidth())


@drawing.styled()
def of_report(sections: Sequence[Section], called: Names) -> list[Plot]:
    """Each plot that has something to show."""
    looks = styles(name.method for name in called.values())
    found: list[tuple[str, Section | None, Figure | None]] = [
        ("differences", None, _differences(sections, called, looks))
    ]
    for section in sections:
        found += [
            ("costs", section, _costs(section, called, looks)),
            ("curves", section, _curves(section, called, looks)),
        ]
    return [Plot(kind, section, figure, drawing.png(figure, _DPI)) for kind, section, figure in found if figure]


def files(plots: Sequence[Plot]) -> dict[str, bytes | None]:
    """For each kind, a PDF with a page for each section, and its first page as a PNG."""
    found: dict[str, bytes | None] = {}
    for kind in _DESCRIPTIONS:
        pages = [plot for plot in plots if plot.kind == kind]
        found[f"{kind}.png"] = pages[0].png if pages else None
        found[f"{kind}.pdf"] = drawing.pdf([plot.figure for plot in pages]) if pages else None
    return found


def styles(methods: Iterable[str]) -> Styles:
    """A colour of its own for each method. The first that names a rule has the colour of that rule in other plots."""
    colours = dict.fromkeys(methods, "")
    rules = "|".join(name.replace("_", "[_ -]") for name in sorted(RULE_COLOURS, key=len, reverse=True))
    for method in colours:
        named = re.search(rf"\b({rules})\b", method)
        if named and (colour := to_hex(RULE_COLOURS[re.sub("[ -]", "_", named[0])])) not in colours.values():
            colours[method] = colour
    palette = [*map(matplotlib.colormaps["tab10"], range(10)), *map(matplotlib.colormaps["tab20b"], range(0, 20, 2))]
    spare = itertools.cycle([colour for colour in map(to_hex, palette) if colour not in colours.values()])
    return {
        method: {
            "color": colour or next(spare),
            "marker": _MARKERS[i % len(_MARKERS)],
            "markersize": 4.5,
            "linestyle": _LINES[i // len(_MARKERS) % len(_LINES)],
        }
        for i, (method, colour) in enumerate(colours.items())
    }


def _differences(sections: Sequence[Section], called: Names, looks: Styles) -> Figure | None:
    """A panel for each section, and in it a row for each difference."""
    panels = [section for section in sections if section.differences]
    every = list(dict.fromkeys((d.labels, d.against) for section in panels for d in section.differences))
    if not (rows := every[:_MOST_ROWS]):
        return None
    baselines = list(dict.fromkeys(against for _, against in rows))
    names = [wrapped(called[labels].whole + f" − {against}" * (len(baselines) > 1), 2.6) for labels, against in rows]
    down = math.ceil(len(panels) / _MOST_ACROSS)
    across = math.ceil(len(panels) / down)
    room = 1.7 if across > 1 else 3.5
    width = max(map(drawing.inches, names)) + 0.3 + across * (room + 0.15)
    titles = [wrapped(section.title, room - 0.15) for section in panels]

    bars = {d.half is not None for section in panels for d in section.differences}
    said = "PSNR difference" + f" from {baselines[0]}" * (len(baselines) == 1) + " (dB), "
    said += "paired by seed, with its 95% interval" if any(bars) else "from one seed"
    said += ". A point with no bar is from one seed" * (len(bars) > 1)
    said += f". These are the first {len(rows)} of {len(every)} differences" * (len(every) > len(rows))
    said = wrapped(said, width - 0.2)
    each = len(rows) * (0.08 + LINE * lines_of(names)) + 0.5 + LINE * lines_of(titles)
    figure = Figure(figsize=(width, down * each + 0.1 + LINE * lines_of([said])), layout="constrained")
    figure.supxlabel(said)
    for i, (section, title) in enumerate(zip(panels, titles, strict=True)):
        panel = figure.add_subplot(down, across, i + 1, title=title, ylim=(len(rows) - 0.4, -0.6))
        panel.set_yticks(range(len(rows)), names if i % across == 0 else [])
        panel.axvline(0, color="0.4", linewidth=0.8)
        for d in (d for d in section.differences if (d.labels, d.against) in rows):
            style: dict[str, Any] = looks[called[d.labels].method] | {"linestyle": ""}
            panel.errorbar(d.mean, rows.index((d.labels, d.against)), xerr=d.half, **style)
        panel.margins(x=0.1)
        panel.xaxis.set_major_locator(ticker.MaxNLocator(4 if across > 1 else 6, steps=[1, 2, 5, 10]))
        panel.grid()
    return figure


def _costs(section: Section, called: Names, looks: Styles) -> Figure | None:
    """The final score against each cost that varies. A method is one line through its numbers of samples."""
    done = {labels: cell for labels, cell in section.cells.items() if cell["psnr"]}
    proposed = any(any(cell["proposal_queries_per_ray"].values()) for cell in done.values())
    heads = {
        "queries_per_ray": "Field queries for each ray" + "\n(a proposal's are not counted)" * proposed,
        "seconds": f"{section.time.capitalize()} (s)",
    }
    costs = [name for name in heads if len({spread(cell[name])[0] for cell in done.values()}) > 1]
    if not costs:
        return None
    methods = list(dict.fromkeys(called[labels].method for labels in done))
    figure, (panels,) = _panels([section.title], len(costs), {method: looks[method] for method in methods})
    for method in methods:
        line = [cell for labels, cell in done.items() if called[labels].method == method]
        line.sort(key=lambda cell: spread(cell["queries_per_ray"])[0])
        psnrs, deviations = zip(*(spread(cell["psnr"]) for cell in line), strict=True)
        bars = [math.nan if deviation is None else deviation for deviation in deviations] if any(deviations) else None
        for panel, name in zip(panels, costs, strict=True):
            panel.errorbar([spread(cell[name])[0] for cell in line], psnrs, bars, elinewidth=0.8, **looks[method])
    for panel, name in zip(panels, costs, strict=True):
        panel.set_xlabel(heads[name])
        values = [spread(cell[name])[0] for cell in done.values()]
        if 0 < 8 * min(values) <= max(values):
            panel.set_xscale("log")
            panel.xaxis.set_major_locator(
                ticker.LogLocator(subs=(1, 2, 5) if max(values) < 100 * min(values) else (1,))
            )
            panel.xaxis.set_major_formatter("{x:,.10g}")
            panel.xaxis.set_minor_formatter(ticker.NullFormatter())
    several = any(len(cell["psnr"]) > 1 for cell in done.values())
    split = wrapped(f"{_SPLITS.get(section.split, section.split).capitalize()} PSNR (dB)", _PANEL_HEIGHT - 0.6)
    panels[0].set_ylabel(split + "\nmean ± s.d. over seeds" * several)
    return figure


def _curves(section: Section, called: Names, looks: Styles) -> Figure | None:
    """Validation PSNR against steps and seconds, with a row of panels for each number of samples."""
    if not section.curves:
        return None
    counts = list(dict.fromkeys(called[labels].samples for labels in section.curves))
    titles = [", ".join(filter(None, (section.title, count))) for count in counts]
    figure, rows = _panels(
        titles, 2, {called[labels].method: looks[called[labels].method] for labels in section.curves}
    )
    for labels, curve in section.curves.items():
        style: dict[str, Any] = looks[called[labels].method] | {"markevery": math.ceil(len(curve) / 10)}
        for panel, x in zip(rows[counts.index(called[labels].samples)], curve.T[:2], strict=True):
            panel.plot(x, curve[:, 2], **style)
    several = any(len(section.cells[labels]["psnr"]) > 1 for labels in section.curves)
    for by_step, by_time in rows:
        by_step.set_ylabel("Validation PSNR (dB)" + "\nmean over seeds" * several)
        by_step.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10], integer=True))
        by_step.xaxis.set_major_formatter("{x:,.0f}")
        by_step.set_xlim(0, 1.04 * max(curve[-1, 0] for curve in section.curves.values()))
        by_time.set_xlim(0, 1.04 * max(curve[-1, 1] for curve in section.curves.values()) or 1)
    rows[-1][0].set_xlabel("Step")
    rows[-1][1].set_xlabel(f"{section.time.capitalize()} (s)")
    return figure


def _panels(titles: Sequence[str], across: int, legend: Styles) -> tuple[Figure, Sequence[Sequence[Axes]]]:
    """A row of panels for each title, all with the same scale of PSNR, above a legend that has room for every name."""
    width = _WIDTH if across > 1 else 0.6 * _WIDTH
    titles = [wrapped(title, width / across - 0.9) for title in titles]
    names = [wrapped(name, 2.7) for name in legend]
    most = max(1, int(width // (max(map(drawing.inches, names)) + 0.65)))
    down = math.ceil(len(names) / most)
    height = len(titles) * (_PANEL_HEIGHT + LINE * lines_of(titles)) + 0.3 + down * (0.06 + LINE * lines_of(names))
    figure = Figure(figsize=(width, height), layout="constrained")
    # The gap keeps one panel's last tick label from the next one's first.
    rows = figure.subplots(len(titles), across, sharey=True, squeeze=False, gridspec_kw={"wspace": 0.08})
    for title, row in zip(titles, rows, strict=True):
        row[0].set_title(title, loc="left")
        for panel in row:
            panel.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
            panel.grid()
    handles = [Line2D([], [], **style) for style in legend.values()]
    figure.legend(handles, names, loc="outside lower center", ncols=math.ceil(len(names) / down), frameon=False)
    return figure, rows.tolist()
