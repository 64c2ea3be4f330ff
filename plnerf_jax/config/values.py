"""Checking a binding against the type of its setting."""

import inspect
from typing import Any

from gin.config import ConfigurableReference

from plnerf_jax.config import functions
from plnerf_jax.config.registry import REFERENCES, Kind, configurable_of, registered, settings_of
from plnerf_jax.config.state import Binding
from plnerf_jax.fields import Field
from plnerf_jax.rendering.bindings_scope import BindingsScope
from plnerf_jax.rendering.strategies import Strategy
from plnerf_jax.system import limits, typed
from plnerf_jax.system.errors import UserError, require, shortened, suggest
from plnerf_jax.system.names import mapped


def checked(binding: Binding, sections: dict[str, type], bindings_scope: BindingsScope | None = None) -> Any:
    """The binding's value, as its setting's type. Functions are frozen with `bindings_scope`."""
    known = [f"{name}.{setting}" for name, section in sections.items() for setting in settings_of(section)]
    if binding.name not in known:  # Not `require`, since finding a suggestion takes longer than all the rest.
        raise UserError(f"In {binding.where}: there is no setting {binding.name}. {suggest(binding.name, known)}")
    bindings_scope = bindings_scope or functions.FrozenBindings()
    if kind := REFERENCES.get(binding.setting):
        if kind != "loss":
            return _referred(binding, binding.value, kind, bindings_scope)
        require(
            isinstance(binding.value, list | tuple),
            f"In {binding.where}: {binding.name} takes a list. Write [{functions.text_of(binding.value)}].",
        )
        return tuple(_referred(binding, value, kind, bindings_scope) for value in binding.value)

    if binding.name == "Training.optimiser" and not isinstance(binding.value, str):
        return _optimiser(binding, bindings_scope)

    def evaluated(item: Any) -> Any:
        return item.scoped_configurable_fn() if _is_called(item) else functions.frozen_function(item, bindings_scope)

    wanted = settings_of(sections[binding.section])[binding.setting]
    value = binding.value if wanted is dict else mapped(evaluated, binding.value)
    built_in = sections[binding.section].__module__.startswith("plnerf_jax.")
    limits.check_size(value, binding.name, binding.where, built_in)
    try:
        return typed.convert(value, wanted)
    except TypeError:
        given = shortened(functions.text_of(value), 200)
        raise UserError(
            f"In {binding.where}: {binding.name} cannot be {given}. Give {typed.describe(wanted)}."
        ) from None


def _optimiser(binding: Binding, bindings_scope: BindingsScope) -> Any:
    """The function that makes it. A config.gin cannot hold one that is made, so @name() means the same as @name."""
    value = binding.value
    if isinstance(value, ConfigurableReference):
        value = ConfigurableReference(value.scoped_selector, False)
    require(
        callable(value) or isinstance(value, ConfigurableReference),
        f"In {binding.where}: {binding.name} cannot be {type(value).__name__}. Give 'adam', 'radam', or a function "
        "that returns an optax optimiser, such as @optax.lion.",
    )
    return functions.frozen_function(value, bindings_scope)


def _referred(binding: Binding, value: Any, kind: Kind, bindings_scope: BindingsScope) -> Any:
    found = configurable_of(value)
    thing = found.wrapped if found else value
    kinds = [other for other in REFERENCES.values() if any(thing is known for known in registered(other).values())]
    if kind == "field":
        fits = inspect.isclass(thing) and issubclass(thing, Field)
    else:
        fits = callable(thing) or (kind == "strategy" and (thing is None or isinstance(thing, Strategy)))
    if not fits or (kinds and kind not in kinds):
        given, options = functions.text_of(value), [f"@{name}" for name in registered(kind)]
        remedy = suggest(given, options) if options else "Give a function under @gin.configurable, as in [@mine]."
        raise UserError(f"In {binding.where}: {binding.name} cannot be {given}. {remedy}")
    if kind == "strategy" and _is_called(value) and not inspect.isclass(thing):
        return value.scoped_configurable_fn()
    return thing if kind in ("field", "strategy") else functions.frozen_function(value, bindings_scope)


def _is_called(value: Any) -> bool:
    return isinstance(value, ConfigurableReference) and value.evaluate
