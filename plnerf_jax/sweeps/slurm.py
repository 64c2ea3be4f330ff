"""Running jobs on Slurm, as one array, through submitit."""

import logging
from collections.abc import Sequence
from typing import Any

from plnerf_jax.errors import UserError, import_extra
from plnerf_jax.sweeps.jobs import Job, start_logging

_DEFAULTS = {"name": "plnerf", "gpus_per_node": 1, "cpus_per_task": 4, "timeout_min": 24 * 60}
_log = logging.getLogger(__name__)


def run(jobs: Sequence[Job], parameters: dict[str, Any], parallel: int | None = None) -> None:
    """Submits the jobs, and waits for all of them."""
    submitit = import_extra("submitit", "slurm", "A sweep on Slurm")
    logs = jobs[0].slot.log.parent / "slurm"
    limit = {"slurm_array_parallelism": parallel} if parallel else {}
    try:
        executor = submitit.AutoExecutor(logs, cluster="slurm", slurm_max_num_timeout=20)
        executor.update_parameters(**_DEFAULTS | parameters | limit)
        submitted = executor.map_array(_Requeued(), jobs)
    except (RuntimeError, NameError, ValueError, TypeError, AssertionError) as error:
        raise UserError(f"Could not submit to Slurm: {error} Check Sweep.slurm, or leave out --slurm.") from error
    _log.info("Submitted %s and the rest. They go on if this command stops. Logs are in %s", submitted[0].job_id, logs)
    for job, handle in zip(jobs, submitted, strict=True):
        cause = handle.exception()
        if job.slot.outcome()["status"] == "unfinished":
            job.slot.fail(f"Slurm job {handle.job_id} ended early. Run the sweep again to resume. {cause}")


class _Requeued:
    """submitit queues a callable again at its time limit if it has a `checkpoint`. The run then resumes."""

    def __call__(self, job: Job) -> bool:
        start_logging()
        return job.perform()

    def checkpoint(self, job: Job) -> Any:
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self, job)
