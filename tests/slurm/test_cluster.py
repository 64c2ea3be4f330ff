"""Sweeps and runs on a real Slurm. `make test-slurm` runs these, and `make test` does not."""

import json
import shutil
import socket
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

from plnerf_jax import config, runs, sweeps
from plnerf_jax.runs.logs import read_metrics
from plnerf_jax.training.checkpoints import saved_steps
from tests.helpers import ROOT, command, start, tiny_config, train_flags
from tests.slurm import cluster as slurm
from tests.slurm.cluster import until

# A loss of nothing that makes each step last 0.1 s for as long as a file exists, so that a run outlives a limit.
BRAKE = """
import os, time, gin, jax, jax.numpy as jnp, numpy as np

@gin.configurable
def brake(inputs):
    def wait(_):
        time.sleep(0.1 * os.path.exists(os.environ["BRAKE"]))
        return np.float32(0)
    return jnp.zeros(len(inputs.rgba)) + jax.pure_callback(wait, jax.ShapeDtypeStruct((), np.float32), inputs.progress)
"""
LONG = ["Training.steps = 4000", "Training.checkpoint_every = 100000", "Training.log_every = 10"]


@pytest.fixture(scope="module")
def running():
    if absent := slurm.missing():
        pytest.exit(f"These tests need Slurm, and {', '.join(absent)} cannot be found. On Debian: {slurm.INSTALL}", 2)
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.exit("Slurm listens on the address of this host's name. Map that name to 127.0.0.1 in /etc/hosts.", 2)
    folder = Path(tempfile.mkdtemp(prefix="slurm"))  # Short, since it holds sockets.
    one = slurm.Cluster(folder)
    try:
        one.start()
        yield one
    finally:
        one.stop()
    shutil.rmtree(folder)


@pytest.fixture
def cluster(running, tmp_path, monkeypatch):
    (tmp_path / "braking.py").write_text(BRAKE)
    (tmp_path / "on").touch()
    for name, value in (running.env | {"BRAKE": str(tmp_path / "on")}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    yield running
    running.clear()


def sweep_flags(scene, out, *bindings, seeds=1, **parameters):
    parameters = {"gpus_per_node": None, "cpus_per_task": 1} | parameters
    more = [f"Sweep.seeds = {list(range(seeds))}", f"Sweep.slurm = {parameters!r}", *bindings]
    return train_flags(scene, out, *(f"--gin_bindings={binding}" for binding in more))


def braked(scene, out, **options):
    return sweep_flags(scene, out, *LONG, "import braking", "Training.losses = [@brake]", **options)


def sweep(*flags):
    return start("plnerf_jax.sweep", *flags, "--slurm", devices=1, env={"PYTHONPATH": f"{ROOT}:{Path.cwd()}"})


def finish(process, status=0):
    output = process.communicate(timeout=400)[0]
    assert process.returncode == status, output
    return output


def logged(out, beyond=0):
    """A run of this sweep that has logged a step beyond that one."""
    found = (path.parent for path in out.glob("runs/*/metrics.jsonl") if path.read_text().endswith("\n"))
    return next((run for run in found if read_metrics(run)[-1]["step"] > beyond), None)


def saved(run):
    return max(saved_steps(run / "checkpoints"), default=0)


def test_a_sweep_runs_as_one_array_though_submitted_from_within_another(cluster, scene_dir, tmp_path, monkeypatch):
    for name in ("SLURM_JOB_ID", "SLURM_ARRAY_JOB_ID", "SLURM_ARRAY_TASK_ID"):
        monkeypatch.setenv(name, "77")
    finish(sweep(*sweep_flags(scene_dir, tmp_path / "out", seeds=3)))
    ids = json.loads((tmp_path / "out/logs/slurm/jobs.json").read_text()).values()
    assert len({job.partition("_")[0] for job in ids}) == 1 and len(set(ids)) == 3
    assert len({result.figures["psnr"] for result in sweeps.report(tmp_path / "out")}) == 3


def test_a_run_cut_by_two_time_limits_and_a_preemption_ends_like_an_unbroken_one(cluster, scene_dir, tmp_path):
    out = tmp_path / "out"
    parent = sweep(*braked(scene_dir, out, timeout_min=2, slurm_signal_delay_s=20))
    run = until(lambda: logged(out), "the run to start")
    (job,), cuts = cluster.jobs(), [0]

    def requeued():
        until(
            lambda: int(cluster.field(job, "Restarts")) == len(cuts) and cluster.jobs()[job] == "PENDING", "a requeue"
        )
        assert saved(run) > cuts[-1]
        cuts.append(saved(run))
        if len(cuts) == 4:
            (tmp_path / "on").unlink()
        cluster.run("scontrol", "update", f"JobId={job}", "StartTime=now")  # Slurm would wait two minutes.
        until(lambda: logged(out, cuts[-1]), "the run to go on")

    requeued()
    requeued()
    cluster.run("sbatch", "--partition=urgent", "--cpus-per-task=2", "--wrap=sleep 1")
    requeued()
    finish(parent)
    log = "".join(path.read_text() for path in out.glob("logs/slurm/*_log.err"))
    assert log.count("this job is timed-out") == 2 and "Bypassing signal SIGTERM" in log
    print(f"\nCut at steps {cuts[1:]} of 4000.")

    paths = {"PYTHONPATH": f"{ROOT}:{tmp_path}"}
    command("plnerf_jax.train", f"--gin_configs={run}/config.gin", "--out_dir=whole", devices=1, env=paths)
    sys.path.append(str(tmp_path))
    jax.tree.map(np.testing.assert_array_equal, runs.Run.open(run).params, runs.Run.open(tmp_path / "whole").params)
    assert [row["loss"] for row in read_metrics(run)] == [row["loss"] for row in read_metrics(tmp_path / "whole")]


def test_scancel_saves_and_ends_the_sweep_which_then_resumes(cluster, scene_dir, tmp_path):
    parent = sweep(*(flags := braked(scene_dir, tmp_path / "out")))
    run = until(lambda: logged(tmp_path / "out"), "the run to start")
    cluster.run("scancel", *cluster.jobs())
    finish(parent, status=1)
    (result,) = sweeps.report(tmp_path / "out")
    assert "cancelled or killed" in result.outcome["error"] and not cluster.jobs()
    assert 0 < (step := saved(run)) < 4000
    (tmp_path / "on").unlink()
    finish(sweep(*flags))
    assert f"at step {step} " in "".join(path.read_text() for path in tmp_path.glob("out/logs/slurm/*_log.*"))


def test_a_second_command_waits_for_the_first_ones_jobs(cluster, scene_dir, tmp_path):
    first = sweep(*(flags := braked(scene_dir, tmp_path / "out", seeds=2, cpus_per_task=2)))
    until(lambda: logged(tmp_path / "out"), "a run to start")
    assert sorted((jobs := cluster.jobs()).values()) == ["PENDING", "RUNNING"]
    assert "Another process is running the sweep" in finish(sweep(*flags), status=2)
    first.kill()
    first.communicate()
    assert "Slurm still has jobs" in command("plnerf_jax.sweep", *flags, status=2)

    second = sweep(*flags)
    assert any("2 runs are still with Slurm" in line for line in second.stdout)
    assert cluster.jobs() == jobs
    (tmp_path / "on").unlink()
    finish(second)
    assert set(json.loads((tmp_path / "out/logs/slurm/jobs.json").read_text()).values()) == set(jobs)
    assert [result.done for result in sweeps.report(tmp_path / "out")] == [True, True]


def test_one_run_over_two_tasks_matches_one_process(cluster, scene_dir, tmp_path):
    port = slurm.free_port()
    env = {"PYTHONPATH": str(ROOT), "JAX_NUM_CPU_DEVICES": "1", "JAX_COORDINATOR_PORT": str(port)}
    env["JAX_COORDINATOR_BIND_ADDRESS"] = f"127.0.0.1:{port}"
    line = ["srun", "--ntasks=2", sys.executable, "-m", "plnerf_jax.train", *train_flags(scene_dir, tmp_path / "two")]
    (tmp_path / "job").write_text(f"#!/bin/sh\n{' '.join(line)}\n")
    cluster.run("sbatch", "--wait", "--ntasks=2", "--output=job.log", "job", env=env, check=False)
    assert (log := (tmp_path / "job.log").read_text()).count("on 2 CPU device(s)") == 1 and "Trained 20 steps" in log, (
        log
    )
    two, one = runs.Run.open(tmp_path / "two"), runs.train(tiny_config(scene_dir), tmp_path / "one")
    assert two.config == config.load(one.folder / "config.gin")
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), two.params, one.params)
