"""gin's global state: the names that it knows, and its bindings, which it has no public way to list or set aside."""

import contextlib
import dataclasses
import inspect
import threading
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple, TypeVar

import gin
from gin import config as engine
from gin.config import Configurable, ConfigurableReference

from plnerf_jax import fields
from plnerf_jax.evaluation.settings import Evaluation
from plnerf_jax.fields.settings import SET_FROM_OUTSIDE, ModelSettings
from plnerf_jax.rendering import Renderer, Strategy, strategies
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system.errors import UserError, require, suggest
from plnerf_jax.training.settings import Training
from plnerf_jax.volume import built_in

Kind = Literal["field", "strategy", "rule", "sampler", "activation", "loss"]
T = TypeVar("T")

SECTIONS: dict[str, type] = {"Model": ModelSettings} | {c.__name__: c for c in (Renderer, Training, Data, Evaluation)}
# The kind of thing that each setting of that name refers to.
REFERENCES: dict[str, Kind] = {"field": "field", "strategy": "strategy", "quadrature": "rule", "sampler": "sampler"}
REFERENCES |= {"activation": "activation", "losses": "loss"}
# The complete selector of each of our names. gin would find `@constant` ambiguous with its own.
SHORT_NAMES: dict[str, str] = {}
_registered: dict[Kind, dict[str, Any]] = {kind: {} for kind in REFERENCES.values()}
_lock = threading.RLock()


@dataclasses.dataclass(frozen=True)
class Reference:
    """An @name or %name that is not looked up yet, since a sweep may import its module in a later file."""

    name: str
    form: str = "@{}"

    def __repr__(self) -> str:
        return self.form.format(self.name)


class Binding(NamedTuple):
    """One line. Without a `setting` it defines the macro `section`, and with neither it imports the module `value`."""

    scope: str
    section: str
    setting: str
    value: Any
    where: str
    preset: bool = False  # Whether it is a preset's line, so that it is no choice of the user's.
    general: bool = False  # Whether it was written for many runs, as a preset's is, and need not suit this one.

    @property
    def name(self) -> str:
        return f"{self.section}.{self.setting}"


def register(kind: Kind, thing: T) -> T:
    """Gives a field, strategy, rule, sampler, activation or loss its short name in gin, even if that was taken."""
    require(kind in _registered, f"Cannot register a {kind!r}. {suggest(kind, _registered)}")
    name = thing.__name__  # type: ignore[attr-defined]
    name = getattr(thing, "name", name) if kind == "strategy" else name
    _registered[kind][name] = adopt(thing, name, thing.__module__ or "__main__", alias=True).wrapped
    return thing


def registered(kind: Kind) -> dict[str, Any]:
    return _registered[kind]


def short_name(thing: Any) -> str | None:
    tables: tuple[dict[str, Any], ...] = (SECTIONS, *_registered.values())
    return next((name for table in tables for name, known in table.items() if known is thing), None)


def is_section(thing: Any) -> bool:
    """Whether its bindings are a dataclass's fields, and so are checked and always written out."""
    part = inspect.isclass(thing) and issubclass(thing, fields.Field | Strategy)
    return dataclasses.is_dataclass(thing) if part else thing in SECTIONS.values()


def settings_of(section: type) -> dict[str, Any]:
    """The name and type of each setting of a dataclass."""
    hidden = SET_FROM_OUTSIDE if issubclass(section, fields.Field) else {"bindings_scope", "trained_with"}
    return {field.name: field.type for field in dataclasses.fields(section) if field.init and field.name not in hidden}


def named(selector: str) -> Configurable | None:
    try:
        return engine._REGISTRY.get_match(SHORT_NAMES.get(selector, selector))
    except KeyError:
        options = " or ".join(engine._REGISTRY.matching_selectors(selector))
        raise UserError(f"{selector} could be {options}. Give its name in full.") from None


def owner_of(binding: Binding) -> Any:
    """The class or function that a binding with a complete name is for."""
    return engine._REGISTRY[binding.section].wrapped if binding.setting else None


def configurable_of(thing: Any) -> Configurable | None:
    """What gin has registered for a function, a class or a reference to one."""
    if isinstance(thing, ConfigurableReference):
        return thing.configurable
    return engine._inverse_lookup(thing) if callable(thing) else None


def adopt(thing: Any, name: str, module: str, alias: bool = False) -> Configurable:
    """Makes `thing` configurable and leaves it unchanged. With `alias`, `name` alone is enough to mean it."""
    found = configurable_of(thing)
    if found is None or named(found.selector) is not found:
        with isolated(), contextlib.nullcontext() if engine._INTERACTIVE_MODE else engine.interactive_mode():
            gin.external_configurable(thing, name, module)
        found = engine._INVERSE_REGISTRY[thing]
    assert found is not None
    if alias:
        SHORT_NAMES[name] = found.selector
    return found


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


_BUILT_IN: dict[Kind, Any] = {"field": fields.BUILT_IN, "strategy": strategies.BUILT_IN.values()}
_BUILT_IN |= {"rule": built_in.RULES, "sampler": built_in.SAMPLERS, "activation": fields.base.ACTIVATIONS}
for _name, _section in SECTIONS.items():
    adopt(_section, _name, _section.__module__, alias=True)
for _kind, _things in _BUILT_IN.items():
    for _thing in _things:
        register(_kind, _thing)
