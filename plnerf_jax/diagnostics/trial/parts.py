"""Which jobs each part of the trial runs, and how they share its time."""

import math
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from plnerf_jax import config
from plnerf_jax.diagnostics import examination
from plnerf_jax.diagnostics.examination import Finding
from plnerf_jax.diagnostics.trial import jobs
from plnerf_jax.diagnostics.trial.jobs import Job, Report
from plnerf_jax.system import devices
from plnerf_jax.system.errors import require
from plnerf_jax.system.files import local_path

PARTS, MINUTES = ("checks", "paper", "fast"), 8.0

# By name, each model's gin files and bindings. On a CPU, small.gin goes after the first file.
Models = dict[str, tuple[list[str], list[str]]]
_MIXED = "mixed_precision.gin"
_CHECKED: Models = {
    "blender_linear.gin": (["blender_linear.gin"], []),
    "blender_linear.gin in mixed precision": (["blender_linear.gin", _MIXED], []),
    "instant.gin": (["instant.gin"], ["Training.batch_size = 16384"]),
    **{name: ([name], []) for name in ("diver_linear.gin", "mipnerf_linear.gin", "instant_capture.gin")},
}
_PAPER: Models = {  # The slowest is first, since it chooses the steps for all.
    f"{' with '.join(files)} in {precision}": ([*files, *more], [])
    for precision, more in [("float32", []), ("mixed precision", [_MIXED])]
    for files in (["blender_linear.gin"], ["blender_constant.gin"], ["blender_linear.gin", "proposal.gin"])
}
_FAST: Models = {"instant.gin": (["instant.gin"], [])}
_MARGIN = 15.0  # The seconds for starting Python before the clock does, and for clearing up.
_CPU_SIDE, _CPU_BATCH = 100, 256
_CORES_EACH, _MEMORY_EACH = 2, 8e9  # For jobs that compile side by side.


def run(
    part: str,
    out_dir: str | Path,
    files: Sequence[str] = (),
    bindings: Sequence[str] = (),
    presets: Sequence[str] | None = None,
    minutes: float = MINUTES,
) -> list[Finding]:
    """Runs a part, and writes its report as it goes. `files` and `bindings` come after each model's own."""
    require(part in PARTS, f"The trial has no part {part!r}. Choose from: {', '.join(PARTS)}.")
    require(1 <= minutes <= 600, f"--limit is {minutes:g}. Give from 1 to 600 minutes.")
    started, asked = time.time(), config.load(files, bindings)
    report, end = _new_report(local_path(out_dir, "--out_dir"), part), started + 60 * minutes - _MARGIN
    with tempfile.TemporaryDirectory(prefix="plnerf") as scratch:
        cache = Path(scratch, "compiled")
        jobs.carry_out(Job("survey", "Scene", files, bindings, f"{scratch}/survey", report.stem, end), cache)
        if report.figure("side"):
            small, at_once = _sizes(report, part, asked)
            chosen: Models = {name: ([name], []) for name in presets or ()} or {
                "checks": _CHECKED,
                "paper": _PAPER,
            }.get(part, _FAST)
            shrunk = ["small.gin"] if small and part != "fast" else []
            work = [
                Job("", name, [first, *shrunk, *own, *files], [*more, *small, *bindings], f"{scratch}/{i}", report.stem)
                for i, (name, ((first, *own), more)) in enumerate(chosen.items())
            ]

            def each(function: str, at_once: int = 1, share: float = 1.0) -> None:
                _share_out(
                    [job._replace(function=function) for job in work], at_once, share * (end - time.time()), cache
                )

            if part == "checks":
                each("first_steps", at_once, 0.5 if at_once > 1 else 0.7)
                each("speed_and_resume")
            elif part == "paper":
                if at_once > 1:
                    each("warm_up", at_once, 0.3)
                each("paper")
            else:
                each("fast")
    findings = report.findings()
    report.say(f"```\n{examination.verdict(findings)} The part took {time.time() - started:.0f} s.")
    print("Wrote", ", ".join(str(path) for path in map(report.path, (".txt", ".jsonl", ".png")) if path.exists()))
    return findings


def _new_report(folder: Path, part: str) -> Report:
    folder.mkdir(parents=True, exist_ok=True)
    report = Report(str(folder.absolute() / part))
    report.path(".png").unlink(missing_ok=True)
    for suffix in (".txt", ".jsonl"):
        report.path(suffix).write_text("")
    report.say(f"The trial's part {part}. Paste from here to the verdict into a bug report.\n```")
    return report


def _sizes(report: Report, part: str, asked: config.Config) -> tuple[list[str], int]:
    """The bindings that shrink the part for a CPU, and how many jobs may compile at once."""
    if report.figure("platform") != "cpu":
        return [], max(1, min(len(devices.usable_cores()) // _CORES_EACH, int(report.figure("memory") / _MEMORY_EACH)))
    downscale = asked.data.downscale or math.ceil(report.figure("side") / _CPU_SIDE)
    small = [f"Data.downscale = {downscale}", *[f"Training.batch_size = {_CPU_BATCH}"] * (part != "fast")]
    said = f"There is no GPU, so this runs at a small size, with {'small.gin, ' * (part != 'fast')}{', '.join(small)}."
    card = f" It runs the programs of the {report.figure('card')}." * bool(report.figure("card"))
    report.add(Finding("Size", True, f"{said}{card} No figure below says anything of a GPU."))
    return small, 1


def _share_out(work: list[Job], at_once: int, seconds: float, cache: Path) -> None:
    """Each job gets an equal share of the time that is left when it starts."""
    end = time.time() + seconds

    def carry_out(index: int) -> None:
        rounds_left = math.ceil(len(work) / at_once) - index // at_once
        jobs.carry_out(work[index]._replace(deadline=time.time() + (end - time.time()) / rounds_left), cache)

    with ThreadPoolExecutor(at_once) as pool:
        list(pool.map(carry_out, range(len(work))))
