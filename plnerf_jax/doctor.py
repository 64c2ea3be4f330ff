"""Checks this machine in about a minute, and prints a verdict and a report to paste into a bug."""

import logging
from collections.abc import Sequence
from pathlib import Path

from plnerf_jax import diagnostics
from plnerf_jax.config.parsing import find
from plnerf_jax.diagnostics.speed import USUAL
from plnerf_jax.system import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.Parser("plnerf_jax.doctor", __doc__)
    parser.add_argument(
        "--presets", nargs="*", default=USUAL, metavar="FILE", help="to time; by default one of each model"
    )
    presets = parser.parse(argv).presets
    for preset in presets:
        find(preset)
    log, findings = logging.getLogger("plnerf_jax"), []
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        print("Paste from here to the verdict into a bug report.\n```")
        for finding in diagnostics.examine(presets):
            print(finding.line().replace(str(Path.home()), "~"), flush=True)
            findings.append(finding)
    finally:
        log.setLevel(level)
    print(f"```\n{diagnostics.report(findings)}")
    return int(not all(finding.sound for finding in findings))


if __name__ == "__main__":
    cli.run(main, accelerators="shared")
