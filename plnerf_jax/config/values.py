"""Checking a binding against the type of its setting."""

import copy
import dataclasses
import inspect
import math
import types
import typing
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from gin.config import ConfigurableReference

from plnerf_jax.config import functions, limits, state
from plnerf_jax.config.binding import mapped
from plnerf_jax.config.registry import REFERENCES, SECTIONS, Kind, registered
from plnerf_jax.config.state import Binding
from plnerf_jax.fields import Field
from plnerf_jax.rendering.bindings_scope import BindingsScope
from plnerf_jax.rendering.strategies import Strategy
from plnerf_jax.system.errors import UserError, require, shortened, suggest

# Of a field. The model and Flax set these.
_NOT_SETTINGS = {"box", "dtype", "matmul_precision", "mixed_precision", "stage", "parent", "name"}
_NAMES = {
    int: "a whole number",
    float: "a number",
    bool: "True or False",
    str: "text in quotes",
    dict: "a dictionary in braces",
    type(None): "None",
}


def is_section(thing: Any) -> bool:
    """Whether its bindings are a dataclass's fields, and so are checked and always written out."""
    part = inspect.isclass(thing) and issubclass(thing, Field | Strategy)
    return dataclasses.is_dataclass(thing) if part else thing in SECTIONS.values()


def settings_of(section: type) -> dict[str, Any]:
    """The name and type of each setting of a dataclass."""
    hidden = _NOT_SETTINGS if issubclass(section, Field) else {"bindings_scope"}
    return {field.name: field.type for field in dataclasses.fields(section) if field.init and field.name not in hidden}


def checked(binding: Binding, sections: dict[str, type], bindings_scope: BindingsScope | None = None) -> Any:
    """The binding's value, as its setting's type. Functions are frozen with `bindings_scope`."""
    known = [f"{name}.{setting}" for name, section in sections.items() for setting in settings_of(section)]
    if binding.name not in known:  # Not `require`, since finding a suggestion takes longer than all the rest.
        raise UserError(f"In {binding.where}: there is no setting {binding.name}. {suggest(binding.name, known)}")
    bindings_scope = bindings_scope or functions.FrozenBindings()
    if kind := REFERENCES.get(binding.setting):
        if kind != "loss":
            return _referred(binding, binding.value, kind, bindings_scope)
        require(
            isinstance(binding.value, list | tuple),
            f"In {binding.where}: {binding.name} takes a list. Write [{functions.text_of(binding.value)}].",
        )
        return tuple(_referred(binding, value, kind, bindings_scope) for value in binding.value)

    if binding.name == "Training.optimiser" and not isinstance(binding.value, str):
        return _optimiser(binding, bindings_scope)

    def evaluated(item: Any) -> Any:
        if isinstance(item, ConfigurableReference) and item.evaluate:
            return copy.deepcopy(item)  # This is how gin calls a reference.
        return (
            functions.frozen_function(item, bindings_scope)
            if isinstance(item, ConfigurableReference) or callable(item)
            else item
        )

    wanted = settings_of(sections[binding.section])[binding.setting]
    value = binding.value if wanted is dict else mapped(evaluated, binding.value)
    built_in = sections[binding.section].__module__.startswith("plnerf_jax.")
    limits.check_size(value, binding.name, binding.where, built_in)
    try:
        return _convert(value, wanted)
    except TypeError:
        given = shortened(functions.text_of(value), 200)
        raise UserError(f"In {binding.where}: {binding.name} cannot be {given}. Give {_describe(wanted)}.") from None


def _optimiser(binding: Binding, bindings_scope: BindingsScope) -> Any:
    """The function that makes it. A config.gin cannot hold one that is made, so @name() means the same as @name."""
    value = binding.value
    if isinstance(value, ConfigurableReference):
        value = ConfigurableReference(value.scoped_selector, False)
    require(
        callable(value) or isinstance(value, ConfigurableReference),
        f"In {binding.where}: {binding.name} cannot be {type(value).__name__}. Give 'adam', 'radam', or a function "
        "that returns an optax optimiser, such as @optax.lion.",
    )
    return functions.frozen_function(value, bindings_scope)


def _referred(binding: Binding, value: Any, kind: Kind, bindings_scope: BindingsScope) -> Any:
    if isinstance(value, ConfigurableReference) and value.selector in registered(kind):
        # As in `load`, a built-in name means the built-in part here, even if a user's configurable has it too.
        ours = state.configurable_of(registered(kind)[value.selector])
        if ours and ours is not value.configurable:
            value = ConfigurableReference("/".join([*value.scopes, ours.selector]), value.evaluate)
    found = (
        value.configurable
        if isinstance(value, ConfigurableReference)
        else callable(value) and state.configurable_of(value)
    )
    thing = found.wrapped if found else value
    kinds = [other for other in REFERENCES.values() if any(thing is known for known in registered(other).values())]
    if kind == "field":
        fits = inspect.isclass(thing) and issubclass(thing, Field)
    else:
        fits = callable(thing) or (kind == "strategy" and (thing is None or isinstance(thing, Strategy)))
    if not fits or (kinds and kind not in kinds):
        given, options = functions.text_of(value), [f"@{name}" for name in registered(kind)]
        remedy = suggest(given, options) if options else "Give a function under @gin.configurable, as in [@mine]."
        raise UserError(f"In {binding.where}: {binding.name} cannot be {given}. {remedy}")
    if (
        kind == "strategy"
        and not inspect.isclass(thing)
        and isinstance(value, ConfigurableReference)
        and value.evaluate
    ):
        return copy.deepcopy(value)
    return thing if kind in ("field", "strategy") else functions.frozen_function(value, bindings_scope)


def _convert(value: Any, wanted: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    origin, parts = typing.get_origin(wanted), typing.get_args(wanted)
    if origin in (typing.Union, types.UnionType):
        return None if value is None and type(None) in parts else _convert(value, parts[0])
    if origin is tuple and isinstance(value, list | tuple):
        parts = parts[:1] * len(value) if parts[-1] is ... else parts
        if len(parts) == len(value):
            return tuple(map(_convert, value, parts))
    elif origin is Literal:
        if value in parts:
            return value
    elif wanted in (int, float):
        if type(value) in (int, float) and math.isfinite(value) and wanted(value) == value:
            return wanted(value)
    elif origin is not tuple and (wanted not in _NAMES or isinstance(value, wanted)):
        return tuple(value) if isinstance(value, list) else value
    raise TypeError


def _describe(wanted: Any) -> str:
    origin, parts = typing.get_origin(wanted), typing.get_args(wanted)
    if origin is Literal:
        return " or ".join(map(repr, parts))
    if origin is Callable:
        return "@ a function"
    if origin is tuple:
        return f"({', '.join('...' if part is ... else _describe(part) for part in parts)})"
    return " or ".join(map(_describe, parts)) if parts else _NAMES.get(wanted, str(wanted))
