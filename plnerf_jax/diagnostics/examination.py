"""Running every check, whichever fail, and wording the verdict."""

import functools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from plnerf_jax.diagnostics import checks, machine, speed
from plnerf_jax.scenes import builtin
from plnerf_jax.system import devices
from plnerf_jax.system.errors import UserError
from plnerf_jax.system.tuning import platform


class Finding(NamedTuple):
    """The outcome of one of the doctor's checks."""

    name: str
    sound: bool
    text: str
    figures: dict[str, Any] = {}  # What it measured, by name.

    def line(self) -> str:
        """The outcome as a line of the report."""
        line = f"{'ok' if self.sound else 'FAULT':6}{self.name}: " + self.text.replace("\n", "\n      ")
        return line.replace(f"{Path.home()}/", "~/")


def examine(presets: Sequence[str] = speed.USUAL) -> Iterator[Finding]:
    """Each finding, as it is made."""
    devices.prepare()
    yield attempt("Versions", machine.versions)
    yield (found := attempt("Devices", machine.accelerators))
    if "does not start" in found.text:
        return
    yield attempt("Maths", checks.maths)
    with tempfile.TemporaryDirectory() as scratch:
        scene = Path(scratch, "scene")
        made = attempt("Scene", functools.partial(_traced, scene))
        if not made.sound:
            yield made
            return
        yield attempt("One device against all", functools.partial(checks.one_against_all, scene))
        yield attempt("Save and resume", functools.partial(checks.save_and_resume, scene))
        for preset in presets:
            yield attempt(preset, functools.partial(speed.timed, preset, scene))


def report(findings: Sequence[Finding]) -> str:
    """The verdict, with advice for a machine that has no accelerator."""
    plain = all(finding.sound for finding in findings) and not platform().has_accelerator
    return verdict(findings) + plain * " It has no accelerator, so use the presets for a CPU."


def verdict(findings: Sequence[Finding]) -> str:
    if faults := dict.fromkeys(finding.name for finding in findings if not finding.sound):
        return f"Verdict: this machine has a fault, in {', '.join(faults)}. Each line marked FAULT gives the remedy."
    return "Verdict: this machine is sound."


def _traced(scene: Path) -> str:
    builtin.write_scene(scene, size=16, views=(("train", 8),))
    return "traced"


def attempt(name: str, check: Callable[[], str]) -> Finding:
    try:
        return Finding(name, True, check())
    except Exception as error:  # On a broken machine, anything may be raised.
        return fault(name, error)


def fault(name: str, error: Exception) -> Finding:
    unforeseen = f"{type(error).__name__}: {str(error)[:300]}. Send this report with a bug."
    return Finding(name, False, str(error) if isinstance(error, UserError) else unforeseen)
