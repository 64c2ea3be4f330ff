"""Freeze: from bindings to a `Config`."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gin

from plnerf_jax.config import functions, ignored, state
from plnerf_jax.config.binding import bind, written_out
from plnerf_jax.config.parsing import ON_COMMAND_LINE, parse
from plnerf_jax.config.registry import SECTIONS, configurable_of, is_section, owner_of, section_name
from plnerf_jax.config.run_config import Config
from plnerf_jax.config.state import Binding
from plnerf_jax.config.values import checked
from plnerf_jax.evaluation.settings import Evaluation
from plnerf_jax.fields import Field
from plnerf_jax.fields.settings import ModelSettings
from plnerf_jax.rendering import Renderer, strategies
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system.errors import require
from plnerf_jax.training.settings import Training

# Each takes the bindings, and gin's current scope if they are its global ones, and gives the bindings to freeze.
# compat/gin_conditions.py adds the one that decides lines such as `NeRF/Training.steps = 3000`.
REWRITES: list[Callable[[list[Binding], list[str] | None], list[Binding]]] = []


def load(files: Sequence[str | Path] | str | Path = (), bindings: Sequence[str] | str = ()) -> Config:
    """The configuration that these files and then these bindings give. Later ones win.

    It neither reads nor changes gin's global bindings.
    """
    files = [files] if isinstance(files, str | Path) else files
    return ignored.warn(build(parse(files, [bindings] if isinstance(bindings, str) else bindings), warn=True))


def load_stored(*texts: str) -> Config:
    """The configuration in a stored `config.gin`'s text, then in any further bindings. It draws no warnings."""
    config = build(parse([], texts))
    return dataclasses.replace(config, excused=frozenset(config.settings().items()))


def from_gin() -> Config:
    """The configuration that gin's global bindings describe, in its current scope. Later changes do not reach it."""
    return ignored.warn(_freeze(written_out(state.global_bindings()), gin.current_scope(), warn=True))


def build(bindings: Sequence[Binding], warn: bool = False) -> Config:
    return _freeze(bind(bindings), None, warn)


def _freeze(bound: list[Binding], scope: list[str] | None, warn: bool) -> Config:
    for rewrite in REWRITES:
        bound = rewrite(bound, scope)
    settings = [b for b in bound if is_section(owner_of(b))]
    own = functions.freeze([b for b in bound if not is_section(owner_of(b))], [b.value for b in settings])

    def values(section: type) -> dict[str, Any]:
        name, given = section_name(section), (b for b in settings if issubclass(section, owner_of(b)))
        return {b.setting: checked(b._replace(section=name), {name: section}, own) for b in given}

    with state.isolated(bound):  # For a value such as `@mine()`.
        model = ModelSettings(**values(ModelSettings))
        _refuse_two_lengths(settings)
        field, rendering = model.make_field(**values(model.field)), values(Renderer)
        rendering["strategy"] = _strategy(rendering.get("strategy"), field, values)
        parts = Training(**values(Training)), Data(**values(Data)), Evaluation(**values(Evaluation))
        config = Config(field, Renderer(**rendering, bindings_scope=own), *parts)
    ignored.check_lines(config, settings, warn)
    return _with_origins(config, settings)


def _strategy(given: Any, field: Field, values: Callable[[type], dict[str, Any]]) -> Any:
    kind: Any = type(strategies.usual(field)) if given is None else given
    if is_section(kind):
        made = kind(**values(kind))
        return made if given or made != kind() else None
    found = configurable_of(kind)
    return (found.wrapper if found else kind)() if inspect.isclass(kind) else kind


def _refuse_two_lengths(settings: list[Binding]) -> None:
    """A budget wins over a preset's steps, and as a flag over any file's."""
    last = {b.setting: b for b in settings if owner_of(b) is Training}
    steps, minutes = last.get("steps"), last.get("minutes")
    if steps and minutes and minutes.value is not None and not steps.preset:
        require(
            minutes.where.startswith(ON_COMMAND_LINE) and not steps.where.startswith(ON_COMMAND_LINE),
            f"Training.steps (--steps) and Training.minutes (--minutes) both set the run's length, in {steps.where} "
            f"and in {minutes.where}. Give only one.",
        )


def _with_origins(config: Config, settings: list[Binding]) -> Config:
    def name(binding: Binding) -> str:
        owner = type(config.field) if issubclass(owner_of(binding), Field) else owner_of(binding)
        return f"{section_name(owner) if owner in SECTIONS.values() else functions.name_of(owner)}.{binding.setting}"

    last = {name(binding): binding for binding in settings}
    pairs = {pair: last[pair[0]] for pair in config.settings().items() if pair[0] in last}
    # skip.gin and mixed_precision.gin are given for these, so a field that gains nothing must say so.
    excused = (p for p, b in pairs.items() if b.general and p[0] not in ("Renderer.march", "Model.mixed_precision"))
    chosen = (pair for pair, binding in pairs.items() if not binding.preset)
    return dataclasses.replace(config, chosen=frozenset(chosen), excused=frozenset(excused))
