"""Handing statements to gin, with a remedy for each that it cannot take, and reading its values back."""

import logging
import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

import gin
from gin.config import Configurable, ConfigurableReference

from plnerf_jax.config import limits, state
from plnerf_jax.config.parsing import Reference
from plnerf_jax.config.registry import REFERENCES, SECTIONS, registered
from plnerf_jax.config.state import Binding
from plnerf_jax.system.errors import UserError, require, suggest

_log = logging.getLogger(__name__)


def bind_all(statements: Sequence[Binding]) -> None:
    for statement in statements:
        if not statement.section:
            state.note_import(statement.value)
        elif not statement.setting:
            name = "/".join(filter(None, statement[:2]))
            state.bind(Binding(name, "gin.macro", "value", _for_gin(statement), statement.where))
        else:
            _bind(statement)


def without_macros(value: Any, where: str, within: tuple[str, ...] = ()) -> Any:
    """`value` with gin's macros and constants replaced. References stay, where gin would call or wrap them."""
    return Macros().replaced(value, where, within)


class Macros:
    """Writes out the macros of one configuration's values, up to its limits."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, int], tuple[Any, int]] = {}  # By a macro's name and depth, its value and length.
        self._length = 0  # About the characters of all values so far.

    def replaced(self, value: Any, where: str, within: tuple[str, ...] = (), depth: int = 0) -> Any:
        """What `without_macros` gives. `within` has the macros that `value` is part of."""
        limits.check_nesting(depth, f"In {where}")
        self._count(1 + (len(value) if isinstance(value, str | bytes) else 0), where)
        if type(value) in (list, tuple):
            return type(value)(self.replaced(item, where, within, depth + 1) for item in value)
        if type(value) is dict:
            items = [self.replaced(item, where, within, depth) for item in value.items()]
            try:
                return dict(items)
            except TypeError:
                raise UserError(f"In {where}: a dictionary has a list for a key. Give a tuple.") from None
        item = value
        if isinstance(item, Reference) and item.form == "%{}":
            item = gin.config.parse_value(repr(item))
        if isinstance(item, ConfigurableReference) and item.configurable.selector == "gin.constant":
            item = item.scoped_configurable_fn()
        require(item is not gin.REQUIRED, f"In {where}: %gin.REQUIRED was never replaced. Bind a value after it.")
        if not isinstance(item, ConfigurableReference) or item.configurable.selector != "gin.macro":
            return item
        name = "/".join(item.scopes)
        if known := self._known.get((name, depth)):
            self._count(known[1], where)
            return known[0]
        bound, before = gin.get_bindings(f"{name}/gin.macro", resolve_references=False), self._length
        require(bound and name not in within, f"In {where}: %{name} is not defined. Add a line {name} = VALUE.")
        found = self.replaced(bound["value"], where, (*within, name), depth + 1)
        self._known[name, depth] = found, self._length - before
        return found

    def _count(self, characters: int, where: str) -> None:
        self._length += characters + 2  # With a comma and a space.
        if self._length > limits.MOST_CHARACTERS:
            raise UserError(
                f"In {where}: with their macros written out, the values have over {limits.MOST_CHARACTERS:,} "
                "characters. Look for macros that repeat one another."
            )


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """`function` applied to each item of nested lists, tuples and dictionaries."""
    if type(value) in (list, tuple):
        return type(value)(mapped(function, item) for item in value)
    if type(value) is dict:
        return {mapped(function, key): mapped(function, item) for key, item in value.items()}
    return function(value)


def imported(name: str) -> Any:
    """The very function or class that a dotted name spells, or None."""
    try:
        found = pkgutil.resolve_name(name) if "." in name else None
    except (ImportError, AttributeError, ValueError):
        return None
    return found if callable(found) else None


def _configurable(selector: str) -> Configurable | None:
    module, _, name = selector.rpartition(".")
    if (found := state.named(selector)) or (thing := imported(selector)) is None:
        return found
    return state.adopt(thing, name, module)


def _bind(statement: Binding) -> None:
    name, where = statement.name, statement.where
    require(
        statement.section != "Sweep",
        f"In {where}: {name} describes a sweep, not one run. Give it to python -m plnerf_jax.sweep.",
    )
    found, value = _configurable(statement.section), _for_gin(statement)
    selector = found.selector if found and "." in statement.section else statement.section
    try:
        state.bind(statement._replace(section=selector, value=value))
    except ValueError:
        owners = (
            SECTIONS | registered("field") | registered("strategy") | ({found.name: found.wrapped} if found else {})
        )
        known = [f"{owner}.{argument}" for owner, thing in owners.items() for argument in state.arguments(thing)]
        elsewhere = [option for option in known if option.endswith(f".{statement.setting}")]
        own = "" if found else " If it is your own, put it under @gin.configurable and import its module."
        raise UserError(f"In {where}: there is no setting {name}. {suggest(name, elsewhere or known)}{own}") from None


def _for_gin(statement: Binding) -> Any:
    kind = REFERENCES.get(statement.setting)

    def look_up(item: Any) -> Any:
        if not isinstance(item, Reference):
            return item
        if item.form == "%{}":
            return gin.config.parse_value(repr(item))
        scope, slash, selector = item.name.rpartition("/")
        if kind and selector in registered(kind):
            _warn_if_shadowing(selector, statement.where)
            if item == Reference(selector):
                return registered(kind)[selector]
        # Left unregistered where that will do, since each new name can make another ambiguous.
        if item == Reference(selector) and not state.named(selector) and (thing := imported(selector)):
            return thing
        if found := _configurable(selector):
            return gin.config.parse_value(item.form.format(scope + slash + found.selector))
        options = [f"@{name}" for name in (kind and registered(kind)) or state.names()]
        raise UserError(
            f"In {statement.where}: {statement.name.rstrip('.')} cannot be {item!r}. {suggest(repr(item), options)} "
            "If it is your own, put it under @gin.configurable in a module, and import that in the gin file."
        )

    return mapped(look_up, statement.value)


def _warn_if_shadowing(name: str, where: str) -> None:
    for selector in state.shadowed_by(name):
        if selector.rpartition(".")[0] in state.imports() and not selector.startswith(("jax.", "plnerf_jax.")):
            _log.warning("In %s: @%s is the built-in one. For your own, write @%s.", where, name, selector)
