"""The names of earlier releases. Nothing new belongs here, and only the package's root imports this.

`install` adds an import hook. It serves the modules that have moved, and gives every other module of the package its
old names as it is imported. `names.py` lists them, and `members.py` applies them to classes and functions. The other
files hold released functions whose work is now done another way, and the fields and strategies of the presets in
`gin_configs/earlier`. `gin_hooks.py` adds those, and the released rules for gin files, to `config`.
"""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from plnerf_jax.compat import members, names

_PREFIX = "plnerf_jax."


def install() -> None:
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
        for name, module in list(sys.modules.items()):
            if f"{name}.".startswith(_PREFIX):
                _add_old_names(module)


def _add_old_names(module: ModuleType) -> None:
    here, present = module.__name__.partition(".")[2], vars(module)
    retired = names.RETIRED.get(here, {})
    for name, old_members in names.MEMBERS.get(here, {}).items():
        members.keep(present[name], old_members)
    for name in names.WITH_OLD_KEYWORDS.get(here, ()):
        present[name] = members.with_old_keywords(present[name])

    def others() -> list[ModuleType]:
        return [importlib.import_module(_PREFIX + other) for other in names.ELSEWHERE.get(here, ())]

    def find(name: str) -> Any:
        renamed = {old: new for old, new in (names.RENAMED | names.RENAMED_IN.get(here, {})).items() if new in present}
        if name == "__all__":  # For `import *`.
            found = {*present, *renamed, *retired, *(name for other in others() for name in vars(other))}
            return [name for name in found if not name.startswith("_")]
        if name in renamed:
            return members.under_old_name(present[renamed[name]])
        if name in retired:
            return getattr(importlib.import_module(_PREFIX + retired[name]), name)
        if f"{here}.{name}".lstrip(".") in names.MOVED:
            return importlib.import_module(f"{module.__name__}.{name}")
        for other in () if name.startswith("_") else others():
            if name in vars(other):
                return vars(other)[name]
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    if here != "compat":
        present["__getattr__"] = find
    if "__all__" in present:
        old_names = (old for old, new in names.RENAMED.items() if new in module.__all__)
        present["__all__"] = [*module.__all__, *old_names, *retired]
    if here == "rendering.strategies":  # Each adds itself to `BUILT_IN`, where a field's `usual_strategy` is looked up.
        for other in retired.values():
            importlib.import_module(_PREFIX + other)


class _Finder(importlib.abc.MetaPathFinder):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        if name.removeprefix(_PREFIX) in names.MOVED:
            return importlib.util.spec_from_loader(name, _Moved())
        later = [finder for finder in sys.meta_path[sys.meta_path.index(self) + 1 :] if hasattr(finder, "find_spec")]
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in later)), None)
        if spec and spec.loader:
            spec.loader = _Present(spec.loader)  # type: ignore[assignment]
        return spec


class _Moved(importlib.abc.Loader):
    """The old name means the very same module, so that setting one of its attributes has its effect."""

    def exec_module(self, module: ModuleType) -> None:
        new = names.MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = importlib.import_module(_PREFIX + new)


class _Present:
    """A module's own loader, and then its old names."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def exec_module(self, module: ModuleType) -> None:
        program_has_gin = "gin" in sys.modules
        self._loader.exec_module(module)
        _add_old_names(module)
        if module.__name__ == f"{_PREFIX}config":
            importlib.import_module(f"{_PREFIX}compat.gin_hooks").install(program_has_gin)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_loader"), name)
