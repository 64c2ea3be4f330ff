"""What a run's `config.gin` means beyond its own lines."""

import functools
import importlib
from collections.abc import Iterable

from plnerf_jax.config import functions
from plnerf_jax.config.parsing import PACKAGED, parse
from plnerf_jax.config.registry import Binding, is_section, owner_of

# Every `config.gin` binds all of these, which a file written by hand has no reason to.
_ALWAYS_WRITTEN = {"Model.dtype", "Data.download_url", "Data.llff_factor", "Training.steps_per_dispatch"}


def is_stored(names: Iterable[str]) -> bool:
    """Whether these are the settings of a `config.gin`."""
    return {*names} >= _ALWAYS_WRITTEN


def completed(bindings: list[Binding]) -> list[Binding]:
    """The bindings of one file, after the earlier value of each setting that it lacks, if it is a run's."""
    names = {binding.name: binding for binding in bindings}
    if not is_stored(names):
        return bindings
    earlier = importlib.import_module("plnerf_jax.runs.stored_gin").EARLIER  # Late, since `runs` imports `config`.
    lacking = [(name.split("."), old) for name, old in earlier.items() if name not in names]
    added = [Binding("", section, setting, old, names["Model.dtype"].where) for (section, setting), old in lacking]
    if "Training.minutes" in names and names["Training.minutes"].value is not None:
        # Every setting is written out, so beside a budget the steps were nobody's choice.
        bindings = [b._replace(preset=True) if b.name == "Training.steps" else b for b in bindings]
    return added + bindings


def with_presets_lines(bound: list[Binding]) -> list[Binding]:
    """A run's file has its presets' lines too, and they draw no warning there either."""
    names = [f"{functions.name_of(owner_of(b))}.{b.setting}" if is_section(owner_of(b)) else "" for b in bound]
    if not is_stored(names):
        return bound
    return [
        b._replace(general=True) if name in _in_presets() and functions.text_of(b.value) in _in_presets()[name] else b
        for name, b in zip(names, bound, strict=True)
    ]


@functools.cache
def _in_presets() -> dict[str, set[str]]:
    found: dict[str, set[str]] = {}
    for binding in parse(sorted([*PACKAGED.glob("*.gin"), *PACKAGED.glob("earlier/*.gin")])):
        found.setdefault(binding.name, set()).add(repr(binding.value))
    return found
