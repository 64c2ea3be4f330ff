"""All that touches gin's private state. gin has no public way to set its bindings aside, list them or alias a name."""

import contextlib
import inspect
import io
import itertools
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import gin
from gin import config as engine
from gin import config_parser
from gin.config import Configurable

from plnerf_jax.system.errors import UserError
from plnerf_jax.system.files import read_text

_STATE = ("_CONFIG", "_IMPORTS", "_OPERATIVE_CONFIG", "_SINGLETONS")
_clock = itertools.count()
_lock = threading.RLock()
_reading = threading.local()  # `file` is the packaged file that gin itself is parsing, if it is.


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
        self.where.pop(name, None)
        if packaged := getattr(_reading, "file", None):
            self.where[name] = packaged


class _Bindings(dict):
    def setdefault(self, key: Any, default: Any = None) -> Any:
        return super().setdefault(key, _Arguments(default))


# gin forgets the order of bindings in different scopes, and a later line must win over `NeRF/Training.steps`.
engine._CONFIG = _Bindings({key: _Arguments(bound) for key, bound in engine._CONFIG.items()})

_short_names: dict[str, str] = {}  # Each built-in or registered name, and its complete selector.
_isolation = threading.local()
_gins_matches, _gins_parse = engine._REGISTRY.matching_selectors, engine.ParsedBindingKey.parse


def _matches(selector: str) -> list[str]:
    """What a name means when a user's configurable has it too, as MultiNeRF's `Model` does.

    In gin's global bindings it stays the user's, as it was before this package was imported. In `isolated` it is ours.
    """
    found = _gins_matches(selector)
    if selector not in _short_names:
        return found
    theirs = [] if getattr(_isolation, "active", False) else shadowed_by(selector)
    return theirs or [_short_names[selector]]


def _parse_key(key: Any) -> Any:
    """A binding goes to the other owner of a shared name if only that one has the argument, or to its new name."""
    try:
        return _gins_parse(key)
    except (ValueError, KeyError):
        if isinstance(key, str | list | tuple):
            scope, name, argument = config_parser.parse_binding_key(key) if isinstance(key, str) else key
            for selector in (_short_names[name], *shadowed_by(name)) if name in _short_names else ():
                with contextlib.suppress(ValueError):
                    return _gins_parse((scope, selector, argument))
            for selector in _matches(name)[:1]:
                if new := getattr(engine._REGISTRY[selector].wrapped, "renamed_arguments", {}).get(argument):
                    return _gins_parse((scope, selector, new))
        raise


engine._REGISTRY.matching_selectors = _matches
engine.ParsedBindingKey.parse = staticmethod(_parse_key)


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """gin with nothing bound, unlocked and in no scope. What was bound before comes back afterwards."""
    empty = {name: type(getattr(engine, name))() for name in _STATE}
    with _lock, _changed(_CONFIG_IS_LOCKED=False, **empty), gin.config_scope(None):
        before, _isolation.active = getattr(_isolation, "active", False), True
        try:
            yield
        finally:
            _isolation.active = before


def bind(binding: Binding) -> None:
    key = _parse_key(binding[:3])
    gin.bind_parameter(key, binding.value)
    engine._CONFIG[key.config_key].where[key.arg_name] = binding.where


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
    """The selectors of other people's configurables that have this short name of ours."""
    others = (selector for selector in _gins_matches(name) if selector != _short_names.get(name))
    return [selector for selector in others if not selector.startswith(("gin.", "plnerf_jax."))]


def configurable_of(thing: Any) -> Configurable | None:
    return engine._inverse_lookup(thing)


def adopt(thing: Any, name: str, module: str, alias: bool = False) -> Configurable:
    """Makes `thing` configurable and leaves it unchanged. With `alias`, `name` alone is enough to mean it."""
    with _lock, _changed(_CONFIG_IS_LOCKED=False, _INTERACTIVE_MODE=True):
        found = configurable_of(thing)
        if found is None or named(found.selector) is not found:
            gin.external_configurable(thing, name, module)
            found = engine._INVERSE_REGISTRY[thing]
        assert found is not None
        if alias:  # Or `@constant` would be ambiguous with gin's own, and `@relu` with MultiNeRF's.
            _short_names[name] = found.selector
        return found


def search_last(folder: Path) -> None:
    """Lets gin find the files in `folder` by name, if its own search paths do not have them."""

    def only_here(name: str) -> bool:
        elsewhere = any(Path(prefix, name).is_file() for prefix in engine._LOCATION_PREFIXES)
        return (folder / name).is_file() and not elsewhere

    def in_full(text: str) -> str:
        """With complete names, which no configurable of a user's shares."""
        pattern = r"(^(?:\w+/)*(?=\w+\.\w+ =)|@)(\w+)"
        return re.sub(pattern, lambda found: found[1] + _short_names.get(found[2], found[2]), text, flags=re.MULTILINE)

    @contextlib.contextmanager
    def opened(name: str) -> Iterator[io.StringIO]:
        before, _reading.file = getattr(_reading, "file", None), str(folder / name)
        try:
            yield io.StringIO(in_full(read_text(folder / name)))
        finally:
            _reading.file = before

    # Ahead of gin's reader of package resources, which logs an error for each file that it does not find.
    engine._FILE_READERS.insert(1, (opened, only_here))


@contextlib.contextmanager
def _changed(**values: Any) -> Iterator[None]:
    before = {name: getattr(engine, name) for name in values}
    vars(engine).update(values)
    try:
        yield
    finally:
        vars(engine).update(before)
