"""Trains and scores every run that a sweep file describes, and reports on them. Run it again to resume."""

import logging
from collections.abc import Sequence
from pathlib import Path

from plnerf_jax import sweeps
from plnerf_jax.sweeps.launch import pending
from plnerf_jax.sweeps.planning import Plan
from plnerf_jax.system import cli
from plnerf_jax.system.errors import UserError, require


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.Parser("plnerf_jax.sweep", __doc__)
    parser.add_gin_flags()
    parser.add_argument("--out_dir", type=Path, help="the sweep's folder; by default sweeps/DATA-CONFIGS")
    parser.add_argument("--steps", type=int, help="each run's length")
    parser.add_argument("--dry_run", action="store_true", help="check and list the runs, and start none")
    parser.add_argument("--report", action="store_true", help="only write the report on what --out_dir holds")
    parser.add_argument("--parallel", type=int, metavar="N", help="the most runs at once")
    parser.add_argument("--slurm", action="store_true", help="submit the runs with the parameters in Sweep.slurm")
    parser.add_argument(
        "--reuse", action="append", default=[], metavar="DIR", help="copy in finished runs with the same settings"
    )
    flags = parser.parse(argv)
    require(
        flags.gin_configs or (flags.report and flags.out_dir),
        "Name a sweep file, such as --gin_configs=sampling_ablation.gin; or give --report and --out_dir.",
    )
    folder = flags.out_dir or cli.default_folder("sweeps", flags.gin_configs, flags.data_dir)
    if flags.report:
        require(not flags.dry_run, "--report writes files, and --dry_run writes none. Give only one.")
        unused = ["gin_bindings", "downscale", "steps", "parallel", "slurm", "reuse"]
        parser.warn_of(flags, "with --report", *unused, *["gin_configs", "data_dir"] * bool(flags.out_dir))
        results = sweeps.report(folder)
    else:
        plan = sweeps.plan(flags.gin_configs, cli.bindings(flags))
        if flags.dry_run:
            _list(plan, folder)
            return 0
        results = sweeps.run(plan, folder, on_slurm=flags.slurm, parallel=flags.parallel, reuse=flags.reuse)
    return int(any(result.outcome["status"] == "failed" for result in results))


def _list(plan: Plan, folder: Path) -> None:
    to_do = {job.slot.name for job in pending(plan, folder)}
    for trial in plan.trials:
        print(f"{trial.name}: {trial.config.training.steps} steps{', finished' * (trial.name not in to_do)}")
    print(f"{len(plan.trials)} runs into {folder}, {len(to_do)} still to do. Every config is valid.")
    try:
        plan.check_scenes()
    except UserError as error:  # They may be on the machine that will run the sweep.
        logging.getLogger("plnerf_jax").warning("%s", error)


if __name__ == "__main__":
    cli.run(main, accelerators="none", prints_a_log=True)
