"""Taking a plan to its report, doing only what is not done yet."""

import dataclasses
import logging
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from plnerf_jax.config import Config
from plnerf_jax.config import stored as stored_gin
from plnerf_jax.runs import folder as run_folder
from plnerf_jax.runs import same_scene, warm_start
from plnerf_jax.runs.code import Code
from plnerf_jax.runs.reporter import logging_callback
from plnerf_jax.scenes import builtin, loading, prepared
from plnerf_jax.sweeps import folder as sweep_folder
from plnerf_jax.sweeps import local, outdated, slurm
from plnerf_jax.sweeps.jobs import Job
from plnerf_jax.sweeps.planning import Plan
from plnerf_jax.sweeps.reporting import report
from plnerf_jax.sweeps.results import Result, judged
from plnerf_jax.system.errors import UserError, listing, require
from plnerf_jax.system.files import local_path
from plnerf_jax.training.checkpoints import saved_steps

_PARTIAL = ".partial"  # Ends the name of a copy in progress. One that was cut off can look like a finished run.
_log = logging.getLogger(__name__)


def run(
    plan: Plan,
    out_dir: str | Path,
    *,
    on_slurm: bool = False,
    parallel: int | None = None,
    reuse: Sequence[str | Path] = (),
    on_log: str | None = None,
) -> list[Result]:
    """Trains and scores what is not finished, writes the report, and returns every run's result.

    A run that fails does not stop the others. `reuse` names folders under which finished runs with the same
    settings are looked for, and copied in. Runs are other processes, so a script needs the `__main__` guard.
    For the same reason, `on_log` is the dotted name of the function that `runs.train` takes.
    """
    require(parallel is None or parallel > 0, f"--parallel is {parallel}. Give 1 or more.")
    folder = local_path(out_dir, "--out_dir").resolve()
    logging_callback(on_log)
    plan.check_scenes()
    pending(plan, folder)  # Refuses a folder before anything is written to it.
    _check_same_scenes(plan, folder)
    spare = _finished_runs(reuse)
    if on_slurm:
        slurm.checked(plan.sweep.slurm)
    elif plan.sweep.slurm:
        _log.warning("Sweep.slurm has no effect, because --slurm is not given.")
    with run_folder.locked(folder, "running the sweep in"):
        held, jobs = slurm.queued(folder), [job._replace(on_log=on_log) for job in pending(plan, folder)]
        require(
            on_slurm or not held,
            f"Slurm still has jobs of {folder}: {listing(list(held.values()))}. Add --slurm to wait, or scancel them.",
        )
        sweep_folder.Index.of(plan).write(folder)
        outdated.set_aside([job.slot for job in jobs if job.slot.name not in held])
        _log.info("%s: %d runs, of which %d are finished.", plan.title, len(plan.trials), len(plan.trials) - len(jobs))
        _warn_of_differences(plan, folder)
        for job in (job for job in jobs if job.slot.name not in held):
            job.slot.clear()
            if not job.slot.run.exists() and (twin := _twin(job, spare)):
                _log.info("Reusing %s as %s.", twin, job.slot.name)
                partial = job.slot.run.with_name(f".{job.slot.name}{_PARTIAL}")
                shutil.rmtree(partial, ignore_errors=True)
                shutil.copytree(twin, partial).rename(job.slot.run)
        if jobs and on_slurm:
            slurm.run(jobs, plan.sweep.slurm, parallel)
            # Those of an earlier command may have had fewer steps.
            if again := [job for job in jobs if judged(job.slot)["status"] == "done" and not job.is_done()]:
                slurm.run(again, plan.sweep.slurm, parallel)
        elif jobs:
            local.run(jobs, parallel)
        return report(folder)


def pending(plan: Plan, folder: Path) -> list[Job]:
    """The jobs still to do, first seeds first. Refuses a folder whose runs have other settings."""
    sweep_folder.check_usable(folder)
    jobs, kept = [], {trial.name: _kept(sweep_folder.Slot(folder, trial.name)) for trial in plan.trials}
    oldest = min(filter(None, kept.values()), key=lambda values: values["Data.revision"], default={})
    by_cell = {(trial.scene, trial.labels): kept[trial.name] for trial in plan.trials if kept[trial.name]}
    for trial in sorted(plan.trials, key=lambda trial: trial.config.training.seed):
        # A run that is added trains as its other seeds did, and sees the same pixels as all others in its table.
        values = kept[trial.name] or by_cell.get((trial.scene, trial.labels))
        values = values or {name: value for name, value in oldest.items() if name == "Data.revision"}
        trial = trial._replace(config=stored_gin.with_kept(trial.config, values))
        job, steps = Job.of(plan, trial, folder), trial.config.training.steps
        if outdated.changed(job.slot):  # It starts again, so its old settings do not matter.
            jobs.append(job)
            continue
        run_folder.check_same_settings(job.slot.run, run_folder.as_fitted(job.slot.run, trial.config))
        reached = max(saved_steps(job.slot.run / "checkpoints"), default=0)
        require(reached <= steps, f"{job.slot.run} is already at step {reached}. Raise --steps or change --out_dir.")
        if not job.is_done():
            if not reached:
                warm_start.check_source(trial.config)
            jobs.append(job)
    return jobs


def _check_same_scenes(plan: Plan, folder: Path) -> None:
    """Refuses a scene that has changed since a run began, whose scores would share a table with those of later ones."""
    checked = set()
    splits = [plan.sweep.split, *(test.get("split", plan.sweep.split) for test in plan.sweep.further_tests.values())]
    for trial in plan.trials:
        run, name = sweep_folder.Slot(folder, trial.name).run, trial.config.data.dir or builtin.NAME
        if builtin.is_builtin(name) or name.startswith(prepared.PREFIX) or not (run / "config.gin").exists():
            continue
        record, began = run_folder.Record.read(run), run_folder.stored_config(run)
        if (key := (name, record.fingerprint, repr(record.views))) not in checked:
            checked.add(key)
            scene = loading.load_scene(dataclasses.replace(began.data, dir=name))
            try:
                same_scene.check_record(run, began, record, scene, splits)
            except same_scene.Changed as error:
                raise UserError(f"{error.cause} Restore it, or give the sweep another --out_dir.") from error


def _warn_of_differences(plan: Plan, folder: Path) -> None:
    """Names what the stored runs were trained with, where that is not what the plan says."""
    differences: dict[str, str] = {}
    for trial in plan.trials:
        if began := _began(slot := sweep_folder.Slot(folder, trial.name)):
            old, new = began.settings(), trial.config.settings()
            names = *stored_gin.kept_on_resuming(began, slot.run_format()), "Training.steps"
            differences |= {name: old[name] for name in names if old[name] != new.get(name, old[name])}
    if steps := differences.pop("Training.steps", None):
        _log.warning(
            "%s has runs that began with Training.steps = %s. They go on from their checkpoints, so their schedules "
            "differ from a new run's. For new runs, use another --out_dir.",
            *(folder, steps),
        )
    for name, value in differences.items():
        _log.warning(
            "%s began with %s = %s, and goes on so. For today's value, use another --out_dir.", folder, name, value
        )


def _began(slot: sweep_folder.Slot) -> Config | None:
    """A run's stored configuration, which its record still has if its folder was removed."""
    if (slot.run / "config.gin").exists():
        return run_folder.stored_config(slot.run)
    return stored_gin.of_text(gin, slot.record, slot.run_format()) if (gin := slot.outcome().get("gin")) else None


def _kept(slot: sweep_folder.Slot) -> dict[str, Any]:
    return stored_gin.kept_on_resuming(began, slot.run_format()) if (began := _began(slot)) else {}


def _twin(job: Job, spare: dict[str, Path]) -> Path | None:
    """A finished run with the job's settings, once any sizes that those leave open are the run's."""
    config = stored_gin.reloaded(job.gin)
    if not config.training.size_from_photos:
        return spare.get(job.gin) or next((run for gin, run in spare.items() if job.trains_as(gin)), None)
    untimed = ((gin, run) for gin, run in spare.items() if not run_folder.Record.read(run).minutes)
    sized = ((job._replace(gin=run_folder.as_fitted(run, config).to_gin()), gin, run) for gin, run in untimed)
    return next((run for own, gin, run in sized if own.trains_as(gin)), None)


def _finished_runs(places: Sequence[str | Path]) -> dict[str, Path]:
    found = {}
    for place in (local_path(place, "--reuse") for place in places):
        require(place.is_dir(), f"--reuse={place} is not a folder. Name one that holds runs or sweeps.")
        for path in sorted(place.rglob("config.gin")):
            if path.parent.suffix != _PARTIAL and (steps := saved_steps(path.parent / "checkpoints")):
                if (code := Code.read(path.parent)) and (code.edited_at or code.changed(path.parent)):
                    continue
                settings = run_folder.stored_config(path.parent)
                if steps[0] == settings.training.steps:
                    found[settings.to_gin()] = path.parent
    return found
