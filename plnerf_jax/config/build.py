"""A run's whole configuration, from gin and back to gin."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from plnerf_jax.config.parsing import Binding, parse
from plnerf_jax.config.registry import REFERENCES, SECTIONS, Model, registered
from plnerf_jax.config.values import checked, settings_of
from plnerf_jax.errors import require, suggest
from plnerf_jax.evaluation.settings import Evaluation
from plnerf_jax.fields import Field, NeRF, SplitField
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.scenes.settings import Data
from plnerf_jax.training.settings import Training

# A voxel field draws samples for the depth loss alone.
_USED_BY_DEPTH_LOSS = ("Renderer.sampler", "Renderer.num_fine")


@dataclasses.dataclass(frozen=True)
class Config:
    field: Field = NeRF()
    renderer: Renderer = Renderer()
    training: Training = Training()
    data: Data = Data()
    evaluation: Evaluation = Evaluation()

    def __post_init__(self) -> None:
        self.field.check()
        require(
            self.renderer.num_fine or not isinstance(self.field, SplitField),
            "Renderer.num_fine is 0, but this field reads its colour at the fine samples. Set 1 or more.",
        )

    def unused_settings(self) -> dict[str, str]:
        """The settings that mean nothing for this field, each with the reason."""
        used = _USED_BY_DEPTH_LOSS if self.training.depth_weight else ()
        return {name: reason for name, reason in self.field.unused_settings.items() if name not in used}

    def settings(self) -> dict[str, str]:
        """Every setting that applies, and its value as gin writes it."""
        model = Model(type(self.field), jnp.dtype(self.field.dtype).name)  # type: ignore[arg-type]
        found = {}
        for section in (model, self.field, self.renderer, self.training, self.data, self.evaluation):
            for setting in settings_of(type(section)):
                value = getattr(section, setting)
                found[f"{type(section).__name__}.{setting}"] = (
                    f"@{value.__name__}" if setting in REFERENCES else repr(value)
                )
        return {name: value for name, value in found.items() if name not in self.unused_settings()}

    def to_gin(self) -> str:
        things = type(self.field), self.field.activation, self.renderer.quadrature, self.renderer.sampler
        modules = {thing.__module__ for thing in things if not thing.__module__.startswith(("plnerf_jax.", "__main__"))}
        lines = [f"import {name}" for name in sorted(modules)]
        previous = None
        for name, value in self.settings().items():
            section = name.partition(".")[0]
            lines += [""] * (section != previous) + [f"{name} = {value}"]
            previous = section
        return "\n".join(lines).lstrip() + "\n"


def load(files: Sequence[str | Path] | str | Path = (), bindings: Sequence[str] | str = ()) -> Config:
    """The configuration that these files and then these bindings give. Later ones win.

    A binding in the scope of a field's name, as in `MipNeRF/Renderer.num_fine = 32`, applies only to that field.
    """
    files = [files] if isinstance(files, str | Path) else files
    return build(parse(files, [bindings] if isinstance(bindings, str) else bindings))


def build(bindings: Sequence[Binding]) -> Config:
    fields = registered("field")
    values = [checked(binding, SECTIONS | fields) for binding in bindings]
    chosen = [NeRF, *(value for b, value in zip(bindings, values, strict=True) if b.name == "Model.field")][-1]
    name = chosen.__name__
    family = {
        parent.__name__ for parent in chosen.__mro__ if parent.__name__ in fields
    }  # A subclass takes its parents'.

    given: dict[str, dict[str, Any]] = defaultdict(dict)
    applied = []
    for binding, value in zip(bindings, values, strict=True):
        require(
            not binding.scope or binding.scope in fields,
            f"In {binding.where}: the scope {binding.scope}/ is not a field. {suggest(binding.scope, fields)}",
        )
        if not binding.scope or binding.scope in family:
            require(
                binding.section in SECTIONS or binding.section in family,
                f"In {binding.where}: {binding.name} means nothing here, because Model.field is @{name}. Remove it.",
            )
            given[name if binding.section in family else binding.section][binding.setting] = value
            applied.append(binding)

    config = Config(
        chosen(**given[name], dtype=jnp.dtype(Model(**given["Model"]).dtype).type),
        Renderer(**given["Renderer"]),
        Training(**given["Training"]),
        Data(**given["Data"]),
        Evaluation(**given["Evaluation"]),
    )
    for binding in applied:
        reason = config.unused_settings().get(binding.name)
        require(
            not reason,
            f"In {binding.where}: {binding.name} means nothing for {name}, because {reason}. Remove it.",
        )
    return config
