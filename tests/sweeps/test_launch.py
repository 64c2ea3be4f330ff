import csv
import os
import shutil
import sys
import time

import filelock
import pytest

from plnerf_jax import config, sweep, sweeps
from plnerf_jax.config.upgrading import FORMAT
from plnerf_jax.sweeps import folder as sweep_folder
from plnerf_jax.sweeps import local, slurm
from plnerf_jax.sweeps.jobs import Job
from plnerf_jax.sweeps.launch import pending
from plnerf_jax.system.errors import UserError
from plnerf_jax.system.files import write_json, write_text
from tests.helpers import ROOT, TINY, start, train_flags

FILES = ["blender_linear.gin", "small.gin", TINY]
DONE = {
    "status": "done",
    "scores": {"psnr": 20.0},
    "variants": {},
    "queries_per_ray": 1,
    "seconds": 1,
    "steps": 1,
    "views": 1,
}


def rows(folder):
    with (folder / "results.csv").open(newline="") as file:
        return [row | {"seconds": None, "compile_seconds": None} for row in csv.DictReader(file)]


def unnamed(row):
    return {column: value for column, value in row.items() if column not in ("case", "run")}


@pytest.mark.slow
@pytest.mark.long
def test_a_killed_sweep_resumes_to_the_same_table_and_a_failure_stops_nothing(scene_dir, tmp_path):
    """The sound cases differ only in their logs, so the two that are never interrupted say what the first should give.

    The second follows the first in one worker, and the last has a new one.
    """
    broken = shutil.copytree(scene_dir, tmp_path / "broken")
    (broken / "train" / "r_0.png").write_bytes(b"not a picture")
    cases = {"first": [], "second": "Training.log_every = 10"}
    cases |= {"broken": f"Data.dir = {str(broken)!r}", "last": "Training.log_every = 4"}
    (tmp_path / "scene.gin").write_text(f"Data.dir = {str(scene_dir)!r}")
    files, bindings = [*FILES, tmp_path / "scene.gin"], [f"Sweep.axes = {{'case': {cases!r}}}"]
    folder = tmp_path / "killed"

    def flags():
        configs = [f"--gin_configs={file}" for file in files]
        return [*configs, f"--gin_bindings={bindings[0]}", f"--out_dir={folder}", "--parallel=1"]

    process = start("plnerf_jax.sweep", *flags())
    while not list(folder.glob("runs/*/checkpoints/10")):
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.005)
    process.kill()
    process.communicate(timeout=120)
    for lock in folder.glob("runs/*/.lock"):  # Its worker stops by itself.
        filelock.FileLock(lock).acquire(timeout=60).lock.release()
    assert not (folder / "results.csv").exists()

    assert sweep.main(flags()) == 1
    first, second, failed, last = table = rows(folder)
    assert [row["status"] for row in table] == ["done", "done", "failed", "done"]
    assert float(first["psnr"]) > 0 and unnamed(first) == unnamed(second) == unnamed(last)
    assert "r_0.png" in failed["error"]
    assert "\nTraining into" in next(folder.glob("logs/*first*")).read_text()
    assert (folder / "report.html").read_text().count("data:image/png") >= 4

    del cases["broken"]
    bindings[0] = f"Sweep.axes = {{'case': {cases!r}}}"
    assert sweep.main(flags()) == 0
    assert rows(folder) == [first, second, last]
    assert pending(sweeps.plan(files, bindings), folder) == []
    assert len(pending(sweeps.plan(files, [*bindings, "Training.steps = 30"]), folder)) == 3
    with pytest.raises(UserError, match="num_fine was 6"):
        pending(sweeps.plan(files, [*bindings, "Renderer.num_fine = 2"]), folder)


def test_a_format_1_sweep_gives_its_table_and_has_nothing_left_to_do(tmp_path):
    """Never make this fixture again: a change that breaks it needs a migration."""
    stored = ROOT / "tests" / "fixtures" / "format_1" / "sweep"
    folder = shutil.copytree(stored, tmp_path / "sweep")
    (folder / "results.csv").unlink()
    results = sweeps.report(folder)
    assert rows(folder) == rows(stored)
    for result in results:
        gin = config.stored.of_text(result.outcome["gin"], result.slot.record, 1).to_gin()
        assert Job(result.slot, gin, result.outcome["scoring"]).is_done()


def test_a_run_that_was_validated_at_other_steps_is_still_done_and_reused(untrained, tmp_path, monkeypatch):
    """The presets gained Training.validate_every, and sweeps that finished before must not train again."""
    monkeypatch.setattr(local, "run", lambda jobs, _: None)
    began, now, other = (
        sweeps.plan(untrained / "config.gin", ["Sweep.seeds = [0]", *more])
        for more in ([], ["Training.validate_every = 500"], ["Training.log_every = 7"])
    )
    (job,) = pending(began, tmp_path / "done")
    job.slot.record.parent.mkdir(parents=True)
    sweep_folder.Index.of(began).write(tmp_path / "done")
    write_json(job.slot.record, DONE | {"scoring": job.scoring, "gin": job.gin, "run_format": FORMAT})
    assert [len(pending(plan, tmp_path / "done")) for plan in (began, now, other)] == [0, 0, 1]
    for name, plan in (("reused", now), ("new", other)):
        (result,) = sweeps.run(plan, tmp_path / name, reuse=[untrained])
        assert result.slot.run.exists() == (name == "reused")


def test_a_copy_that_was_cut_off_is_made_again_from_the_whole_run(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(local, "run", lambda jobs, _: None)
    monkeypatch.setenv("HOME", str(tmp_path))
    whole = shutil.copytree(trained.folder, tmp_path / "first")
    plan = sweeps.plan(whole / "config.gin", ["Sweep.seeds = [0]"])
    (result,) = sweeps.run(plan, tmp_path / "sweep")
    cut = shutil.copytree(whole, result.slot.run.with_name(f".{result.slot.name}.partial"))
    (cut / "metrics.jsonl").unlink()
    sweeps.run(plan, tmp_path / "sweep", reuse=["~"])
    assert (result.slot.run / "metrics.jsonl").read_text() == (whole / "metrics.jsonl").read_text()
    assert not cut.exists()


def test_each_further_test_keeps_its_own_pictures_and_shows_them(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(local, "run", lambda jobs, _: [job.perform() for job in jobs])
    tests = {"again": {}, "../<val>": {"split": "val"}}
    plan = sweeps.plan(trained.folder / "config.gin", ["Sweep.seeds = [0]", f"Sweep.further_tests = {tests!r}"])
    (result,) = sweeps.run(plan, tmp_path / "sweep", reuse=[trained.folder])
    assert result.figures["psnr_again"] == result.figures["psnr"] != result.figures["psnr_../<val>"]
    parts = (tmp_path / "sweep" / "report.html").read_text().split('<p class="note">At ')
    assert [part.count('class="crops"') for part in parts] == [2, 2, 1] and parts[2].startswith("../&lt;val&gt;.")


@pytest.mark.slow
def test_slurm_gets_the_jobs_and_a_matching_run_is_reused(trained, scene_dir, tmp_path, monkeypatch):
    """Stand-ins run the job here. tests/slurm has the real thing."""
    scripts = {
        "sbatch": 'cp "${@: -1}" job; (SLURM_JOB_ID=7 bash job; touch ended) >job.log 2>&1 & echo Submitted job 7',
        "srun": f'while [ "$1" != {sys.executable} ]; do shift; done; exec "$@"',
        "squeue": "[ -e ended ] || echo 7",
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    more = ["--gin_bindings=Sweep.seeds = [0]", "--gin_bindings=Sweep.slurm = {'slurm_partition': 'long'}", "--slurm"]
    more.append(f"--gin_bindings=Training.checkpoint_every = {trained.config.training.checkpoint_every}")
    assert sweep.main(train_flags(scene_dir, tmp_path / "out", *more, "--steps=300", f"--reuse={trained.folder}")) == 0
    assert "--partition=long" in (tmp_path / "job").read_text()
    (result,) = sweeps.report(tmp_path / "out")
    assert result.figures["seconds"] == trained.seconds and result.figures["psnr"] > 10


@pytest.mark.parametrize(
    ("given", "dropped"),
    [
        ({"slurm_gres": "gpu:2"}, "gpus_per_node"),
        ({"gpus_per_node": None}, "gpus_per_node"),
        ({"slurm_time": 30}, "timeout_min"),
    ],
)
def test_a_slurm_default_gives_way_to_the_users_own_words(given, dropped):
    assert slurm.checked({}).keys() - slurm.checked(given).keys() == {dropped}


@pytest.mark.parametrize(
    ("given", "message"),
    [({"slurm_time": "4:00:00"}, "whole minutes"), ({"nodes": 2}, "one task"), ({"timeout_min": 2}, "too soon")],
)
def test_slurm_parameters_under_which_a_run_would_not_finish_are_refused(given, message):
    with pytest.raises(UserError, match=message):
        slurm.checked(given)


def test_a_released_sweep_stays_finished_and_its_new_seeds_read_the_scene_as_it_did(scene_dir, tmp_path):
    plan = sweeps.plan(FILES, [f"Data.dir = {str(scene_dir)!r}", "Sweep.seeds = [0, 1]"])
    first, second = (Job.of(plan, trial, tmp_path) for trial in plan.trials)
    sweep_folder.Index.of(plan).write(tmp_path)
    released = first.gin.replace(f"Data.revision = {config.Config().data.revision}\n", "")
    write_json(first.slot.record, DONE | {"scoring": first.scoring, "gin": released})
    (left,) = pending(plan, tmp_path)
    assert left.slot == second.slot and "Data.revision = 1" in left.gin


@pytest.mark.parametrize(
    ("preset", "name"), [("depth_constant.gin", "Training.depth_centred"), ("diver_linear.gin", "Training.lazy_tables")]
)
@pytest.mark.parametrize("bound", [True, False])
def test_a_score_never_stands_under_a_changed_setting(preset, name, bound, scene_dir, tmp_path):
    common = [f"Data.dir = {str(scene_dir)!r}", "Sweep.seeds = [0]"]
    plan = sweeps.plan(preset, [*common, f"{name} = False"])
    job = Job.of(plan, plan.trials[0], tmp_path)
    sweep_folder.Index.of(plan).write(tmp_path)
    write_json(job.slot.record, DONE | {"scoring": job.scoring, "gin": job.gin})
    changed = sweeps.plan(preset, [*common, *[f"{name} = True"] * bound])
    assert pending(plan, tmp_path) == [] and f"{name} = True" in pending(changed, tmp_path)[0].gin
    write_text(job.slot.run / "config.gin", job.gin)
    with pytest.raises(UserError, match=f"{name} was False"):
        pending(changed, tmp_path)
