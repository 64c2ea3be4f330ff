"""Writing a sweep's report in each of its forms."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from plnerf_jax.sweeps import markup, plots, tables
from plnerf_jax.sweeps.folder import Index, Slot
from plnerf_jax.sweeps.page import page
from plnerf_jax.sweeps.results import Result
from plnerf_jax.system.files import local_path, replacing, write_text

_log = logging.getLogger(__name__)


def report(out_dir: str | Path) -> list[Result]:
    """Writes `results.csv`, `.md`, `.tex` and `report.html` for the runs done so far. Returns each run's result."""
    folder = local_path(out_dir, "--out_dir")
    index = Index.read(folder)
    results = []
    for run in index.runs:
        slot = Slot(folder, run["name"])
        results.append(Result(slot, run["scene"], tuple(run["labels"]), run["seed"], slot.outcome()))
    sections, notes = tables.sections(index, results), tables.notes(index, results)
    troubles = [f"Failed: {r.slot.name}. {r.outcome['error']}" for r in results if r.outcome["status"] == "failed"]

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
    _log.info("\n%s\n\nWrote %s, and beside it %s.", "\n\n".join(blocks), folder / "report.html", beside)
    return results


def _rows(index: Index, results: Sequence[Result]) -> Iterator[list[object]]:
    figures = [*dict.fromkeys(["psnr", *tables.score_names(results)]), "queries_per_ray", "seconds"]
    own = ["run", "scene", "seed", "status", *figures, "steps", "error"]
    yield [*own[:2], *(f"{axis} (axis)" if axis in own else axis for axis in index.axes), *own[2:]]
    for r in results:
        numbers = [r.figures.get(name) for name in figures]
        outcome = r.outcome
        yield [r.slot.name, r.scene, *r.labels, r.seed, outcome["status"], *numbers, *map(outcome.get, own[-2:])]
