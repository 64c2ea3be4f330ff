"""All that touches gin's private state. gin has no public way to set its bindings aside, list them or alias a name."""

import contextlib
import inspect
import io
import itertools
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gin
from gin import config as engine
from gin.config import Configurable

from plnerf_jax.errors import UserError
from plnerf_jax.files import read_text

_STATE = ("_CONFIG", "_IMPORTS", "_OPERATIVE_CONFIG", "_SINGLETONS")
_clock = itertools.count()
_lock = threading.RLock()


class Binding(NamedTuple):
    """Without a `setting` it defines the macro `section`, and with neither it imports the module `value`."""

    scope: str
    section: str
    setting: str
    value: Any
    where: str

    @property
    def name(self) -> str:
        return f"{self.section}.{self.setting}"


class _Arguments(dict):
    """One configurable's bindings in one scope, which also knows when and where each was made."""

    def __init__(self, bound: dict[str, Any]) -> None:
        super().__init__(bound)
        self.when = {name: next(_clock) for name in bound}
        self.where: dict[str, str] = {}

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(name, value)
        self.when[name] = next(_clock)


class _Bindings(dict):
    def setdefault(self, key: Any, default: Any = None) -> Any:
        return super().setdefault(key, _Arguments(default))


# gin forgets the order of bindings in different scopes, and a later line must win over `NeRF/Training.steps`.
engine._CONFIG = _Bindings({key: _Arguments(bound) for key, bound in engine._CONFIG.items()})


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """gin with nothing bound, unlocked and in no scope. What was bound before comes back afterwards."""
    empty = {name: type(getattr(engine, name))() for name in _STATE}
    with _lock, _changed(_CONFIG_IS_LOCKED=False, **empty), gin.config_scope(None):
        yield


def bind(binding: Binding) -> None:
    """`binding.section` is a complete selector."""
    gin.bind_parameter(binding[:3], binding.value)
    engine._CONFIG[binding[:2]].where[binding.setting] = binding.where


def bindings() -> list[Binding]:
    """What is bound, apart from macros, in the order in which it was."""
    found = [
        (bound.when[name], Binding(scope, selector, name, value, bound.where.get(name, "gin's bindings")))
        for (scope, selector), bound in engine._CONFIG.items()
        for name, value in bound.items()
        if selector != "gin.macro"
    ]
    return [binding for _, binding in sorted(found, key=lambda pair: pair[0])]


def note_import(module: str) -> None:
    gin.parse_config(f"import {module}")


def imports() -> list[str]:
    return sorted({statement.module for statement in engine._IMPORTS if not statement.module.startswith("__gin__")})


def named(selector: str) -> Configurable | None:
    try:
        return engine._REGISTRY.get_match(selector)
    except KeyError:
        options = " or ".join(engine._REGISTRY.matching_selectors(selector))
        raise UserError(f"{selector} could be {options}. Give its name in full.") from None


def names() -> list[str]:
    return [found.name for _, found in engine._REGISTRY.items() if found.module != "gin"]


def arguments(thing: Any) -> list[str]:
    return list(inspect.signature(thing).parameters)


def shadowed_by(name: str) -> list[str]:
    """The selectors that end in `name`, but that an alias of that name hides."""
    meant = named(name)
    return [
        s
        for s, found in engine._REGISTRY.items()
        if found.name == name and found is not meant and found.module != "gin"
    ]


def configurable_of(thing: Any) -> Configurable | None:
    return engine._inverse_lookup(thing)


def adopt(thing: Any, name: str, module: str, alias: bool = False) -> Configurable:
    """Makes `thing` configurable and leaves it unchanged. An alias is matched before any longer name."""
    with _lock, _changed(_CONFIG_IS_LOCKED=False, _INTERACTIVE_MODE=True):
        found = configurable_of(thing)
        if found is None or named(found.selector) is not found:
            gin.external_configurable(thing, name, module)
            found = engine._INVERSE_REGISTRY[thing]
        if alias:  # Or `@constant` would be ambiguous with gin's own, and `@relu` with MultiNeRF's.
            engine._REGISTRY[name] = found
        return found


def search_last(folder: Path) -> None:
    """Lets gin find the files in `folder` by name, if its own search paths do not have them."""

    def only_here(name: str) -> bool:
        elsewhere = any(Path(prefix, name).is_file() for prefix in engine._LOCATION_PREFIXES)
        return (folder / name).is_file() and not elsewhere

    # Ahead of gin's reader of package resources, which logs an error for each file that it does not find.
    engine._FILE_READERS.insert(1, (lambda name: io.StringIO(read_text(folder / name)), only_here))


@contextlib.contextmanager
def _changed(**values: Any) -> Iterator[None]:
    before = {name: getattr(engine, name) for name in values}
    vars(engine).update(values)
    try:
        yield
    finally:
        vars(engine).update(before)
