"""Checking a binding against the type of its setting."""

import dataclasses
import math
import types
import typing
from typing import Any, Literal

from plnerf_jax.config.parsing import Binding, Reference
from plnerf_jax.config.registry import REFERENCES, registered
from plnerf_jax.errors import UserError, require, suggest
from plnerf_jax.fields import Field

_NOT_SETTINGS = {"box", "dtype", "stage", "parent", "name"}  # Of a field; the model and Flax set these.
_NAMES = {
    int: "a whole number",
    float: "a number",
    bool: "True or False",
    str: "text in quotes",
    dict: "a dictionary in braces",
    type(None): "None",
}


def settings_of(section: type) -> dict[str, Any]:
    """The name and type of each setting of a dataclass."""
    hidden = _NOT_SETTINGS if issubclass(section, Field) else set()
    return {field.name: field.type for field in dataclasses.fields(section) if field.name not in hidden}


def checked(binding: Binding, sections: dict[str, type]) -> Any:
    """The binding's value, as its setting's type."""
    known = [f"{name}.{setting}" for name, section in sections.items() for setting in settings_of(section)]
    require(
        binding.section != "Sweep" or "Sweep" in sections,
        f"In {binding.where}: {binding.name} describes a sweep, not one run. Give it to python -m plnerf_jax.sweep.",
    )
    if binding.name not in known:
        elsewhere = [name for name in known if name.endswith(f".{binding.setting}")]
        raise UserError(
            f"In {binding.where}: there is no setting {binding.name}. {suggest(binding.name, elsewhere or known)}"
        )
    if binding.setting in REFERENCES:
        options = {f"@{name}": thing for name, thing in registered(REFERENCES[binding.setting]).items()}
        given = repr(binding.value)
        require(
            isinstance(binding.value, Reference) and given in options,
            f"In {binding.where}: {binding.name} cannot be {given}. {suggest(given, options)}",
        )
        return options[given]
    wanted = settings_of(sections[binding.section])[binding.setting]
    try:
        return _convert(binding.value, wanted)
    except TypeError:
        raise UserError(
            f"In {binding.where}: {binding.name} cannot be {binding.value!r}. Give {_describe(wanted)}."
        ) from None


def _convert(value: Any, wanted: Any) -> Any:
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
        return value
    raise TypeError


def _describe(wanted: Any) -> str:
    origin, parts = typing.get_origin(wanted), typing.get_args(wanted)
    if origin is Literal:
        return " or ".join(map(repr, parts))
    if origin is tuple:
        return f"({', '.join('...' if part is ... else _describe(part) for part in parts)})"
    return " or ".join(map(_describe, parts)) if parts else _NAMES.get(wanted, str(wanted))
