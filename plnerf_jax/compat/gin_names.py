"""Released functions of `config` that it no longer needs."""

import inspect
from collections.abc import Sequence
from typing import Any

import gin
from gin import config as engine

from plnerf_jax.compat import gin_global
from plnerf_jax.config import state
from plnerf_jax.config.binding import Macros, _looked_up
from plnerf_jax.config.run_config import Config
from plnerf_jax.config.state import Binding
from plnerf_jax.rendering import ignored
from plnerf_jax.rendering.model import Model
from plnerf_jax.system.errors import Ignored

Rule = Ignored


def masks_itself(config: Config) -> bool:
    return ignored.masks_itself(Model(config.field, config.renderer))


def bind_all(statements: Sequence[Binding]) -> None:
    for statement in map(_looked_up, statements):
        if not statement.section:
            note_import(statement.value)
        elif not statement.setting:
            bind(Binding("/".join(filter(None, statement[:2])), "gin.macro", "value", statement.value, statement.where))
        else:
            bind(statement)


def without_macros(value: Any, where: str, within: tuple[str, ...] = ()) -> Any:
    return Macros(state.global_bindings()).replaced(value, where, within)


def bindings() -> list[Binding]:
    return [found for found in state.global_bindings() if found.setting]


def note_import(module: str) -> None:
    gin.parse_config(f"import {module}")


def imports() -> list[str]:
    return sorted({statement.module for statement in engine._IMPORTS if not statement.module.startswith("__gin__")})


def names() -> list[str]:
    return [found.name for _, found in engine._REGISTRY.items() if found.module != "gin"]


def arguments(thing: Any) -> list[str]:
    return list(inspect.signature(thing).parameters)


def bind(binding: Binding) -> None:
    gin_global.patch()
    gin.bind_parameter(binding[:3], binding.value)
