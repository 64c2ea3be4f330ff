"""Values as the types that a dataclass declares."""

import contextlib
import math
import types
import typing
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

_NAMES = {
    int: "a whole number",
    float: "a number",
    bool: "True or False",
    str: "text in quotes",
    dict: "a dictionary in braces",
    type(None): "None",
}


def convert(value: Any, wanted: Any) -> Any:
    """`value` as that type. Raises `TypeError` if it is of another."""
    value = value.item() if isinstance(value, np.generic) else value
    origin, parts = typing.get_origin(wanted), typing.get_args(wanted)
    if origin in (typing.Union, types.UnionType):
        if value is None and type(None) in parts:
            return None
        for part in (parts[0], *(part for part in parts[1:] if typing.get_origin(part) is not Callable)):
            with contextlib.suppress(TypeError):
                return convert(value, part)
    elif origin is tuple and isinstance(value, list | tuple):
        parts = parts[:1] * len(value) if parts[-1] is ... else parts
        if len(parts) == len(value):
            return tuple(map(convert, value, parts))
    elif origin is Literal:
        if value in parts:
            return value
    elif wanted in (int, float):
        if type(value) in (int, float) and math.isfinite(value) and wanted(value) == value:
            return wanted(value)
    elif origin is not tuple and (wanted not in _NAMES or isinstance(value, wanted)):
        return tuple(value) if isinstance(value, list) else value
    raise TypeError


def describe(wanted: Any) -> str:
    """The type in words, for a message."""
    origin, parts = typing.get_origin(wanted), typing.get_args(wanted)
    if origin is Literal:
        return " or ".join(map(repr, parts))
    if origin is Callable:
        return "@ a function"
    if origin is tuple:
        return f"({', '.join('...' if part is ... else describe(part) for part in parts)})"
    return " or ".join(map(describe, parts)) if parts else _NAMES.get(wanted, str(wanted))
