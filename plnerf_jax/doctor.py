"""Checks this machine in about a minute, or longer with --trial, and prints a report to paste into a bug."""

import logging
from collections.abc import Sequence

from plnerf_jax import diagnostics
from plnerf_jax.config.parsing import find
from plnerf_jax.diagnostics import trial
from plnerf_jax.diagnostics.speed import USUAL
from plnerf_jax.system import cli
from plnerf_jax.system.errors import require

_FOR_A_TRIAL = ("out_dir", "limit", "data_dir", "downscale", "gin_configs", "gin_bindings")


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.Parser("plnerf_jax.doctor", __doc__)
    parser.add_argument("--presets", nargs="*", metavar="FILE", help="to check and time; by default one of each model")
    parser.add_argument("--trial", choices=trial.PARTS, help="a part of the trial at full size, of 8 minutes at most")
    parser.add_argument("--out_dir", metavar="DIR", help="where the trial writes PART.txt, PART.jsonl and PART.png")
    parser.add_argument("--limit", type=float, metavar="MINUTES", help="the part's time, if not 8 minutes")
    parser.add_gin_flags()
    flags = parser.parse(argv)
    for preset in flags.presets or ():
        find(preset)
    if not flags.trial:
        given = [f"--{name}" for name in _FOR_A_TRIAL if getattr(flags, name) not in (None, [])]
        require(not given, f"Only a trial takes {' and '.join(given)}. Add --trial=checks, paper or fast.")
        return _examined(USUAL if flags.presets is None else flags.presets)
    require(flags.out_dir, "A trial writes its report as it goes. Give a folder for it, with --out_dir=DIR.")
    require(flags.presets is None or flags.trial == "checks", "Of the trial's parts, only checks takes --presets.")
    minutes = trial.MINUTES if flags.limit is None else flags.limit
    findings = trial.run(flags.trial, flags.out_dir, flags.gin_configs, cli.bindings(flags), flags.presets, minutes)
    return int(not all(finding.sound for finding in findings))


def _examined(presets: Sequence[str]) -> int:
    log, findings = logging.getLogger("plnerf_jax"), []
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        print("Paste from here to the verdict into a bug report.\n```")
        for finding in diagnostics.examine(presets):
            print(finding.line(), flush=True)
            findings.append(finding)
    finally:
        log.setLevel(level)
    print(f"```\n{diagnostics.report(findings)}")
    return int(not all(finding.sound for finding in findings))


if __name__ == "__main__":
    cli.run(main, accelerators="shared")
