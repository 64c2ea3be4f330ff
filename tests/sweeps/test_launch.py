import csv
import os
import shutil
import sys
import time

import filelock
import pytest

from plnerf_jax import sweep, sweeps
from plnerf_jax.errors import UserError
from plnerf_jax.sweeps.launch import pending
from tests.helpers import ROOT, TINY, command, start, train_flags

FILES = ["blender_linear.gin", "small.gin", TINY]


def rows(folder):
    with (folder / "results.csv").open(newline="") as file:
        return [row | {"seconds": None} for row in csv.DictReader(file)]


def test_a_killed_sweep_resumes_to_the_same_table_and_a_failure_stops_nothing(scene_dir, tmp_path):
    broken = shutil.copytree(scene_dir, tmp_path / "broken")
    (broken / "train" / "r_0.png").write_bytes(b"not a picture")
    bindings = [f"Sweep.scenes = {[str(broken), str(scene_dir)]}", "Sweep.seeds = [0, 1]"]

    def flags(name):
        files = [f"--gin_configs={file}" for file in FILES]
        return [*files, *(f"--gin_bindings={binding}" for binding in bindings), f"--out_dir={tmp_path / name}"]

    process = start("plnerf_jax.sweep", *flags("killed"), "--parallel=1")
    while not list(tmp_path.glob("killed/runs/*/checkpoints/10")):
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.005)
    process.kill()
    process.communicate(timeout=120)
    for lock in tmp_path.glob("killed/runs/*/.lock"):  # Its worker stops by itself.
        filelock.FileLock(lock).acquire(timeout=60).lock.release()
    assert not (tmp_path / "killed" / "results.csv").exists()

    assert "r_0.png" in command("plnerf_jax.sweep", *flags("killed"), "--parallel=1", status=1)
    assert [row["status"] for row in rows(tmp_path / "killed")] == ["failed", "failed", "done", "done"]
    assert (tmp_path / "killed" / "report.html").read_text().count("data:image/png") >= 4

    bindings[0] = f"Sweep.scenes = {[str(scene_dir)]}"
    assert sweep.main([*flags("whole"), "--parallel=1"]) == 0
    assert rows(tmp_path / "whole") == rows(tmp_path / "killed")[2:]
    assert pending(sweeps.plan(FILES, bindings), tmp_path / "whole") == []
    assert len(pending(sweeps.plan(FILES, [*bindings, "Training.steps = 30"]), tmp_path / "whole")) == 2
    with pytest.raises(UserError, match="num_fine was 6"):
        pending(sweeps.plan(FILES, [*bindings, "Renderer.num_fine = 2"]), tmp_path / "whole")


def test_slurm_gets_the_jobs_and_a_matching_run_is_reused(trained, scene_dir, tmp_path, monkeypatch):
    """Stand-ins for sbatch and srun run each job at once, here."""
    scripts = {
        "sbatch": 'cp "${@: -1}" "$(dirname "$0")/submitted"; SLURM_JOB_ID=7 bash "${@: -1}" >&2; echo Submitted job 7',
        "srun": f'while [ "$1" != {sys.executable} ]; do shift; done; exec "$@"',
        "sacct": "printf 'JobID|State|NodeList\\n7|COMPLETED|here\\n'",
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    more = ["--gin_bindings=Sweep.seeds = [0]", "--gin_bindings=Sweep.slurm = {'slurm_partition': 'long'}", "--slurm"]
    assert sweep.main(train_flags(scene_dir, tmp_path / "out", *more, "--steps=300", f"--reuse={trained.folder}")) == 0
    assert "--partition=long" in (tmp_path / "submitted").read_text()
    (result,) = sweeps.report(tmp_path / "out")
    assert result.figures["seconds"] == trained.seconds and result.figures["psnr"] > 10
