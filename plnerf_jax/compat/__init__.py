"""Import paths and names of earlier releases, forwarded to where they live now. Nothing new belongs here."""

import importlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "plnerf_jax"

# Each module that is gone, and the modules that its names are looked for in.
GONE = {
    "fields.lattice": ("geometry.lattice",),
    "fields.sparse": ("kernels.sparse",),
    "fields.tables": ("kernels.tables",),
    "rendering.cones": ("compat.cones", "geometry.cones"),
    "rendering.passes": ("rendering.job", "rendering.nodes"),
    "rendering.points": ("compat.points",),
    "rendering.voxels": ("compat.voxels", "rendering.strategies.voxels"),
    "scenes.cameras": ("geometry.cameras",),
    "scenes.space": ("geometry.space", "geometry.rays", "geometry.boxes"),
}
# Each module that remains but has lost names, and where those are.
THINNED = {
    "training.step": ("compat.step",),
}


def install() -> None:
    if not any(isinstance(finder, _Forwards) for finder in sys.meta_path):
        sys.meta_path.append(_Forwards())


def forwards(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module or package that has lost names."""
    short = module.removeprefix(f"{_PACKAGE}.")

    def find(name: str) -> Any:
        if f"{short}.{name}" in GONE:
            return importlib.import_module(f"{module}.{name}")
        for home in _homes(THINNED.get(short, ()) if not name.startswith("__") else ()):
            if hasattr(home, name):
                return getattr(home, name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def _homes(names: tuple[str, ...]) -> list[ModuleType]:
    return [importlib.import_module(f"{_PACKAGE}.{name}") for name in names]


class _Forwards(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return importlib.util.spec_from_loader(name, self) if package == _PACKAGE and rest in GONE else None

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(_homes(GONE[module.__name__.partition(".")[2]])):
            vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("_")})
