"""The folder of one evaluation: its name, and replacing what it holds whole or not at all."""

import contextlib
import logging
import re
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from plnerf_jax.runs.run import Run
from plnerf_jax.scenes.scene import View
from plnerf_jax.system.errors import UserError, listing, require
from plnerf_jax.system.files import listed, read_json

METRICS = "metrics.json"
_ENDINGS = (".png", "_photo.png", "_depth.png", "_median.png", "_normals.png", "_error.png")
_log = logging.getLogger(__name__)


def stem(index: int, view: View) -> str:
    """How the names of a view's pictures begin."""
    return f"{index:03d}_{PurePosixPath(view.name).stem}" + (f"_scale{view.scale}" if view.scale > 1 else "")


def stored(folder: Path) -> dict[str, Any]:
    """The metrics that an evaluation left in the folder, or nothing if it has none."""
    try:
        found = read_json(folder / METRICS)
    except UserError:
        return {}
    return found if isinstance(found, dict) and {"split", "variants", "views"} <= found.keys() else {}


def default(run: Run, split: str, other_scene: str | None, near: float | None, scales: Sequence[int] | None) -> Path:
    """`eval/test` is kept for the run as it was trained. Any other evaluation says how it differs."""
    parts = [split]
    if other_scene is not None:
        parts.append(re.sub(r"[^\w.]+", "_", Path(other_scene).name))
    if near is not None:
        parts.append(f"near{near:g}")
    if scales:
        parts.append("scale" + "_".join(map(str, scales)))
    folder = run.folder / "eval" / "-".join(parts + run.variation)
    if other_scene is not None and stored(folder).get("data_dir", other_scene) != other_scene:
        return folder.with_name(f"{folder.name}-{zlib.crc32(ascii(other_scene).encode()):08x}")
    return folder


def sparing_full(folder: Path, views: int, of: int) -> Path:
    """`folder`, unless these are only some of the views and it holds the scores of all."""
    rows = stored(folder).get("views", ())
    if views == of or sum(row["scale"] == rows[0]["scale"] for row in rows) < of:
        return folder
    beside = for_some_views(folder, views)
    _log.warning("%s has the scores of all %d views and is kept, so these go into %s.", folder, of, beside)
    return beside


def for_some_views(folder: Path, views: int) -> Path:
    return folder.with_name(f"{folder.name}-views{views}")


def refuse_foreign(folder: Path, stems: Sequence[str]) -> None:
    """Refuses a folder in which an evaluation would replace files that none wrote."""
    names = {stem + ending for stem in stems for ending in _ENDINGS} | (set() if stored(folder) else {METRICS})
    taken = sorted(names & {path.name for path in listed(folder)} - _pictures(folder))
    require(not taken, f"{folder} has {listing(taken, 3)}, which eval did not write. Give --out_dir another folder.")


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """A folder to write into. If the block finishes, its files take the place of the earlier evaluation's."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial", dir=folder) as scratch:
        yield Path(scratch)
        earlier = _pictures(folder)
        (folder / METRICS).unlink(missing_ok=True)  # First, so that it never lies beside another's pictures.
        for name in earlier:
            (folder / name).unlink(missing_ok=True)
        for path in sorted(listed(Path(scratch)), key=lambda path: path.name == METRICS):
            path.replace(folder / path.name)


def _pictures(folder: Path) -> set[str]:
    """Those that evaluations wrote: the listed ones, and any whole set that an earlier release left unlisted."""
    present = {path.name for path in listed(folder)}
    stems = {row["image"].removesuffix(".png") for row in stored(folder).get("views", ())}
    unlisted = {found[1] for name in present if (found := re.fullmatch(r"(\d{3,}_.*)_error\.png", name))}
    stems |= {stem for stem in unlisted if {f"{stem}.png", f"{stem}_photo.png", f"{stem}_depth.png"} <= present}
    return {stem + ending for stem in stems for ending in _ENDINGS} & present
