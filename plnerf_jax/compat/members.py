"""Old names for arguments, methods and attributes."""

import functools
import importlib
import inspect
import sys
from collections.abc import Iterable
from typing import Any

from plnerf_jax.compat.names import KEYWORDS, Converted, Members


def with_old_keywords(function: Any, parameters: Iterable[str] = ()) -> Any:
    """`function`, also taking the old names of its `parameters`, which by default are those of its signature."""
    present = {*(parameters or inspect.signature(function).parameters)}
    renamed = {old: new for old, new in KEYWORDS if new in present and old not in present}

    @functools.wraps(function)
    def translating(*arguments: Any, **keywords: Any) -> Any:
        # An old keyword wins, since `dataclasses.replace` passes the unchanged value under the new one.
        given = {name: value for name, value in keywords.items() if name not in renamed}
        return function(*arguments, **given | {new: keywords[old] for old, new in renamed.items() if old in keywords})

    translating.old_keywords = renamed  # type: ignore[attr-defined]
    return translating if renamed else function


def under_old_name(thing: Any) -> Any:
    return with_old_keywords(thing) if inspect.isfunction(thing) else thing


def keep(cls: Any, members: Members) -> None:
    """Gives a class, and every subclass that it has or will have, its old members."""
    inherited = vars(cls).get("__init_subclass__")

    def init_subclass(subclass: Any, **options: Any) -> None:
        for old, new in members.attributes.items():  # A subclass may give a dataclass's field another default.
            if old in (annotations := vars(subclass).get("__annotations__", {})) and old in vars(subclass):
                annotations[new] = annotations.pop(old)
                setattr(subclass, new, vars(subclass)[old])
                delattr(subclass, old)
        (inherited.__get__(None, subclass) if inherited else super(cls, subclass).__init_subclass__)(**options)
        _link(subclass, members)

    for name, module in members.removed.items():
        setattr(cls, name, _Removed(module, name))
    pending = [cls]
    while pending:
        _link(pending[0], members)
        pending += pending.pop(0).__subclasses__()
    cls.__init_subclass__ = classmethod(init_subclass)


def _link(cls: Any, members: Members) -> None:
    """Whichever name of a member the class defines or inherits first, the other comes to mean the same."""
    for old, target in members.renamed.items():
        new, to_new, to_old = target if isinstance(target, Converted) else (target, lambda same: same, under_old_name)
        nearest = next(vars(parent) for parent in cls.__mro__ if {old, new} & vars(parent).keys())
        if old not in nearest:
            setattr(cls, old, to_old(nearest[new]))
        elif new not in nearest:
            setattr(cls, new, to_new(nearest[old]))
    for old, new in members.attributes.items():
        setattr(cls, old, _Attribute(new))
    if members.attributes:
        cls.renamed_arguments = members.attributes  # gin's bindings are translated by this.
        for name in {"__new__", "_replace", "__init__"} & vars(cls).keys():
            setattr(cls, name, with_old_keywords(getattr(cls, name), members.attributes.values()))
    if cls.__module__.startswith("plnerf_jax."):
        for name in {*members.with_old_keywords} & vars(cls).keys():
            setattr(cls, name, _Method(vars(cls)[name]))


class _Attribute:
    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        return getattr(owner if instance is None else instance, self._name)

    def __set__(self, instance: Any, value: Any) -> None:
        setattr(instance, self._name, value)


class _Removed:
    """A method that is imported when it is first used, since its module needs the class."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name

    def __get__(self, instance: Any, owner: type) -> Any:
        return getattr(importlib.import_module(f"plnerf_jax.{self._module}"), self._name).__get__(instance, owner)


class _Method:
    """A method that takes old keywords. The package's own calls get it bare, to keep this file out of tracebacks."""

    def __init__(self, method: Any) -> None:
        self._bare = method
        is_class = isinstance(method, classmethod)
        self._translating = classmethod(with_old_keywords(method.__func__)) if is_class else with_old_keywords(method)

    def __get__(self, instance: Any, owner: type) -> Any:
        ours = sys._getframe(1).f_globals.get("__name__", "").startswith("plnerf_jax.")
        return (self._bare if ours else self._translating).__get__(instance, owner)
