"""From runs' folders to `table.tex`, `figure.pdf` and `figure.png`."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

from plnerf_jax import runs as library
from plnerf_jax.comparing import crops, drawing, figure, files, names, table
from plnerf_jax.comparing.crops import ChosenView
from plnerf_jax.comparing.entries import Entry, check_comparable, differences, without_uncorrected
from plnerf_jax.evaluation.metrics import SSIM_VARIANTS, variants
from plnerf_jax.runs import code
from plnerf_jax.runs.folder import Record
from plnerf_jax.runs.labels import method_names, settings_of
from plnerf_jax.runs.scoring import serving
from plnerf_jax.runs.scoring.lpips import LAYERS
from plnerf_jax.runs.scoring.record import Score, written_settings
from plnerf_jax.system.errors import UserError, listing, require, suggest
from plnerf_jax.system.files import local_path

_log = logging.getLogger(__name__)


def compare(
    runs: Sequence[str | Path],
    out_dir: str | Path,
    *,
    labels: Sequence[str] = (),
    scenes: Sequence[str] = (),
    metrics: Sequence[str] = (),
    split: str = "test",
    views: Sequence[ChosenView] = (),
) -> None:
    """Writes `table.tex`, `figure.pdf` and `figure.png` for these runs' folders.

    A run is scored first, unless it has the scores of its present weights on the whole split.
    `labels` and `scenes` name each run's row and column, and runs with the same two are averaged. By default a row is
    named as in the run's sweep or by the settings that differ, and a column by the scene's folder. `metrics` are by
    default those of PSNR, SSIM and LPIPS that the runs have. `views` are the figure's rows.
    """
    folders, out = [local_path(run, "--run") for run in runs], local_path(out_dir, "--out_dir")
    require(folders, "There is no run to compare. Give --run for each.")
    for flag, given in (("--label", labels), ("--scene", scenes)):
        require(len(given) in (0, len(runs)), f"There are {len(runs)} runs and {len(given)} {flag}. Give one for each.")
    for name in metrics:
        require(name in table.METRICS, f"There is no metric {name}. {suggest(name, table.METRICS)}")
    taken = [name for name in files.FOR_A_PAPER if files.is_users(out / name)]
    require(
        not taken,
        f"{out} has {listing(taken)}, which no comparison wrote or which was edited since. Move that, or choose "
        "another --out_dir.",
    )
    entries = [_entry(folder, split) for folder in folders]
    scenes = scenes or [next(o.scene for o in entries if _same_scene(o, entry)) for entry in entries]
    named = zip(entries, labels or [""] * len(entries), scenes, strict=True)
    entries = _without_repeats([entry._replace(labels=(label,), scene=scene) for entry, label, scene in named])
    if not labels:
        require(
            len({entry.scene for entry in entries}) < len(entries) or len(entries) == 1,
            f"No two of these runs can be compared, since their scenes differ: {listing([e.scene for e in entries])}. "
            "Add a run of one of those scenes, or for a column of each, give each run its --label.",
        )
        entries = [entry._replace(labels=(label,)) for entry, label in zip(entries, _labels(entries), strict=True)]
    _log.info("Wrote %s in %s", ", ".join(files.publish(out, for_a_paper(entries, metrics, views))), out)


def for_a_paper(
    entries: Sequence[Entry], metrics: Sequence[str] = (), views: Sequence[ChosenView] = ()
) -> dict[str, bytes | None]:
    """The contents of the table and the figure. There is no figure if no pictures are left."""
    for name in metrics:
        lacking = [str(entry.run) for entry in entries if name not in entry.figures]
        how = "Run eval with --lpips=alex" if name == "lpips" else "Leave it out of --metrics"
        require(not lacking, f"There is no {name} in the scores of {listing(lacking, 3)}. {how}.")
    entries, remarks = without_uncorrected(entries) if "psnr_corrected" in metrics else (entries, [])
    require(
        "psnr_corrected" not in metrics or any("psnr_corrected" in entry.figures for entry in entries),
        "Fitting the colours did not help, so these runs' psnr_corrected is their PSNR. Leave it out of --metrics.",
    )
    metrics = metrics or [name for name in table.USUAL if any(name in entry.figures for entry in entries)]
    check_comparable(entries, metrics)
    found = dict.fromkeys(files.FOR_A_PAPER) | {"table.tex": table.tabulated(entries, metrics, files.MADE_BY, remarks)}
    if rows := crops.rows(entries, views):
        drawn = figure.drawn(rows, list(dict.fromkeys(entry.method for entry in entries)))
        found |= {"figure.pdf": drawing.pdf([drawn]), "figure.png": drawing.png(drawn, dpi=300)}
    return found


def _entry(folder: Path, split: str) -> Entry:
    Record.read(folder)
    written, asked = written_settings(folder), serving.Asked.of(folder, split)
    steps, scene = written.get("Training.steps", 0), Path(str(written.get("Data.dir") or "builtin")).name
    require(
        asked.step is None or not isinstance(steps, int) or asked.step >= steps,
        f"{folder} is at step {asked.step} of {steps}. Finish it first, with python -m plnerf_jax.train "
        f"--gin_configs={folder / 'config.gin'} --out_dir={folder}.",
    )
    score, doubts = _serving(folder, asked._replace(step=asked.step or steps or None))
    settings = settings_of(written, code.programs(folder))
    return Entry((), scene, written.get("Training.seed", 0), folder, score.figures, score, settings, doubts)


def _serving(folder: Path, asked: serving.Asked) -> tuple[Score, list[str]]:
    """A stored score that serves, or else a new one, or else one that has no fault and what is in doubt about it."""
    score, verdict = serving.best(folder, asked) or (None, serving.Verdict(["is missing"], [], []))
    changed = trained.changed(folder) if (trained := code.Code.read(folder)) else []
    if score and verdict.serves and crops.has_pictures(score):
        if changed:
            _log.warning(
                "%s has changed since %s was trained. Its scores are the earlier code's.", listing(changed), folder
            )
        return score, []
    why = f"The {asked.split} score of {folder} {[*verdict.faults, *verdict.doubts, 'has lost its pictures'][0]}"
    _log.info("%s, so the run is scored now.", why)
    try:
        return _scored(folder, asked, score), []
    except (UserError, OSError) as error:
        if not score or verdict.faults:
            raise UserError(f"{why}, and the run cannot be scored now. {error}") from error
        _log.warning("%s. It is used as it is, since the run cannot be scored now. %s", why, error)
        return score, verdict.doubts


def _scored(folder: Path, asked: serving.Asked, like: Score | None) -> Score:
    """By the code that trained it, and with the variants of the score that it takes the place of."""
    run = library.Run.open(folder)
    if changed := code.running(folder)[1]:
        raise UserError(f"{listing(changed)} has changed since it was trained. {code.own_copy(folder)}")
    settings = run.config.evaluation
    for ssim, lpips in ((ssim, lpips) for ssim in SSIM_VARIANTS for lpips in (None, *LAYERS)):
        if like and variants(ssim, lpips).items() <= like.variants.items():
            settings = dataclasses.replace(settings, ssim=ssim, lpips=lpips or settings.lpips)  # type: ignore[arg-type]
    usual = folder / "eval" / asked.split
    return Score(library.evaluate(run, asked.split, settings=settings), usual)


def _same_scene(a: Entry, b: Entry) -> bool:
    """Without checksums or pictures, only their names can tell."""
    known = all("photo" in e.score.views[0] or crops.has_pictures(e.score) for e in (a, b) if e.score.views)
    return not any(differences(a, b)) if known else a.scene == b.scene


def _without_repeats(entries: Sequence[Entry]) -> list[Entry]:
    """A run that is named twice, or given with a copy of itself, is not two seeds."""
    found: dict[object, Entry] = {}
    for entry in entries:
        metrics = entry.score.metrics
        same = (metrics["weights"], metrics["settings"]) if "weights" in metrics else (metrics, entry.settings)
        if (first := found.setdefault((entry.labels, entry.scene, repr(same)), entry)) is not entry:
            _log.warning("%s is the same run as %s, and counts once.", entry.run, first.run)
    return list(found.values())


def _labels(entries: Sequence[Entry]) -> list[str]:
    """Runs that differ neither in a setting nor in their seed go by their folders' names."""
    scenes = [entry.scene for entry in entries]
    labels = [label or "ours" for label in method_names([entry.settings for entry in entries], scenes)]
    swept = [name or label for name, label in zip(names.in_sweeps(entries), labels, strict=True)]
    methods = [{*zip(scenes, *some, strict=True)} for some in ([labels], [swept], [labels, swept])]
    if len({*map(len, methods)}) == 1:  # Their sweeps' names tell the same runs apart.
        labels = swept
    if len({(label, e.scene, repr(e.seed)) for label, e in zip(labels, entries, strict=True)}) == len(entries):
        return labels
    folders = [entry.run.resolve().name for entry in entries]
    return folders if len({*zip(folders, scenes, strict=True)}) == len(folders) else [str(e.run) for e in entries]
