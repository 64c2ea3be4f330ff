"""Writing a sweep's report in each of its forms."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from plnerf_jax.comparing import comparison, files, latex, markup, names, plots, sections
from plnerf_jax.comparing.entries import COSTS, Entry, without_uncorrected
from plnerf_jax.comparing.page import page
from plnerf_jax.sweeps import outdated
from plnerf_jax.sweeps.folder import Index, Slot, refuse_links_out
from plnerf_jax.sweeps.results import Result, judged
from plnerf_jax.system.errors import UserError
from plnerf_jax.system.files import listed, local_path

_log = logging.getLogger(__name__)


def report(out_dir: str | Path) -> list[Result]:
    """Writes `report.html` and the files beside it, for the runs done so far. Returns each run's result."""
    folder = local_path(out_dir, "--out_dir")
    index = Index.read(folder)
    refuse_links_out(folder, [path for path in listed(folder) if path.name not in ("runs", "records", "logs")])
    results = []
    for run in index.runs:
        outcome = judged(slot := Slot(folder, run["name"]))
        if "error" in outcome:  # A report is sent to others.
            outcome["error"] = outcome["error"].replace(f"{Path.home()}/", "~/")
        results.append(Result(slot, run["scene"], tuple(run["labels"]), run["seed"], outcome))
    whole, uncorrected = without_uncorrected([result.entry() for result in results])
    entries, called = sections.apart_by_variant(whole), names.of_cells(index.axes, whole)
    named = [entry._replace(labels=(called[entry.labels].whole,)) for entry in whole if entry.figures]
    parts = sections.sections(index, entries, called)
    drawn = plots.of_report(parts, called)
    notes = [f"{sum(result.done for result in results)} of {len(results)} runs are done."]
    notes += [*sections.notes(index, entries, called), *uncorrected]
    notes += outdated.notes([result.slot for result in results if result.figures])
    troubles = [
        f"{r.outcome['status'].title()}: {r.slot.name}. {r.outcome['error']}" for r in results if "error" in r.outcome
    ]

    blocks = [f"# {markup.markdown_text(index.title)}", *map(markup.markdown_text, notes + troubles)]
    for part in parts:
        blocks += [f"## {markup.markdown_text(part.title)}", *map(markup.markdown, part.tables)]
    texts = {
        "report.html": page(index.title, notes, troubles, parts, drawn, named),
        "results.csv": markup.spreadsheet(_rows(index, results, entries)),
        "results.md": "\n\n".join(blocks) + "\n",
    }
    typeset = [markup.typeset(f"{index.title}: {part.title}", table) for part in parts for table in part.tables]
    contents = {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
    others = {"results.tex": latex.file(notes + troubles, typeset)} | plots.files(drawn) | _for_a_paper(named)
    first, *beside = files.publish(folder, contents | others)
    _log.info("\n%s\n\nWrote %s, and beside it %s.", "\n\n".join(blocks), folder / first, ", ".join(beside))
    return results


def _for_a_paper(entries: Sequence[Entry]) -> dict[str, bytes | None]:
    """What `compare` would write."""
    try:
        return comparison.for_a_paper(entries) if entries else dict.fromkeys(files.FOR_A_PAPER)
    except UserError as error:
        _log.warning("There is no table.tex or figure. %s", error)
        return dict.fromkeys(files.FOR_A_PAPER)


def _rows(index: Index, results: Sequence[Result], entries: Sequence[Entry]) -> Iterator[list[object]]:
    figures = [*dict.fromkeys(["psnr", *sections.score_names(entries)])]
    figures += [name for name in COSTS if any(name in entry.figures for entry in entries)]
    own = ["run", "scene", "seed", "status", *figures, "steps", "error"]
    yield [*own[:2], *(f"{axis} (axis)" if axis in own else axis for axis in index.axes), *own[2:]]
    for r, entry in zip(results, entries, strict=True):
        numbers, outcome = map(entry.figures.get, figures), r.outcome
        yield [r.slot.name, r.scene, *r.labels, r.seed, outcome["status"], *numbers, *map(outcome.get, own[-2:])]
