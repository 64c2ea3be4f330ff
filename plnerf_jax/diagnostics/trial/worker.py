"""The process that runs one job of a trial."""

import faulthandler
import json
import logging
import sys
from collections.abc import Callable, Iterator
from logging.handlers import BufferingHandler

from plnerf_jax.diagnostics import checks, machine
from plnerf_jax.diagnostics.examination import Finding, attempt, fault
from plnerf_jax.diagnostics.trial import models, scores
from plnerf_jax.diagnostics.trial.jobs import Job
from plnerf_jax.runs.memory import explaining_memory
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import devices
from plnerf_jax.system.tuning import platform


def survey(job: Job) -> Iterator[Finding]:
    """The machine and the scene. The last finding has the figures that the other jobs are sized by."""
    yield attempt("Versions", machine.versions)
    yield attempt("Devices", machine.accelerators)
    yield attempt("Maths", checks.maths)
    scene, device = load_scene(job.config().data), platform()
    views, tests = scene.views("train"), scene.views("test")
    figures = {"side": max(views[0].size), "platform": device.backend, "card": device.card}
    said = (
        f"{scene.name}, with {len(views)} training and {len(tests)} test views of {'×'.join(map(str, views[0].size))}"
    )
    yield Finding("Scene", True, said, figures | {"memory": device.card and device.memory})


FUNCTIONS: dict[str, Callable[[Job], Iterator[Finding]]] = {
    function.__name__: function
    for function in (survey, models.first_steps, models.speed_and_resume, scores.warm_up, scores.paper, scores.fast)
}


def work(job: Job) -> None:
    """Reports each finding as it is made, with the warnings that came before it."""
    log, warnings = logging.getLogger("plnerf_jax"), BufferingHandler(1000)
    warnings.setLevel(logging.WARNING)
    log.addHandler(warnings)

    def report(finding: Finding) -> None:
        notes = dict.fromkeys(record.getMessage() for record in warnings.buffer)
        job.report.add(finding._replace(text=finding.text + "".join(f"\nWarning: {note}" for note in notes)))
        warnings.flush()

    try:
        devices.prepare(job.config().training.batch_size)
        with explaining_memory(job.config(), training=True):
            for finding in FUNCTIONS[job.function](job):
                report(finding)
    except Exception as error:  # On a broken machine, anything may be raised.
        report(fault(job.name, error))
    finally:
        log.removeHandler(warnings)


if __name__ == "__main__":
    given = Job(*json.loads(sys.argv[1]))
    faulthandler.enable()
    faulthandler.dump_traceback_later(max(given.seconds_left, 0.1), exit=True)
    work(given)
