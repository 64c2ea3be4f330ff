"""From gin files and bindings to a flat list, in the order in which they apply."""

import dataclasses
import importlib
import tokenize
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gin import config_parser

from plnerf_jax.errors import UserError, require, suggest
from plnerf_jax.files import read_text

_PACKAGE = Path(__file__).parents[1]
# Inside the package in a wheel, and beside it in a checkout.
PACKAGED = next(path for path in (_PACKAGE / "gin_configs", _PACKAGE.parent / "gin_configs") if path.is_dir())
ON_COMMAND_LINE = "the binding"  # How `Binding.where` starts for one that is not from a file.


@dataclasses.dataclass(frozen=True)
class Reference:
    name: str

    def __repr__(self) -> str:
        return f"@{self.name}"


class Binding(NamedTuple):
    scope: str  # The name of the only field that it applies to, or "".
    section: str
    setting: str
    value: Any
    where: str

    @property
    def name(self) -> str:
        return f"{self.section}.{self.setting}"


class _Macro(NamedTuple):
    name: str


class _Delegate(config_parser.ParserDelegate):
    def configurable_reference(self, scoped_configurable_name: str, evaluate: bool) -> Reference:
        return Reference(scoped_configurable_name.rpartition(".")[2])

    def macro(self, macro_name: str) -> _Macro:
        return _Macro(macro_name)


def parse(files: Sequence[str | Path], bindings: Sequence[str] = ()) -> list[Binding]:
    """Every binding, with includes followed, modules imported and macros replaced."""
    found = [binding for name in files for binding in _parse_file(find(name), ())]
    for text in bindings:
        found += _parse_text(text, f"{ON_COMMAND_LINE} {text!r}", ())
    macros = {binding.section: binding.value for binding in found if not binding.setting}
    return [b._replace(value=_expand(b.value, macros, b.where)) for b in found if b.setting]


def find(name: str | Path, beside: Path | None = None) -> Path:
    """A config by its path, its name beside the including file, or the name of a packaged one."""
    places = [folder / Path(name).expanduser() for folder in (beside, Path(), PACKAGED, PACKAGED.parent) if folder]
    for path in places:
        if path.is_file():
            return path
    known = {path.name for place in (*places, PACKAGED / "any") for path in place.parent.glob("*.gin")}
    raise UserError(f"There is no config file {name}. {suggest(Path(name).name, known)}")


def _parse_file(path: Path, parents: tuple[Path, ...]) -> Iterator[Binding]:
    require(path.resolve() not in parents, f"{path} includes itself. Rename it, or remove that include.")
    return _parse_text(read_text(path), str(path), (*parents, path.resolve()))


def _parse_text(text: str, source: str, parents: tuple[Path, ...]) -> Iterator[Binding]:
    try:
        statements = list(config_parser.ConfigParser(text + "\n", _Delegate()))
    except (SyntaxError, tokenize.TokenError, ValueError, TypeError) as error:
        line = f", line {error.lineno}" if parents and isinstance(error, SyntaxError) else ""
        raise UserError(
            f"Cannot parse {source}{line}: {str(error.args[0]).splitlines()[0].rstrip('.')}. Write Section.setting = "
            "value, with quotes around text and @ before a name, as in Renderer.quadrature = @linear."
        ) from error
    for statement in statements:
        where = f"{source}, line {statement.location.line_num}" if parents else source
        if isinstance(statement, config_parser.IncludeStatement):
            yield from _parse_file(find(statement.filename, parents[-1].parent if parents else None), parents)
        elif isinstance(statement, config_parser.ImportStatement):
            try:
                importlib.import_module(statement.module)
            except ImportError as error:
                raise UserError(
                    f"In {where}: cannot import {statement.module} ({error}). Put it on PYTHONPATH."
                ) from error
        elif isinstance(statement, config_parser.BindingStatement):
            section = statement.selector.rpartition(".")[2]
            yield Binding(statement.scope, section, statement.arg_name, statement.value, where)


def _expand(value: Any, macros: dict[str, Any], where: str) -> Any:
    if isinstance(value, _Macro):
        require(
            value.name in macros,
            f"In {where}: %{value.name} is not defined. Add a line {value.name} = VALUE.",
        )
        return _expand(macros[value.name], {k: v for k, v in macros.items() if k != value.name}, where)
    if isinstance(value, list | tuple):
        return type(value)(_expand(item, macros, where) for item in value)
    if isinstance(value, dict):
        return {_expand(key, macros, where): _expand(item, macros, where) for key, item in value.items()}
    return value
