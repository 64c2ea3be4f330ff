"""A trial's jobs and its report. Each job has a process of its own, so that a crash or a hang ends only that one."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from plnerf_jax import config
from plnerf_jax.diagnostics.examination import Finding

_GRACE = 2.0  # The seconds before its end at which a job that has not finished says where it is.


class Report(NamedTuple):
    """A part's files. Every process adds to them at once, so that they tell however the part ends."""

    stem: str

    def path(self, suffix: str) -> Path:
        return Path(self.stem + suffix)

    def say(self, text: str) -> None:
        print(text, flush=True)
        with self.path(".txt").open("a", encoding="utf-8") as file:
            file.write(text + "\n")

    def add(self, finding: Finding) -> None:
        self.say(finding.line())
        with self.path(".jsonl").open("a", encoding="utf-8") as file:
            file.write(json.dumps(finding._asdict()) + "\n")

    def findings(self) -> list[Finding]:
        return [Finding(**json.loads(line)) for line in self.path(".jsonl").read_text(encoding="utf-8").splitlines()]

    def figure(self, name: str) -> Any:
        """The first that was measured under this name, if any was."""
        return next((finding.figures[name] for finding in self.findings() if name in finding.figures), None)


class Job(NamedTuple):
    """A call of one of the functions that `worker.py` lists."""

    function: str
    name: str  # In the report.
    files: Sequence[str]
    bindings: Sequence[str]
    folder: str  # For its runs. It is removed when the part ends.
    stem: str  # The report's.
    deadline: float = 0.0  # As `time.time` gives it.

    @property
    def report(self) -> Report:
        return Report(self.stem)

    @property
    def seconds_left(self) -> float:
        return self.deadline - _GRACE - time.time()

    def config(self, *bindings: str) -> config.Config:
        return config.load(self.files, [*self.bindings, *bindings])


def carry_out(job: Job, cache: Path) -> None:
    """Runs the job until its deadline at most, and reports a process that ends without its last word."""
    settings = {"JAX_COMPILATION_CACHE_DIR": str(cache), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05"}
    settings |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | os.environ
    if (platforms := settings.get("JAX_PLATFORMS")) and "cpu" not in platforms:  # The references are computed there.
        settings["JAX_PLATFORMS"] = f"{platforms},cpu"
    folder, allowed = Path(job.folder), max(job.deadline - time.time(), 0)
    folder.mkdir(exist_ok=True)
    line = [sys.executable, "-m", "plnerf_jax.diagnostics.trial.worker", json.dumps(job)]
    with (folder / "stderr").open("w+", encoding="utf-8", errors="replace") as errors:
        try:
            status = subprocess.run(line, env=settings, stderr=errors, timeout=allowed).returncode
        except subprocess.TimeoutExpired:
            status = 1
        errors.seek(0)
        last_words = _last_words(errors.read())
    if status == 0 or (status == -signal.SIGKILL and (folder / "killed").exists()):
        (folder / "killed").unlink(missing_ok=True)
    elif job.seconds_left <= 0:
        said = f"It did not finish in its {allowed:.0f} s. Give a longer --limit."
        job.report.add(Finding(job.name, False, said + last_words))
    else:
        how = f"by {signal.Signals(-status).name}" if status < 0 else f"with status {status}"
        job.report.add(Finding(job.name, False, f"Its process ended {how}. Send this report with a bug.{last_words}"))


def _last_words(stderr: str) -> str:
    """The lines before a crash or a time-out, and the innermost calls of the main thread, which are printed last."""
    lines = [line[:200] for line in stderr.splitlines() if line.strip() and not line.startswith("Extension modules")]
    stacks = [i for i, line in enumerate(lines) if "(most recent call first)" in line]
    kept = lines[: stacks[0]][-4:] + lines[stacks[-1] + 1 :][:6] if stacks else lines[-8:]
    return "".join(f"\n{line}" for line in kept)
