"""Parse: from gin files and bindings to a flat list of statements, each of which knows where it was written."""

import dataclasses
import importlib
import re
import shlex
import tokenize
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from gin import config_parser

from plnerf_jax.config.registry import Binding, isolated
from plnerf_jax.posing.pipeline import scene_of_run
from plnerf_jax.system import sources
from plnerf_jax.system.errors import UserError, require, shortened, suggest
from plnerf_jax.system.files import local_path, read_text
from plnerf_jax.system.limits import Tally, check_includes

PACKAGED = sources.PRESETS
ON_COMMAND_LINE = "the binding"  # How `Binding.where` starts for one that is not from a file.
_COMMENTS_AND_SPACE = re.compile(r"#.*|\s")
_PRESETS = {_COMMENTS_AND_SPACE.sub("", read_text(path)) for path in PACKAGED.rglob("*.gin")}


@dataclasses.dataclass(frozen=True)
class Reference:
    """An @name or %name that is not looked up yet, since a sweep may import its module in a later file."""

    name: str
    form: str = "@{}"

    def __repr__(self) -> str:
        return self.form.format(self.name)


class _Delegate(config_parser.ParserDelegate):
    def __init__(self) -> None:
        self.aliases: dict[str, str] = {}  # From `import a as b` and `from a import b`.

    def in_full(self, selector: str) -> str:
        first, dot, rest = selector.partition(".")
        return self.aliases.get(first, first) + dot + rest if dot else selector

    def configurable_reference(self, scoped_configurable_name: str, evaluate: bool) -> Reference:
        scope, slash, selector = scoped_configurable_name.rpartition("/")
        return Reference(scope + slash + self.in_full(selector), "@{}()" if evaluate else "@{}")

    def macro(self, macro_name: str) -> Reference:
        return Reference(macro_name, "%{}")


def parse(files: Sequence[str | Path], bindings: Sequence[str] = ()) -> list[Binding]:
    """Every statement in the order in which it applies, with includes followed and modules imported."""
    tally = Tally()
    with isolated():  # A locked gin would refuse what a module registers.
        found = [binding for name in files for binding in _parse_file(find(name), (), tally)]
        for text in bindings:
            found += _parse_text(text, f"{ON_COMMAND_LINE} {shortened(text, 200)!r}", (), tally)
        return found


def find(name: str | Path, beside: Path | None = None) -> Path:
    """A config by its path, its name beside the including file, or the name of a packaged one, even in `earlier/`."""
    here = PACKAGED if beside and beside.is_relative_to(PACKAGED) else Path()  # A preset includes only presets.
    places = [f / local_path(name, "The config file") for f in (beside, here, PACKAGED, PACKAGED.parent) if f]
    places += [PACKAGED / "earlier" / place.name for place in places if place.parent.resolve() == PACKAGED]
    for path in places:
        if path.is_file():
            return path
    known = {str(path.relative_to(PACKAGED)) for path in PACKAGED.rglob("*.gin")}
    known |= {path.name for place in places for path in place.parent.glob("*.gin")}
    raise UserError(f"There is no config file {name}. {suggest(Path(name).name, known)}")


def is_preset(text: str) -> bool:
    """Whether a file with this text is a packaged one or a copy of one. Comments and spacing do not count."""
    return _COMMENTS_AND_SPACE.sub("", text) in _PRESETS


def _parse_file(path: Path, parents: tuple[Path, ...], tally: Tally) -> Iterator[Binding]:
    check_includes(path, parents)
    text = read_text(path)
    if (path.parent / "run.json").exists():
        _refuse_own_code(path, text)
    for b in _parse_text(text, str(path), (*parents, path.resolve()), tally):
        yield b._replace(value=scene_of_run(path, b.value)) if b.name == "Data.dir" else b


def _refuse_own_code(path: Path, text: str) -> None:
    """A run that someone sent could name its own files as a package, through the folders that lead down to it."""
    run = path.parent.resolve()
    for name in {
        parent for dotted in re.findall(r"[^\W\d]\w*(?:\.\w+)+", text) for parent in sources.with_parents(dotted)
    }:
        if (file := sources.located(name)) and file.is_relative_to(run):
            depth = name.count(".") + (file.name == "__init__.py")
            require(
                file.parents[depth].is_relative_to(run),
                f"{path} names {name}, which is the run's own code. {_asking(run)}",
            )


def _asking(run: Path) -> str:
    return (
        f"The run has a copy of its code, which is never run unasked. Read it, and if you trust it, start the command "
        f"with PYTHONPATH={shlex.quote(str(run / 'code'))}."
    )


def _parse_text(text: str, source: str, parents: tuple[Path, ...], tally: Tally) -> Iterator[Binding]:
    tally.add(text, source, bool(parents))
    delegate, preset = _Delegate(), bool(parents) and is_preset(text)
    for statement in _statements(text, delegate, source, bool(parents)):
        where = f"{source}, line {statement.location.line_num}" if parents else source
        if isinstance(statement, config_parser.IncludeStatement):
            yield from _parse_file(find(statement.filename, parents[-1].parent if parents else None), parents, tally)
        elif isinstance(statement, config_parser.ImportStatement) and not statement.module.startswith("__gin__."):
            try:
                importlib.import_module(statement.module)
            except ImportError as error:
                kept = parents and (parents[-1].parent / "code" / statement.module.partition(".")[0])
                has_copy = kept and (kept.is_dir() or kept.with_suffix(".py").is_file())
                remedy = "Put it in the working directory, or its folder on PYTHONPATH."
                remedy = _asking(parents[-1].parent) if has_copy and not sources.located(statement.module) else remedy
                raise UserError(f"In {where}: cannot import {statement.module} ({error}). {remedy}") from error
            if statement.is_from or statement.alias:
                delegate.aliases[statement.bound_name()] = statement.module
            yield Binding("", "", "", statement.module, where)
        elif isinstance(statement, config_parser.BindingStatement):
            section = delegate.in_full(statement.selector)
            yield Binding(statement.scope, section, statement.arg_name, statement.value, where, preset, preset)


def _statements(text: str, delegate: _Delegate, source: str, is_file: bool) -> Iterator[Any]:
    try:
        yield from config_parser.ConfigParser(text + "\n", delegate)
    except (SyntaxError, tokenize.TokenError, ValueError, TypeError) as error:
        line = f", line {error.lineno}" if is_file and isinstance(error, SyntaxError) else ""
        raise UserError(
            f"Cannot parse {source}{line}: {str(error.args[0]).splitlines()[0].rstrip('.')}. Write Section.setting = "
            "value, with quotes around text and @ before a name, as in Renderer.quadrature = @linear."
        ) from error
