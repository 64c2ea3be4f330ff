"""Released functions of `config` that it no longer needs."""

import inspect
from collections.abc import Sequence
from typing import Any

import gin
from gin import config as engine

from plnerf_jax.compat import gin_global
from plnerf_jax.config import registry
from plnerf_jax.config.binding import Macros, _looked_up
from plnerf_jax.config.functions import FrozenBindings
from plnerf_jax.config.parsing import Reference
from plnerf_jax.config.registry import Binding
from plnerf_jax.config.run_config import Config
from plnerf_jax.config.values import value_of
from plnerf_jax.rendering import ignored
from plnerf_jax.rendering.bindings_scope import BindingsScope
from plnerf_jax.rendering.model import Model
from plnerf_jax.scenes.scene import Scene
from plnerf_jax.system.errors import Ignored, require, suggest
from plnerf_jax.system.names import mapped

Rule = Ignored


def warn(config: Config, scene: Scene | None = None) -> Config:
    return config.warned(scene)


def in_training(config: Config) -> dict[str, str]:
    return config.ignored_settings()


def in_rendering(config: Config) -> dict[str, str]:
    return ignored.in_rendering(Model(config.field, config.renderer))


def section_name(section: type) -> str:
    return getattr(section, "name", None) or section.__name__


def checked(binding: Binding, sections: dict[str, type], bindings_scope: BindingsScope | None = None) -> Any:
    remedy = suggest(binding.section, sections)
    require(binding.section in sections, f"In {binding.where}: there is no setting {binding.name}. {remedy}")
    return value_of(binding, sections[binding.section], bindings_scope or FrozenBindings())


def masks_itself(config: Config) -> bool:
    return ignored.masks_itself(Model(config.field, config.renderer))


def bind_all(statements: Sequence[Binding]) -> None:
    def as_gins(item: Any) -> Any:
        return engine.parse_value(repr(item)) if isinstance(item, Reference) else item

    for statement in (s._replace(value=mapped(as_gins, s.value)) for s in map(_looked_up, statements)):
        if not statement.section:
            note_import(statement.value)
        elif not statement.setting:
            bind(Binding("/".join(filter(None, statement[:2])), "gin.macro", "value", statement.value, statement.where))
        else:
            bind(statement)


def without_macros(value: Any, where: str, within: tuple[str, ...] = ()) -> Any:
    return Macros(registry.global_bindings()).replaced(value, where, within)


def bindings() -> list[Binding]:
    return [found for found in registry.global_bindings() if found.setting]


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
