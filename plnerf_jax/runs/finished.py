"""Keeping a finished run whole when it is trained for longer."""

import logging
import os
import shutil
from pathlib import Path

from plnerf_jax.runs.folder import stored_config

_COPIED = ("config.gin", "run.json", "code.json", "code", "metrics.jsonl", "timing.jsonl", "eval")
_log = logging.getLogger(__name__)


def keep(folder: Path, step: int, steps: int) -> None:
    """If the run finished at `step` and is to go on to `steps`, keeps it as a run of its own in `finished_STEP`."""
    kept, partial = folder / f"finished_{step}", folder / ".finished.partial"
    if not 0 < step < steps or step != stored_config(folder).training.steps:
        return
    shutil.rmtree(partial, ignore_errors=True)
    shutil.copytree(folder / "checkpoints" / str(step), partial / "checkpoints" / str(step), copy_function=_linked)
    for path in (folder / name for name in _COPIED):
        if path.is_dir():
            shutil.copytree(path, partial / path.name, copy_function=_linked)
        elif path.exists():
            shutil.copy(path, partial)
    while kept.exists():  # Of a run that has since started again.
        kept = kept.with_name(f"{kept.name}_again")
    partial.rename(kept)
    _log.info("The run as it finished at step %d is kept in %s.", step, kept)


def _linked(source: str, target: str) -> None:
    """A hard link takes no room. These files are only ever replaced whole, so it never changes."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
