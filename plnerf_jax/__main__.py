"""Lists the commands and the presets. `plnerf COMMAND` is short for `python -m plnerf_jax.COMMAND`."""

import ast
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import plnerf_jax
from plnerf_jax.system import streams
from plnerf_jax.system.errors import suggest
from plnerf_jax.system.sources import PACKAGE, PRESETS

# In the order in which they are usually needed.
COMMANDS = (
    "train",
    "eval",
    "render",
    "view",
    "export",
    "mesh",
    "sweep",
    "compare",
    "study",
    "fetch",
    "pose",
    "check",
    "convert",
    "doctor",
)


def main(argv: Sequence[str] | None = None) -> int:
    command, *flags = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in COMMANDS:
        # A new process, so that the working directory is on the path just as under `python -m`.
        os.execv(sys.executable, [sys.executable, *["-P"] * sys.flags.safe_path, "-m", f"plnerf_jax.{command}", *flags])
    if command not in ("--help", "-h", "help", "--version"):
        print(f"Error: There is no command {command}. {suggest(command, COMMANDS)}", file=sys.stderr)
        return 2
    streams.forgive("stdout")
    print(f"plnerf_jax {plnerf_jax.__version__}")
    if command != "--version":
        print(_listing())
    return 0


def _listing() -> str:
    def purpose(command: str) -> str:
        return ast.get_docstring(ast.parse((PACKAGE / f"{command}.py").read_text(encoding="utf-8"))) or ""

    def presets(pattern: str) -> dict[str, str]:
        return {path.relative_to(PRESETS).as_posix(): _comment(path) for path in sorted(PRESETS.glob(pattern))}

    groups = {
        "Commands, as plnerf COMMAND or python -m plnerf_jax.COMMAND. Each has --help.": {
            c: purpose(c) for c in COMMANDS
        },
        "Presets, for --gin_configs:": presets("*.gin"),
        "The paper's studies, for sweep --gin_configs:": presets("paper/*.gin"),
    }
    lines = []
    for title, entries in groups.items():
        width = max(map(len, entries))
        lines += ["", title, *(f"  {name:{width}}  {_first_sentence(text)}" for name, text in entries.items())]
    return "\n".join([*lines, "", "To start: plnerf train --gin_configs=instant.gin --minutes=3"])


def _first_sentence(text: str) -> str:
    return re.split(r"(?<=\.)\s", text)[0]


def _comment(path: Path) -> str:
    """The comment that opens a gin file, on one line."""
    opening = re.split(r"\n(?!#)", path.read_text(encoding="utf-8"))[0]
    return " ".join(line.lstrip("# ") for line in opening.splitlines())


if __name__ == "__main__":
    sys.exit(main())
