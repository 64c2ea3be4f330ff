"""`doctor --trial`, at a CPU's size."""

import json
import time

import numpy as np
import pytest
from PIL import Image

from plnerf_jax import doctor
from plnerf_jax.diagnostics.examination import Finding
from plnerf_jax.diagnostics.trial import jobs, models, parts, scores, worker
from plnerf_jax.system.errors import UserError
from plnerf_jax.system.tuning import Platform
from plnerf_jax.training import dispatch
from tests.helpers import TINY, python_path

USUAL_BATCH = "--gin_bindings=Training.batch_size = 128"  # As in tiny.gin, so that other tests share the programs.


def trial(part, scene, folder, *flags):
    """Its exit status, and its findings."""
    where = f"--data_dir={scene}", f"--out_dir={folder}", f"--gin_configs={TINY}"
    return doctor.main([f"--trial={part}", *where, *flags]), jobs.Report(str(folder / part)).findings()


def figures(findings, name):
    return [finding.figures[name] for finding in findings if name in finding.figures]


@pytest.fixture
def in_this_process(monkeypatch):
    """Jobs then share the tests' compiled programs, and train for moments."""
    monkeypatch.setattr(jobs, "carry_out", lambda job, _: worker.work(job))
    monkeypatch.setattr(scores, "_TRAINING_SHARE", 1e-6)
    monkeypatch.setattr(scores, "_TIMED_SECONDS", 0.01)


@pytest.mark.slow
@pytest.mark.long
def test_checks_kills_and_resumes_a_model_whatever_became_of_the_one_before(scene_dir, tmp_path, monkeypatch):
    def carry_out(job, cache, apart=jobs.carry_out):
        """The run that was killed in a process of its own is resumed in this one."""
        resumes = (job.function, job.name) == ("speed_and_resume", "blender_linear.gin")
        return worker.work(job) if resumes else apart(job, cache)

    monkeypatch.setattr(jobs, "carry_out", carry_out)
    monkeypatch.setattr(models, "_SECONDS", 0.1)
    (tmp_path / "crashes.py").write_text("import ctypes\nctypes.string_at(0)\n")
    (tmp_path / "crashes.gin").write_text("import crashes\n")
    monkeypatch.setenv("PYTHONPATH", python_path(tmp_path))
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(worker.devices.cache_dir() / "compiled"))
    status, found = trial(
        "checks", scene_dir, tmp_path, USUAL_BATCH, "--presets", str(tmp_path / "crashes.gin"), "blender_linear.gin"
    )
    faults = [finding for finding in found if not finding.sound]
    assert status == 1 and {fault.name for fault in faults} == {str(tmp_path / "crashes.gin")}
    assert "ended by SIGSEGV" in faults[0].text and "in string_at" in faults[0].text
    assert figures(found, "resume_error") == [0] and figures(found, "gradient_error")[0] < 1e-3
    assert all(figures(found, name)[0] > 0 for name in ("compiling", "rays_per_second", "busy", "peak_memory"))
    assert all(finding.line() in (tmp_path / "checks.txt").read_text() for finding in found)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 1.05])
def test_the_reference_tells_a_step_whose_loss_is_a_little_wrong(scale, scene_dir, tmp_path, monkeypatch):
    def scaled(pixels, *rest, real=dispatch.ray_batch):
        return real(pixels._replace(rgba=(pixels.rgba / scale).astype("uint8")), *rest)

    bindings = [f"Data.dir = {str(scene_dir)!r}"]
    job = jobs.Job("", "grid", ["instant.gin", "small.gin", str(TINY)], bindings, str(tmp_path), "")
    if scale != 1:
        monkeypatch.setattr(dispatch, "ray_batch", scaled)
        monkeypatch.setattr("plnerf_jax.training.trainer.compiled_loop", dispatch.compiled_loop.__wrapped__)
    findings = models.first_steps(job)
    _, compared = next(findings), next(findings)
    assert compared.sound == (scale == 1) and "of the tables' update goes downhill" in compared.text


@pytest.mark.slow
def test_paper_scores_six_runs_of_equal_length_on_the_same_views(scene_dir, tmp_path, in_this_process):
    status, found = trial("paper", scene_dir, tmp_path, USUAL_BATCH, "--gin_bindings=Training.constant_steps = 0")
    assert status == 0 and figures(found, "steps") == [50] * 6 and figures(found, "views") == [2] * 6
    assert min(figures(found, "psnr")) > 12 and "500,000 would take" in (tmp_path / "paper.txt").read_text()
    assert np.shape(Image.open(tmp_path / "paper.png")) == (400, 7 * 400, 3)


@pytest.mark.slow
def test_fast_trains_for_its_time_and_scores(scene_dir, tmp_path, in_this_process, monkeypatch):
    monkeypatch.setattr(scores, "_FAST_SECONDS", 60)
    for module in (scores.runs.budget, scores.runs.corrections):
        monkeypatch.setattr(module, "SPARE", 0.9)  # So that little of it is spent.
    status, found = trial("fast", scene_dir, tmp_path)
    assert (
        status == 0
        and figures(found, "psnr")[0] > 14
        and figures(found, "rays_per_second")[0] > 0 < figures(found, "view")[0]
    )


def test_a_job_that_hangs_is_ended_at_its_deadline(tmp_path):
    report = jobs.Report(str(tmp_path / "part"))
    jobs.carry_out(jobs.Job("survey", "slow", [], [], str(tmp_path), report.stem, time.time() + 0.1), tmp_path)
    assert [(one.name, one.sound, "did not finish" in one.text) for one in report.findings()] == [("slow", False, True)]


def test_on_a_gpu_the_jobs_are_full_sized_and_are_timed_one_at_a_time_within_the_limit(tmp_path, monkeypatch):
    started, seen = time.time(), []

    def carry_out(job, _):
        seen.append(job)
        job.report.add(Finding("", True, "", {"side": 800, "platform": "gpu", "memory": 60e9}))

    monkeypatch.setattr(jobs, "carry_out", carry_out)
    monkeypatch.setattr(parts.devices, "usable_cores", lambda: range(16))
    for part in parts.PARTS:
        parts.run(part, tmp_path)
    counts = {name: sum(job.function == name for job in seen) for name in worker.FUNCTIONS}
    assert counts == {"survey": 3, "first_steps": 6, "speed_and_resume": 6, "warm_up": 6, "paper": 6, "fast": 1}
    assert all(job.deadline < started + 8 * 60 and "small.gin" not in job.files for job in seen)
    assert len({job.config() for job in seen if job.function == "first_steps"}) == 6
    assert json.loads((tmp_path / "fast.jsonl").read_text().splitlines()[0])["sound"]


def test_the_cards_busy_share_is_the_mean_of_what_its_driver_reports(tmp_path, monkeypatch):
    """The driver's first two answers are numbers."""
    script = f'cd {tmp_path}; echo "$1" >> asked; n=0; [ -e n ] && read n < n; echo $((n + 1)) > n'
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{script}\n[ $n -lt 2 ] && echo $((80 + 10 * n)) || : > third\n")
    monkeypatch.setattr(models, "_BETWEEN_SAMPLES", 0.001)
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,1")
    monkeypatch.setattr(models, "platform", lambda: Platform(backend="gpu"))
    with models._busy_share() as share:
        while not (tmp_path / "third").exists():
            time.sleep(0.01)
    assert share == [pytest.approx(0.85)] and (tmp_path / "asked").read_text().startswith("--id=3\n")


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--trial=fast"], "--out_dir=DIR"),
        (["--data_dir=lego"], "Only a trial takes --data_dir"),
        (["--trial=fast", "--out_dir=x", "--presets", "instant.gin"], "only checks takes --presets"),
        (["--trial=fast", "--out_dir=x", "--limit=0"], "from 1 to 600 minutes"),
    ],
)
def test_flags_that_would_do_nothing_are_refused(flags, said):
    with pytest.raises(UserError, match=said):
        doctor.main(flags)
