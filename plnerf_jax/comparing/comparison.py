"""From runs' folders to `table.tex`, `figure.pdf` and `figure.png`."""

import ast
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from plnerf_jax import runs as library
from plnerf_jax.comparing import crops, figure, table
from plnerf_jax.comparing.crops import ChosenView
from plnerf_jax.comparing.entries import Entry, check_comparable, differences
from plnerf_jax.runs import score_folders
from plnerf_jax.runs.code import Code
from plnerf_jax.runs.folder import Record
from plnerf_jax.runs.labels import method_names
from plnerf_jax.system.errors import listing, require, suggest
from plnerf_jax.system.files import local_path, read_text, replacing, write_text
from plnerf_jax.training.checkpoints import saved_steps

FILES = ("table.tex", "figure.pdf", "figure.png")
_MADE_BY = "Written by plnerf_jax.compare."  # In each file, so that none of the user's is replaced.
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
    """Writes `table.tex`, `figure.pdf` and `figure.png` for these runs' folders. A run with no scores is scored first.

    `labels` and `scenes` name each run's row and column, and runs with the same two are averaged. By default a row is
    named by the settings that differ, and a column by the scene's folder. `metrics` are by default those of PSNR,
    SSIM and LPIPS that the runs have. `views` are the figure's rows.
    """
    folders, out = [local_path(run, "--run") for run in runs], local_path(out_dir, "--out_dir")
    require(folders, "There is no run to compare. Give --run for each.")
    for flag, given in (("--label", labels), ("--scene", scenes)):
        require(len(given) in (0, len(runs)), f"There are {len(runs)} runs and {len(given)} {flag}. Give one for each.")
    for name in metrics:
        require(name in table.METRICS, f"There is no metric {name}. {suggest(name, table.METRICS)}")
    _refuse_foreign(out)
    settings = [_settings(folder) for folder in folders]
    entries = [_entry(folder, one, split) for folder, one in zip(folders, settings, strict=True)]
    scenes = scenes or [next(o.scene for o in entries if not any(differences(o, entry))) for entry in entries]
    require(
        labels or len({*scenes}) < len(scenes) or len(scenes) == 1,
        f"No two of these runs can be compared, since their scenes differ: {listing(scenes)}. Add a run of one of "
        "those scenes, or for a column of each, give each run its --label.",
    )
    named = zip(entries, labels or _labels(folders, settings, scenes), scenes, strict=True)
    write([entry._replace(method=label, scene=scene) for entry, label, scene in named], out, metrics, views)
    _log.info("Wrote %s in %s", ", ".join(FILES), out)


def write(entries: Sequence[Entry], out: Path, metrics: Sequence[str] = (), views: Sequence[ChosenView] = ()) -> None:
    """Writes `FILES`, or only the table if no pictures are left. Everything is checked first."""
    for name in metrics:
        lacking = [str(entry.run) for entry in entries if name not in entry.scores]
        how = "Run eval with --lpips=alex" if name == "lpips" else "Leave it out of --metrics"
        require(not lacking, f"There is no {name} in the scores of {listing(lacking, 3)}. {how}.")
    metrics = metrics or [name for name in table.USUAL if any(name in entry.scores for entry in entries)]
    _refuse_foreign(out)
    check_comparable(entries, metrics)
    rows = crops.rows(entries, views)
    remove(out)
    write_text(out / FILES[0], table.tabulated(entries, metrics, _MADE_BY))
    if rows:
        import matplotlib

        drawn = figure.drawn(rows, list(dict.fromkeys(entry.method for entry in entries)))
        for name, key in zip(FILES[1:], ("Creator", "Software"), strict=True):
            # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
            with replacing(out / name) as temporary, matplotlib.rc_context({"pdf.fonttype": 42}):
                drawn.savefig(temporary, dpi=300, metadata={key: _MADE_BY})


def remove(out: Path) -> None:
    """Removes an earlier comparison's files."""
    for name in FILES:
        if _is_ours(out / name):
            (out / name).unlink()


def _is_ours(path: Path) -> bool:
    return path.is_file() and _MADE_BY.encode() in path.read_bytes()


def _refuse_foreign(out: Path) -> None:
    taken = [name for name in FILES if (out / name).exists() and not _is_ours(out / name)]
    require(
        not taken, f"{out} has {listing(taken)}, which no comparison wrote. Move that, or choose another --out_dir."
    )


def _settings(folder: Path) -> dict[str, str]:
    """From the text of `config.gin`, so that a run that has its scores needs none of its code."""
    Record.read(folder)
    return dict(re.findall(r"^([\w./]+) = (.*)$", read_text(folder / "config.gin"), re.MULTILINE))


def _entry(folder: Path, settings: dict[str, str], split: str) -> Entry:
    step, scored = max(saved_steps(folder / "checkpoints"), default=0), folder / "eval" / split
    metrics = score_folders.stored(scored)
    step = step or metrics.get("step", 0)  # Its checkpoints may have been left behind.
    require(
        step >= int(settings["Training.steps"]),
        f"{folder} is at step {step} of {settings['Training.steps']}. Finish it first, with python -m plnerf_jax.train "
        f"--gin_configs={folder / 'config.gin'}.",
    )
    if metrics.get("step") != step:
        _log.info("%s has no %s scores of its last step, so it is scored now.", folder, split)
        metrics = library.evaluate(library.Run.open(folder), split)
    if changed := metrics.get("changed_code"):
        _log.warning(
            "%s was scored after %s had changed, so not by the code that trained it.", folder, listing(changed)
        )
    elif (code := Code.read(folder)) and (changed := code.changed(folder)):
        _log.warning(
            "%s has changed since %s was trained. Its scores are the earlier code's.", listing(changed), folder
        )
    scores = {name: value for name in table.METRICS if (value := metrics.get(name)) is not None}
    scene = Path(ast.literal_eval(settings["Data.dir"]) or "builtin").name
    return Entry("", scene, scores, folder, scored, metrics)


def _labels(folders: Sequence[Path], settings: Sequence[dict[str, str]], scenes: Sequence[str]) -> list[str]:
    """Runs that differ neither in a setting nor in their seed go by their folders' names."""
    labels = [label or "ours" for label in method_names(settings, scenes)]
    seeds = {(label, scene, one["Training.seed"]) for label, scene, one in zip(labels, scenes, settings, strict=True)}
    if len(seeds) == len(folders):
        return labels
    names = [folder.resolve().name for folder in folders]
    return names if len({*zip(names, scenes, strict=True)}) == len(names) else list(map(str, folders))
