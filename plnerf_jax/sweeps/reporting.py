"""Writing a sweep's report in each of its forms."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from plnerf_jax.comparing import comparison
from plnerf_jax.comparing.entries import Entry
from plnerf_jax.runs import score_folders
from plnerf_jax.sweeps import markup, outdated, plots, tables
from plnerf_jax.sweeps.folder import Index, Slot
from plnerf_jax.sweeps.page import page
from plnerf_jax.sweeps.results import Result
from plnerf_jax.system.errors import UserError
from plnerf_jax.system.files import local_path, replacing, write_text

_log = logging.getLogger(__name__)


def report(out_dir: str | Path) -> list[Result]:
    """Writes `report.html` and the files beside it, for the runs done so far. Returns each run's result."""
    folder = local_path(out_dir, "--out_dir")
    index = Index.read(folder)
    results = []
    for run in index.runs:
        slot = Slot(folder, run["name"])
        results.append(outdated.marked(Result(slot, run["scene"], tuple(run["labels"]), run["seed"], slot.outcome())))
    sections, notes = tables.sections(index, results), tables.notes(index, results) + outdated.notes(results)
    troubles = [
        f"{r.outcome['status'].title()}: {r.slot.name}. {r.outcome['error']}" for r in results if "error" in r.outcome
    ]

    blocks = [f"# {markup.markdown_text(index.title)}", *map(markup.markdown_text, notes + troubles)]
    for section in sections:
        blocks += [f"## {markup.markdown_text(section.title)}", *map(markup.markdown, section.tables)]
    remarks = "\n".join(f"% {' '.join(text.split())}" for text in [r"Needs \usepackage{booktabs}.", *notes, *troubles])
    typeset = [markup.latex(f"{index.title}: {s.title}", table) for s in sections for table in s.tables]

    write_text(folder / "results.csv", markup.spreadsheet(_rows(index, results)))
    write_text(folder / "results.md", "\n\n".join(blocks) + "\n")
    write_text(folder / "results.tex", "\n\n".join([remarks, *typeset]) + "\n")
    write_text(folder / "report.html", page(index.title, notes, troubles, sections, results))
    beside = "results.csv, results.md, results.tex"
    if differences := plots.differences(sections):
        beside += ", differences.png"
        with replacing(folder / "differences.png") as temporary:
            temporary.write_bytes(differences.getvalue())
    else:
        (folder / "differences.png").unlink(missing_ok=True)  # An earlier report's would pass for this one's.
    beside += "".join(f", {name}" for name in _for_a_paper(folder, results))
    _log.info("\n%s\n\nWrote %s, and beside it %s.", "\n\n".join(blocks), folder / "report.html", beside)
    return results


def _for_a_paper(folder: Path, results: Sequence[Result]) -> list[str]:
    """Writes what `compare` would, and returns the files' names."""
    entries = [
        Entry(
            ", ".join(r.labels) or "ours",
            r.scene,
            r.figures,
            r.slot.run,
            r.scored_in,
            score_folders.stored(r.scored_in),
        )
        for r in results
        if r.done
    ]
    comparison.remove(folder)  # An earlier report's would pass for this one's.
    try:
        if entries:
            comparison.write(entries, folder)
    except UserError as error:
        _log.warning("There is no table.tex or figure. %s", error)
        return []
    return [name for name in comparison.FILES if (folder / name).exists()]


def _rows(index: Index, results: Sequence[Result]) -> Iterator[list[object]]:
    figures = [*dict.fromkeys(["psnr", *tables.score_names(results)]), "queries_per_ray", "seconds"]
    own = ["run", "scene", "seed", "status", *figures, "steps", "error"]
    yield [*own[:2], *(f"{axis} (axis)" if axis in own else axis for axis in index.axes), *own[2:]]
    for r in results:
        numbers = [r.figures.get(name) for name in figures]
        outcome = r.outcome
        yield [r.slot.name, r.scene, *r.labels, r.seed, outcome["status"], *numbers, *map(outcome.get, own[-2:])]
