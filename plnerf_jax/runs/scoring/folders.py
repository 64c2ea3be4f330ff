"""The folder of one evaluation: its name, and giving it new scores without losing the earlier ones."""

import contextlib
import itertools
import logging
import re
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

from plnerf_jax.runs.scoring.record import METRICS, Score
from plnerf_jax.scenes.scene import View
from plnerf_jax.system.errors import listing, require
from plnerf_jax.system.files import listed

_ENDINGS = (".png", "_photo.png", "_depth.png", "_median.png", "_normals.png", "_error.png")
_log = logging.getLogger(__name__)


def stem(index: int, view: View) -> str:
    """How the names of a view's pictures begin."""
    return f"{index:03d}_{PurePosixPath(view.name).stem}" + (f"_scale{view.scale}" if view.scale > 1 else "")


def extra_endings(extras: Sequence[str]) -> list[str]:
    """Those of the files of a field's extra outputs: a picture and an array of each."""
    return [f"_extra_{name}{suffix}" for name in extras for suffix in (".png", ".npy")]


def default(run: Path, split: str, variation: Sequence[str], other_scene: str | None) -> Path:
    """`eval/test` is kept for the run as it was trained. Any other evaluation says how it differs."""
    folder = run / "eval" / "-".join([split, *variation])
    if other_scene and (score := Score.read(folder)) and score.metrics.get("data_dir", other_scene) != other_scene:
        return folder.with_name(f"{folder.name}-{zlib.crc32(ascii(other_scene).encode()):08x}")
    return folder


def held_in(folder: Path) -> list[Score]:
    """A folder's scores: its own, and then those that it has set aside, newest first."""
    earlier = sorted(listed(folder / "earlier"), key=lambda path: (len(path.name), path.name), reverse=True)
    return [score for path in (folder, *earlier) if (score := Score.read(path))]


def all_of(run: Path) -> list[Score]:
    return [score for folder in sorted(listed(run / "eval")) for score in held_in(folder)]


def refuse_foreign(folder: Path, stems: Sequence[str], extras: Sequence[str]) -> None:
    """Refuses a folder in which an evaluation would replace files that none wrote."""
    names = {stem + ending for stem in stems for ending in (*_ENDINGS, *extra_endings(extras))}
    names |= set() if Score.read(folder) else {METRICS}
    taken = sorted(names & {path.name for path in listed(folder)} - _pictures(folder))
    require(not taken, f"{folder} has {listing(taken, 3)}, which eval did not write. Give --out_dir another folder.")


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """A folder to write into. If the block finishes, its files take the place of the earlier evaluation's."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial", dir=folder) as name:
        yield (scratch := Path(name))
        old, pictures = Score.read(folder), _pictures(folder)
        others = [one for one in (*held_in(scratch), *held_in(folder)) if one.folder != folder]
        if (folder / METRICS).exists() and not (old and any(one.covers(old) for one in others)):
            # The pictures of a run that was still training would fill the disk.
            set_aside(folder, [METRICS, *(pictures if not old or old.metrics.get("finished", True) else ())])
        for file in (METRICS, *pictures):  # The scores first, so that they never lie beside another's pictures.
            (folder / file).unlink(missing_ok=True)
        for path in sorted(listed(scratch), key=lambda path: path.name == METRICS):
            path.replace(folder / path.name)


def unused(parent: Path) -> Path:
    """The first of the numbered folders under `parent` that does not exist yet."""
    return next(parent / str(i) for i in itertools.count(1) if not (parent / str(i)).exists())


def set_aside(folder: Path, names: Sequence[str]) -> None:
    """Moves these files into a new folder under `earlier/`."""
    (aside := unused(folder / "earlier")).mkdir(parents=True)
    for name in names:
        (folder / name).rename(aside / name)
    _log.info("The earlier results in %s are kept in %s.", folder, aside)


def _pictures(folder: Path) -> set[str]:
    """Those that evaluations wrote: the listed ones, and any whole set that an earlier release left unlisted."""
    present, score = {path.name for path in listed(folder)}, Score.read(folder)
    stems = {row["image"].removesuffix(".png") for row in (score.views if score else ())}
    unlisted = {found[1] for name in present if (found := re.fullmatch(r"(\d{3,}_.*)_error\.png", name))}
    stems |= {stem for stem in unlisted if {f"{stem}.png", f"{stem}_photo.png", f"{stem}_depth.png"} <= present}
    endings = *_ENDINGS, *extra_endings(score.metrics.get("extras", ()) if score else ())
    return {stem + ending for stem in stems for ending in endings} & present
