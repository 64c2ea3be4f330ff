"""Keeping a sweep's scores apart from code that did not make them."""

import itertools
import logging
from collections.abc import Sequence

from plnerf_jax.runs.code import Code
from plnerf_jax.sweeps.folder import Slot
from plnerf_jax.sweeps.results import Result
from plnerf_jax.system import sources
from plnerf_jax.system.errors import listing

_log = logging.getLogger(__name__)


def changed(slot: Slot) -> list[str]:
    """The user's files that have changed since this run began."""
    code = _code(slot)
    return [] if code is None else code.changed(slot.run) or list(code.modules) * bool(code.edited_at)


def set_aside(slots: Sequence[Slot]) -> None:
    """Moves the runs whose code has changed into `outdated/`, so that they are trained anew."""
    found = {slot: files for slot in slots if (files := changed(slot))}
    if not found:
        return
    root = slots[0].sweep / "outdated"
    aside = next(root / str(i) for i in itertools.count(1) if not (root / str(i)).exists())
    for slot in found:
        old = Slot(aside, slot.name)
        for path, target in ((slot.record, old.record), (slot.log, old.log), (slot.run, old.run)):
            if path.exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                path.rename(target)
    files = sorted({file for files in found.values() for file in files})
    _log.warning(
        "%s has changed, so %d runs start again. Their old results are in %s.", listing(files), len(found), aside
    )


def marked(result: Result) -> Result:
    """Without its scores, if its code has changed."""
    if result.done and (files := changed(result.slot)):
        error = f"{listing(files)} has changed since it began. Run the sweep again."
        return result._replace(outcome={"status": "outdated", "error": error})
    return result


def notes(results: Sequence[Result]) -> list[str]:
    """What a report says of the code that trained its runs, beyond the user's own being unchanged."""
    codes = [(result, _code(result.slot)) for result in results if result.done]
    others = [code.ours for _, code in codes if code and code.digest != sources.package_digest()]
    found = [
        f"{others.count(name)} runs were trained by {name}, and this is {Code.now({}).ours}. If you edited plnerf_jax "
        "itself, their scores are the earlier code's: give the sweep another --out_dir."
        for name in dict.fromkeys(others)
    ]
    if unknown := sum(not code and result.outcome.get("gin", "").startswith("import ") for result, code in codes):
        found.append(
            f"{unknown} runs kept no copy of the modules that they import, so a change in those goes unnoticed."
        )
    return found


def _code(slot: Slot) -> Code | None:
    stored = slot.outcome().get("code")
    return Code(**stored) if stored else Code.read(slot.run)
