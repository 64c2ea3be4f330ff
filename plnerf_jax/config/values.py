"""Checking a binding against the type of its setting."""

import inspect
from typing import Any

from gin.config import ConfigurableReference

from plnerf_jax.config.functions import FrozenBindings, frozen_function, text_of
from plnerf_jax.config.registry import REFERENCES, Binding, Kind, configurable_of, registered, settings_of
from plnerf_jax.fields import Field
from plnerf_jax.rendering.bindings_scope import BindingsScope
from plnerf_jax.rendering.strategies import Strategy
from plnerf_jax.system import limits, typed
from plnerf_jax.system.errors import UserError, require, shortened, suggest
from plnerf_jax.system.names import mapped

_NO_BINDINGS = FrozenBindings()


def value_of(binding: Binding, section: type, own: BindingsScope = _NO_BINDINGS) -> Any:
    """The binding's value, as the type of that setting of `section`. Functions are frozen with the bindings `own`."""
    settings, value, name, where = settings_of(section), binding.value, binding.name, binding.where
    if binding.setting not in settings:
        known = [f"{binding.section}.{setting}" for setting in settings]
        raise UserError(f"In {where}: there is no setting {name}. {suggest(name, known)}")
    if (kind := REFERENCES.get(binding.setting)) == "loss":
        require(isinstance(value, list | tuple), f"In {where}: {name} takes a list. Write [{text_of(value)}].")
        return tuple(_part(binding, item, "loss", own) for item in value)
    if kind:
        return _part(binding, value, kind, own)
    if name == "Training.optimiser" and not isinstance(value, str):
        # A config.gin cannot hold one that is made, so @name() means the same as @name.
        return frozen_function(ConfigurableReference(value.scoped_selector, False) if _is_called(value) else value, own)
    if (wanted := settings[binding.setting]) is not dict:
        value = mapped(lambda x: x.scoped_configurable_fn() if _is_called(x) else frozen_function(x, own), value)
    limits.check_size(value, name, where, built_in=section.__module__.startswith("plnerf_jax."))
    try:
        return typed.convert(value, wanted)
    except TypeError:
        given = shortened(text_of(value), 200)
        raise UserError(f"In {where}: {name} cannot be {given}. Give {typed.describe(wanted)}.") from None


def _part(binding: Binding, value: Any, kind: Kind, own: BindingsScope) -> Any:
    """The field, strategy or function that `value` names, if it can be of this kind."""
    found = configurable_of(value)
    thing = found.wrapped if found else value
    kinds = [other for other in REFERENCES.values() if any(thing is known for known in registered(other).values())]
    if kind == "field":
        fits = inspect.isclass(thing) and issubclass(thing, Field)
    else:
        fits = callable(thing) or (kind == "strategy" and (thing is None or isinstance(thing, Strategy)))
    if not fits or (kinds and kind not in kinds):
        given, options = text_of(value), [f"@{name}" for name in registered(kind)]
        remedy = suggest(given, options) if options else "Give a function under @gin.configurable, as in [@mine]."
        raise UserError(f"In {binding.where}: {binding.name} cannot be {given}. {remedy}")
    if kind == "strategy" and _is_called(value) and not inspect.isclass(thing):
        return value.scoped_configurable_fn()
    return thing if kind in ("field", "strategy") else frozen_function(value, own)


def _is_called(value: Any) -> bool:
    return isinstance(value, ConfigurableReference) and value.evaluate
