"""Trains and scores every run that a sweep file describes, and reports on them. Run it again to resume."""

import logging
from collections.abc import Sequence
from pathlib import Path

from plnerf_jax import sweeps
from plnerf_jax.runs.duration import in_words
from plnerf_jax.sweeps import outdated
from plnerf_jax.sweeps.estimate import estimate
from plnerf_jax.sweeps.launch import pending
from plnerf_jax.sweeps.planning import Plan
from plnerf_jax.system import cli
from plnerf_jax.system.errors import UserError, listing, require


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.Parser("plnerf_jax.sweep", __doc__)
    parser.add_gin_flags()
    parser.add_argument("--out_dir", type=Path, help="the sweep's folder; by default sweeps/DATA-CONFIGS")
    parser.add_argument("--steps", type=int, help="each run's length")
    parser.add_argument("--dry_run", action="store_true", help="list the runs with their time and disk, and start none")
    parser.add_argument("--report", action="store_true", help="only write the report on what --out_dir holds")
    parser.add_argument("--parallel", type=int, metavar="N", help="the most runs at once")
    parser.add_argument("--slurm", action="store_true", help="submit the runs with the parameters in Sweep.slurm")
    parser.add_argument(
        "--reuse", action="append", default=[], metavar="DIR", help="copy in finished runs with the same settings"
    )
    parser.add_logging_flag()
    flags = parser.parse(argv)
    require(
        flags.gin_configs or (flags.report and flags.out_dir),
        "Name a sweep file, such as --gin_configs=sampling_ablation.gin; or give --report and --out_dir.",
    )
    folder = flags.out_dir or cli.default_folder("sweeps", flags.gin_configs, flags.data_dir)
    if flags.report:
        require(not flags.dry_run, "--report writes files, and --dry_run writes none. Give only one.")
        unused = ["gin_bindings", "downscale", "steps", "parallel", "slurm", "reuse", "on_log"]
        parser.warn_of(flags, "with --report", *unused, *["gin_configs", "data_dir"] * bool(flags.out_dir))
        results = sweeps.report(folder)
    else:
        plan = sweeps.plan(flags.gin_configs, cli.bindings(flags))
        if flags.dry_run:
            _list(plan, folder, flags.parallel)
            return 0
        results = sweeps.run(
            plan, folder, on_slurm=flags.slurm, parallel=flags.parallel, reuse=flags.reuse, on_log=flags.on_log
        )
    return int(any(result.outcome["status"] in ("failed", "outdated") for result in results))


def _list(plan: Plan, folder: Path, parallel: int | None) -> None:
    require(parallel is None or parallel > 0, f"--parallel is {parallel}. Give 1 or more.")
    log, jobs = logging.getLogger("plnerf_jax"), {job.slot.name: job for job in pending(plan, folder)}
    for trial in plan.trials:
        changed = outdated.changed(jobs[trial.name].slot) if trial.name in jobs else []
        state = (
            f", to start again since {listing(changed)} has changed"
            if changed
            else ", finished" * (trial.name not in jobs)
        )
        print(f"{trial.name}: {trial.config.training.steps} steps{state}")
    print(f"{len(plan.trials)} runs into {folder}, {len(jobs)} still to do. Every config is valid.", flush=True)
    absent = False
    try:
        plan.check_scenes()
    except UserError as error:  # They may be on the machine that will run the sweep.
        log.warning("%s The estimate is for the built-in scene, which is small.", error)
        absent = True
    if not jobs:
        return
    print("Timing a few steps of each model. Compiling each can take a minute.", flush=True)
    try:
        found = estimate(list(jobs.values()), parallel, absent)
    except UserError as error:
        log.warning("There is no estimate. %s", error)
        return
    words = "" if "hours" in (words := in_words(found.seconds)) else f" ({words})"
    print(
        f"On this machine's {found.platform.upper()}, {found.workers} at a time, that takes about "
        f"{found.seconds / 3600:,.1f} hours{words}, and {found.bytes / 1e9:.3g} GB of disk."
    )


if __name__ == "__main__":
    cli.run(main, accelerators="none", prints_a_log=True)
