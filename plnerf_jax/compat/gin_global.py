"""What a program that binds our settings through gin itself needs of it. These are the only patches to gin.

gin forgets the order of lines in different scopes, refuses a name that two configurables have, and does not know the
packaged files. `config.load` needs none of this, so a program that never uses gin itself keeps it as it is.
"""

import contextlib
import functools
import io
import itertools
import re
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import gin
from gin import config as engine
from gin import config_parser

from plnerf_jax.compat import gin_shared
from plnerf_jax.config import registry
from plnerf_jax.config.parsing import PACKAGED, is_preset
from plnerf_jax.config.registry import SHORT_NAMES, Binding
from plnerf_jax.system.files import read_text

_clock = itertools.count()
_reading = threading.local()  # `file` is the preset that gin itself is parsing, if it is.
_gins_parse, _in_gins_order = engine.ParsedBindingKey.parse, registry.global_bindings


def patch_when_used() -> None:
    gin.__class__ = engine.__class__ = _Watched


class _Watched(ModuleType):
    """gin, until code other than ours and its own asks for one of its functions."""

    def __getattribute__(self, name: str) -> Any:
        asker = sys._getframe(1).f_globals.get("__name__", "").partition(".")[0]
        if not name.startswith("__") and asker not in ("plnerf_jax", "gin", "importlib"):
            patch()
        return ModuleType.__getattribute__(self, name)


@functools.cache
def patch() -> None:
    gin.__class__ = engine.__class__ = ModuleType
    engine._REGISTRY.matching_selectors = _matches
    engine.ParsedBindingKey.parse = staticmethod(_parse_key)
    registry.global_bindings = _in_order
    search_last(PACKAGED)


class _Arguments(dict):
    """One configurable's bindings in one scope, which also knows when each was made, and in which preset."""

    def __init__(self, bound: dict[str, Any]) -> None:
        super().__init__(bound)
        self.made: dict[str, tuple[int, str | None]] = {name: (next(_clock), None) for name in bound}

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(name, value)
        self.made[name] = next(_clock), getattr(_reading, "file", None)


class _Bindings(dict):
    def setdefault(self, key: Any, default: Any = None) -> Any:
        return super().setdefault(key, _Arguments(default))


def _in_order() -> list[Binding]:
    """A later line must win over `NeRF/Training.steps`."""

    def made(binding: Binding) -> tuple[int, str | None]:
        return getattr(engine._CONFIG.get(binding[:2]), "made", {}).get(binding.setting, (-1, None))

    found = sorted(_in_gins_order(), key=lambda binding: made(binding)[0])
    return [b._replace(where=file, preset=True, general=True) if (file := made(b)[1]) else b for b in found]


def _matches(selector: str) -> list[str]:
    """A name that a user's configurable has too stays the user's, as it was before this package was imported."""
    if selector not in SHORT_NAMES:
        return gin_shared.gins_matches(selector)
    return gin_shared.shadowed_by(selector) or [SHORT_NAMES[selector]]


def _parse_key(key: Any) -> Any:
    if type(engine._CONFIG) is dict:  # Here, before each binding, since `registry.isolated` may bring a plain one back.
        engine._CONFIG = _Bindings({name: _Arguments(bound) for name, bound in engine._CONFIG.items()})
    try:
        return _gins_parse(key)
    except (ValueError, KeyError):
        if isinstance(key, str | list | tuple):
            scope, name, argument = config_parser.parse_binding_key(key) if isinstance(key, str) else key
            for meaning in gin_shared.other_meanings(name, argument):
                with contextlib.suppress(ValueError):
                    return _gins_parse((scope, *meaning))
        raise


def search_last(folder: Path) -> None:
    """Lets gin find the files in `folder` by name, if its own search paths do not have them, and tell a preset."""

    def located(name: str) -> Path:
        return next(filter(Path.is_file, (Path(name), folder / name)), folder / "earlier" / name)

    def is_ours(name: str) -> bool:
        if Path(name).is_file():
            return is_preset(Path(name).read_text("utf-8-sig", "replace"))
        elsewhere = any(Path(prefix, name).is_file() for prefix in engine._LOCATION_PREFIXES)
        return located(name).is_file() and not elsewhere

    def in_full(text: str) -> str:
        """With complete names, which no configurable of a user's shares."""
        pattern = r"(^(?:\w+/)*(?=\w+\.\w+ =)|@)(\w+)"
        return re.sub(pattern, lambda found: found[1] + SHORT_NAMES.get(found[2], found[2]), text, flags=re.MULTILINE)

    @contextlib.contextmanager
    def opened(name: str) -> Iterator[io.StringIO]:
        text, before = read_text(located(name)), getattr(_reading, "file", None)
        _reading.file = str(located(name)) if is_preset(text) else None
        try:
            yield io.StringIO(in_full(text))
        finally:
            _reading.file = before

    # Ahead of gin's reader of package resources, which logs an error for each file that it does not find.
    engine._FILE_READERS.insert(0, (opened, is_ours))
