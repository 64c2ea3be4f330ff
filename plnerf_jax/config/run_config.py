"""A run's whole configuration, and its text."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp

from plnerf_jax.config import functions
from plnerf_jax.config.registry import ModelSettings, section_name
from plnerf_jax.config.values import is_section, settings_of
from plnerf_jax.evaluation.settings import Evaluation
from plnerf_jax.fields import Field, NeRF
from plnerf_jax.rendering import strategies
from plnerf_jax.rendering.bindings_scope import BindingsScope
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.scenes.settings import Data
from plnerf_jax.training.settings import Training

# A strategy that draws no samples still does for the depth loss.
USED_BY_DEPTH_LOSS = ("Renderer.sampler", "Renderer.num_fine")


@dataclasses.dataclass(frozen=True)
class Config:
    """A run's whole configuration, as frozen dataclasses. `load` and `from_gin` make one."""

    field: Field = NeRF()
    renderer: Renderer = Renderer()
    training: Training = Training()
    data: Data = Data()
    evaluation: Evaluation = Evaluation()
    # The settings that the user gave, and no preset. Each is a pair of a name and a value's text, so that replacing
    # the value outdates the entry.
    chosen: frozenset[tuple[str, str]] = dataclasses.field(default=frozenset(), compare=False, repr=False)
    # The settings that draw no warning if they have no effect: a preset's, a conditional line's, or one warned of.
    excused: frozenset[tuple[str, str]] = dataclasses.field(default=frozenset(), compare=False, repr=False)

    def __post_init__(self) -> None:
        self.field.check()
        self.strategy.check(self.renderer)

    @property
    def strategy(self) -> strategies.Strategy:
        """`Renderer.strategy`, or else the field's usual one."""
        return strategies.chosen(self.field, self.renderer)

    def unused_settings(self) -> dict[str, str]:
        """The settings that mean nothing here, each with the reason.

        Those of the field's usual strategy always count as used, so that a preset can be given another.
        """
        usual = strategies.usual(self.field).unused_settings
        unused = {name: reason for name, reason in self.strategy.unused_settings.items() if name in usual}
        used = USED_BY_DEPTH_LOSS if self.training.depth_weight else ()
        return {name: reason for name, reason in (self.field.unused_settings | unused).items() if name not in used}

    def settings(self) -> dict[str, str]:
        """Every setting that applies and every binding of the user's functions, with its value as gin writes it."""
        found = {name: functions.text_of(value) for name, value in self.values().items()}
        return found | {name: value for scope in self._bindings_scopes() for name, value in scope.bindings}

    def to_gin(self) -> str:
        """The text of a `config.gin` that gives this configuration back."""
        modules = functions.modules_of(self.values()).union(*(scope.imports for scope in self._bindings_scopes()))
        lines = [f"import {name}" for name in sorted(modules)]
        previous = None
        for name, value in self.settings().items():
            section = name.rpartition(".")[0]
            lines += [""] * (section != previous) + [f"{name} = {value}"]
            previous = section
        return "\n".join(lines).lstrip() + "\n"

    def is_open(self, name: str) -> bool:
        """Whether this setting applies, and has a preset's or the default value that the user did not give."""
        if name not in (values := self.values()):
            return False
        pair, (section, _, setting) = (name, self.settings()[name]), name.rpartition(".")
        default = getattr(type(self._parts()[section]), setting)
        return pair not in self.chosen and (pair in self.excused or values[name] == default)

    def with_values(self, values: dict[str, Any]) -> Self:
        """This configuration with settings of its field, strategy, `Renderer` or `Training` replaced, by gin name."""
        parts = self._parts()
        for name, value in values.items():
            section, _, setting = name.rpartition(".")
            parts[section] = dataclasses.replace(parts[section], **{setting: value})
        field, strategy, renderer, training = parts.values()
        if strategy != self.strategy:
            renderer = dataclasses.replace(renderer, strategy=strategy)
        return dataclasses.replace(self, field=field, renderer=renderer, training=training)

    def _parts(self) -> dict[str, Any]:
        own = {functions.name_of(type(part)): part for part in (self.field, self.strategy)}
        return own | {"Renderer": self.renderer, "Training": self.training}

    def values(self) -> dict[str, Any]:
        """The value of every setting that applies, by its gin name."""
        precision = jnp.dtype(self.field.dtype).name, self.field.matmul_precision, self.field.mixed_precision
        model = ModelSettings(type(self.field), *precision)  # type: ignore[arg-type]
        parts = [self.field, self.strategy]
        named = [(functions.name_of(type(part)), part) for part in parts if is_section(type(part))]
        sections = [
            (section_name(type(s)), s) for s in (model, self.renderer, self.training, self.data, self.evaluation)
        ]
        found = {
            f"{name}.{setting}": getattr(section, setting)
            for name, section in (sections[0], named[0], sections[1], *named[1:], *sections[2:])
            for setting in settings_of(type(section))
        }
        unused = self.unused_settings()
        found["Training.losses"] = list(self.training.losses)
        return {name: value for name, value in found.items() if name not in unused}

    def _bindings_scopes(self) -> list[BindingsScope]:
        return [*functions.scopes_of(self.values()), self.renderer.bindings_scope]
