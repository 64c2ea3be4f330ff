"""gin's global state, which it has no public way to list or to set aside."""

import contextlib
import threading
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import gin
from gin import config as engine

_lock = threading.RLock()


class Binding(NamedTuple):
    """One line. Without a `setting` it defines the macro `section`, and with neither it imports the module `value`."""

    scope: str
    section: str
    setting: str
    value: Any
    where: str
    preset: bool = False  # Whether its file says `IS_PRESET = True`, so that it is no choice of the user's.
    general: bool = False  # Whether it was written for many runs, as a preset's is, and need not suit this one.

    @property
    def name(self) -> str:
        return f"{self.section}.{self.setting}"


@contextlib.contextmanager
def isolated(bound: Iterable[Binding] = ()) -> Iterator[None]:
    """gin with only these bindings, unlocked and in no scope. What was bound before comes back afterwards."""
    with _lock, gin.config_scope(None), contextlib.ExitStack() as stack:
        stack.callback(engine._set_config_is_locked, gin.config_is_locked())
        engine._set_config_is_locked(False)
        for name in ("_CONFIG", "_IMPORTS", "_OPERATIVE_CONFIG", "_SINGLETONS"):
            stack.callback(setattr, engine, name, getattr(engine, name))
            setattr(engine, name, type(getattr(engine, name))())
        for binding in (binding for binding in bound if binding.setting):
            gin.bind_parameter(binding[:3], binding.value)
        yield


def global_bindings() -> list[Binding]:
    where = "gin's bindings"
    found = [Binding("", "", "", statement.module, where) for statement in engine._IMPORTS]
    for (scope, selector), bound in engine._CONFIG.items():
        for name, value in bound.items():
            macro = Binding("", scope, "", value, where)
            found.append(macro if selector == "gin.macro" else Binding(scope, selector, name, value, where))
    return found
