"""Adds the released rules for gin files to `config`, once that is imported."""

import contextlib
from collections.abc import Iterator
from typing import Any

from plnerf_jax.compat import gin_conditions, gin_global, gin_shared, gin_stored
from plnerf_jax.config import binding, build, parsing
from plnerf_jax.config.state import Binding
from plnerf_jax.system.errors import UserError

_parse_text, _with_selector = parsing._parse_text, binding._with_selector


def install(program_has_gin: bool) -> None:
    build.REWRITES[:] = [gin_shared.with_built_in_parts, gin_conditions.decided, gin_stored.with_presets_lines]
    parsing._parse_text, binding._with_selector = _parse_and_complete, _with_any_meaning  # type: ignore[assignment]
    if program_has_gin:  # It may hold gin's functions already.
        gin_global.patch()
    else:
        gin_global.patch_when_used()


def _parse_and_complete(*arguments: Any) -> Iterator[Binding]:
    return iter(gin_stored.completed(list(_parse_text(*arguments))))


def _with_any_meaning(statement: Binding) -> Binding:
    try:
        return _with_selector(statement)
    except UserError:
        for section, setting in gin_shared.other_meanings(statement.section, statement.setting):
            with contextlib.suppress(UserError):
                return _with_selector(statement._replace(section=section, setting=setting))
        raise
