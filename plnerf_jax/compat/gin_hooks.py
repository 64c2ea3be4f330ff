"""Adds the retired fields and the released rules for gin files to `config`, once that is imported."""

import contextlib
from collections.abc import Iterator
from typing import Any

import gin

from plnerf_jax.compat import gin_conditions, gin_global, gin_shared, gin_stored
from plnerf_jax.compat.grid import Grid
from plnerf_jax.compat.hash_grid import HashGrid
from plnerf_jax.config import binding, build, parsing
from plnerf_jax.config.registry import SECTIONS, Binding, register
from plnerf_jax.rendering import Model
from plnerf_jax.system.errors import Ignored, UserError
from plnerf_jax.training import Training, ignored

_parse_text, _with_selector, _by_settings = parsing._parse_text, binding._with_selector, ignored.by_settings


def install(program_has_gin: bool) -> None:
    register("field", Grid)
    register("field", HashGrid)
    ignored.by_settings = _ignored_by_settings
    build.bind = lambda statements: _rewritten(binding.bind(statements), None)
    build.written_out = lambda bound: _rewritten(binding.written_out(bound), gin.current_scope())
    parsing._parse_text, binding._with_selector = _parse_and_complete, _with_any_meaning  # type: ignore[assignment]
    if program_has_gin:  # It may hold gin's functions already.
        gin_global.patch()
    else:
        gin_global.patch_when_used()


def _ignored_by_settings(model: Model, training: Training) -> Iterator[Ignored]:
    yield from _by_settings(model, training)
    yield not training.smoothness_weight, "Grid.colour_smoothness", "Training.smoothness_weight is 0"


def _rewritten(bound: list[Binding], scope: list[str] | None) -> list[Binding]:
    """`scope` is gin's current one if these are its global bindings, and otherwise None."""
    return gin_stored.with_presets_lines(gin_conditions.decided(gin_shared.with_built_in_parts(bound, scope), scope))


def _parse_and_complete(*arguments: Any) -> Iterator[Binding]:
    return iter(gin_stored.completed([_without_module(statement) for statement in _parse_text(*arguments)]))


def _without_module(statement: Binding) -> Binding:
    """A section may be named with the module that it had in any release."""
    module, _, name = statement.section.rpartition(".")
    ours = name in (*SECTIONS, "Sweep") and f"{module}.".startswith("plnerf_jax.")
    return statement._replace(section=name) if ours else statement


def _with_any_meaning(statement: Binding) -> Binding:
    try:
        return _with_selector(statement)
    except UserError:
        for section, setting in gin_shared.other_meanings(statement.section, statement.setting):
            with contextlib.suppress(UserError):
                return _with_selector(statement._replace(section=section, setting=setting))
        raise
