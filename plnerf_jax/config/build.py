"""From gin's bindings to a `Config`."""

import dataclasses
import functools
import inspect
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gin
import jax.numpy as jnp
from gin.config import ConfigurableReference

from plnerf_jax.config import earlier, functions, ignored, state
from plnerf_jax.config.binding import Macros, bind_all, imported
from plnerf_jax.config.parsing import ON_COMMAND_LINE, PACKAGED, Reference, parse
from plnerf_jax.config.registry import SECTIONS, ModelSettings, registered, section_name
from plnerf_jax.config.run_config import Config
from plnerf_jax.config.state import Binding
from plnerf_jax.config.values import checked, is_section
from plnerf_jax.evaluation.settings import Evaluation
from plnerf_jax.fields import Field, NeRF
from plnerf_jax.rendering import strategies
from plnerf_jax.rendering.settings import Renderer
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system.errors import require, suggest
from plnerf_jax.training.settings import Training

_log = logging.getLogger(__name__)
_FAMILIES = ("blender", "llff", "dtu", "depth")  # What a preset can set the macro PRESET_FAMILY to.


def load(files: Sequence[str | Path] | str | Path = (), bindings: Sequence[str] | str = ()) -> Config:
    """The configuration that these files and then these bindings give. Later ones win.

    It neither reads nor changes gin's global bindings. A setting in the scope of a field, a rule or a family of
    presets, as in `MipNeRF/Renderer.num_fine = 32`, applies only to that. One in the scope `minutes/` applies only
    if `Training.minutes` is set.
    """
    files = [files] if isinstance(files, str | Path) else files
    return ignored.warn(build(parse(files, [bindings] if isinstance(bindings, str) else bindings), warn=True))


def load_stored(*texts: str) -> Config:
    """The configuration in a stored `config.gin`'s text, then in any further bindings. It draws no warnings."""
    config = build(parse([], texts))
    return dataclasses.replace(config, excused=frozenset(config.settings().items()))


def load_to_render(path: Path) -> Config:
    """A run's `config.gin`, less any loss or optimiser from a script or notebook that this process lacks."""

    def known(item: Any) -> bool:
        name = str(item.name if isinstance(item, Reference) else item).rpartition("/")[2]
        return not name.startswith("__main__.") or bool(state.named(name) or imported(name))

    statements = [b for b in parse([path]) if known(b.section) and (b.name != "Training.optimiser" or known(b.value))]
    losses = [b for b in statements if b.name == "Training.losses" and isinstance(b.value, list)]
    return build([b._replace(value=list(filter(known, b.value))) if b in losses else b for b in statements])


def build(bindings: Sequence[Binding], warn: bool = False) -> Config:
    with state.isolated():
        bind_all(bindings)
        reader = _Reader()
        reader.refuse_stray_scopes()
        return reader.config(warn)


def from_gin() -> Config:
    """The configuration that gin's global bindings describe, in its current scope. Later changes do not reach it."""
    return ignored.warn(_Reader().config(warn=True))


class _Reader:
    """Reads gin's bindings as they stand."""

    def __init__(self) -> None:
        macros = Macros()
        found = [(b._replace(value=macros.replaced(b.value, b.where)), _owner(b.section)) for b in state.bindings()]
        self._settings = [(binding, owner) for binding, owner in found if is_section(owner)]
        values = [item for binding, _ in found for item in functions.items(binding.value)]
        self._referred = {"/".join(v.scopes) for v in values if isinstance(v, ConfigurableReference) and v.scopes}
        fields = {owner.__name__ for _, owner in self._settings if issubclass(owner, Field)} | set(registered("field"))
        # Each scope that is a condition, and whether it holds. The budget is read first, then the field and the rule.
        self._holds = dict.fromkeys([*registered("rule"), *_FAMILIES, *fields, "minutes"], False)
        family = gin.get_bindings("PRESET_FAMILY/gin.macro", resolve_references=False).get("value", "")
        self._holds[str(macros.replaced(family, "PRESET_FAMILY"))] = True
        self._holds["minutes"] = getattr(self._last(Training, "minutes"), "value", None) is not None
        self._field = self._last(ModelSettings, "field")
        self._field_class = self._check(self._field, ModelSettings) if self._field else NeRF
        self._holds |= {parent.__name__: True for parent in self._field_class.__mro__ if issubclass(parent, Field)}
        rule = self._last(Renderer, "quadrature")
        chosen = self._check(rule, Renderer) if rule else Renderer.quadrature
        self._holds[functions.text_of(chosen).lstrip("@")] = True

        used = [binding.value for binding, _ in self._settings]
        self._bindings_scope = functions.freeze(
            self._unconditional([b for b, owner in found if not is_section(owner)]), used
        )

    def _unconditional(self, own: list[Binding]) -> list[Binding]:
        """The user's functions' bindings, with each that applies here and now also given no scope."""
        in_order = sorted(own, key=lambda binding: len(self._gin_scope(binding)))
        plain = [b._replace(scope="") for b in in_order if self._applies(b) and b.scope not in self._referred]
        return [b for b in own if self._gin_scope(b) or b.scope in self._referred] + plain

    def config(self, warn: bool) -> Config:
        name = self._field_class.__name__
        self._refuse_two_lengths()
        # A preset that takes another field under a budget also has the lines of its usual one.
        others = [b for b, _ in self._settings if (b.scope, b.setting) == ("minutes", "field") and _is_packaged(b)]
        swapped = any(self._check(binding, ModelSettings) is self._field_class for binding in others)
        remedy = "Remove it."
        if self._field in others:
            remedy = "With --minutes the preset takes that field. Remove the line, or bind Model.field too."
        for binding, owner in (pair for pair in self._settings if not (swapped and _is_packaged(pair[0]))):
            require(
                not issubclass(owner, Field) or issubclass(self._field_class, owner) or not self._applies(binding),
                f"In {binding.where}: {owner.__name__}.{binding.setting} means nothing here, because Model.field is "
                f"@{name}. {remedy}",
            )
        dtype = jnp.dtype(self._values(ModelSettings).get("dtype", ModelSettings.dtype)).type
        products = {"dtype": dtype, "matmul_precision": self._values(ModelSettings).get("precision")}
        products["mixed_precision"] = self._values(ModelSettings).get("mixed_precision", False)
        field = self._field_class(**self._values(self._field_class, _scope_of(self._field)), **products)
        renderer = Renderer(
            **self._values(Renderer) | {"strategy": self._strategy(field)}, bindings_scope=self._bindings_scope
        )
        training, data = Training(**self._values(Training)), Data(**self._values(Data))
        config = Config(field, renderer, training, data, Evaluation(**self._values(Evaluation)))
        unused = config.unused_settings()
        for binding, owner in self._settings:
            setting = f"{section_name(owner)}.{binding.setting}"
            require(
                setting not in unused or not self._applies(binding),
                f"In {binding.where}: {setting} means nothing for {name}, because {unused.get(setting)}. Remove it.",
            )
        for binding, owner in self._settings if warn else ():
            other = issubclass(owner, strategies.Strategy) and not isinstance(config.strategy, owner)
            if other and self._applies(binding) and not self._is_general(binding):
                said = f"{owner.name}.{binding.setting}", config.strategy.name
                _log.warning("%s has no effect, because the strategy is @%s.", *said)
        return self._with_origins(config)

    def _refuse_two_lengths(self) -> None:
        """A budget wins over a preset's steps, and as a flag over any file's."""
        steps, minutes = self._last(Training, "steps"), self._last(Training, "minutes")
        if not steps or not minutes or minutes.value is None or _is_packaged(steps):
            return
        as_flags = [binding.where.startswith(ON_COMMAND_LINE) for binding in (steps, minutes)]
        require(
            as_flags == [False, True]
            or earlier.is_stored(b.name for b, _ in self._settings if b.where == minutes.where),
            f"Training.steps (--steps) and Training.minutes (--minutes) both set the run's length, in {steps.where} "
            f"and in {minutes.where}. Give only one.",
        )

    def _with_origins(self, config: Config) -> Config:
        def section(owner: type) -> str:
            if owner in SECTIONS.values():
                return section_name(owner)
            return functions.name_of(type(config.field) if issubclass(owner, Field) else owner)

        values = config.settings()
        last = {f"{section(owner)}.{b.setting}": b for b, owner in self._settings if self._applies(b)}
        pairs = {(name, values[name]): binding for name, binding in last.items() if name in values}
        general = {pair for pair, binding in pairs.items() if self._is_general(binding)}
        if earlier.is_stored(last):  # A run's config.gin has its presets' lines too.
            general |= pairs.keys() & _in_presets()
        return dataclasses.replace(
            config,
            chosen=frozenset(pair for pair, binding in pairs.items() if not _is_packaged(binding)),
            # skip.gin and mixed_precision.gin are given for these, so a field that gains nothing must say so.
            excused=frozenset(pair for pair in general if pair[0] not in ("Renderer.march", "Model.mixed_precision")),
        )

    def _is_general(self, binding: Binding) -> bool:
        """Whether it was written for many runs, in a preset or under a condition, and need not suit this one."""
        return _is_packaged(binding) or any(part in self._holds for part in binding.scope.split("/") if part)

    def refuse_stray_scopes(self) -> None:
        """No code of the user's runs in `load` to enter a scope, so one that nothing refers to is a slip."""
        referred = {part for scope in self._referred for part in scope.split("/")}
        for binding, owner in self._settings:
            for part in self._gin_scope(binding):
                require(
                    part in referred and owner not in SECTIONS.values(),
                    f"In {binding.where}: the scope {part}/ is not a field, a rule or a family of presets. "
                    f"{suggest(part, filter(None, self._holds))}",
                )

    def _strategy(self, field: Field) -> Any:
        binding = self._last(Renderer, "strategy")
        given = self._check(binding, Renderer) if binding else None
        kind = type(strategies.usual(field)) if given is None else given
        if not inspect.isclass(kind):
            return kind
        if is_section(kind):
            made = kind(**self._values(kind, _scope_of(binding)))
            return made if given or made != kind() else None
        require(
            not _scope_of(binding), f"To be given a scope, {kind.__name__} must be a frozen dataclass. Make it one."
        )
        return (found.wrapper if (found := state.configurable_of(kind)) else kind)()

    def _values(self, section: type, scope: Sequence[str] = ()) -> dict[str, Any]:
        return {binding.setting: self._check(binding, section) for binding in self._applying(section, scope)}

    def _last(self, section: type, setting: str) -> Binding | None:
        return next((b for b in reversed(self._applying(section)) if b.setting == setting), None)

    def _applying(self, section: type, scope: Sequence[str] = ()) -> list[Binding]:
        """A subclass takes its parents' too. Those in a deeper scope come last, as in gin; conditions add no depth."""
        found = [b for b, owner in self._settings if issubclass(section, owner) and self._applies(b, scope)]
        return sorted(found, key=lambda binding: len(self._gin_scope(binding)))

    def _applies(self, binding: Binding, scope: Sequence[str] = ()) -> bool:
        rest, active = self._gin_scope(binding), list(scope or gin.current_scope())
        conditions = (
            self._holds[part] or part in active for part in binding.scope.split("/") if part and part not in rest
        )
        return rest == active[: len(rest)] and all(conditions)

    def _gin_scope(self, binding: Binding) -> list[str]:
        return [part for part in binding.scope.split("/") if part and part not in self._holds]

    def _check(self, binding: Binding, section: type) -> Any:
        name = section_name(section)
        return checked(binding._replace(section=name), {name: section}, getattr(self, "_bindings_scope", None))


@functools.cache
def _in_presets() -> set[tuple[str, str]]:
    return {(binding.name, repr(binding.value)) for binding in parse(sorted(PACKAGED.glob("*.gin")))}


def _is_packaged(binding: Binding) -> bool:
    return not binding.where.startswith(ON_COMMAND_LINE) and Path(binding.where).resolve().parent == PACKAGED.resolve()


def _owner(selector: str) -> Any:
    found = state.named(selector)
    return found and found.wrapped


def _scope_of(binding: Binding | None) -> list[str]:
    return binding.value.scopes if binding and isinstance(binding.value, ConfigurableReference) else []
