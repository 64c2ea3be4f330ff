"""Writes docs/settings.md and docs/api.md from the source's comments and docstrings. Run it by `make docs`."""

import ast
import dataclasses
import functools
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from plnerf_jax.config.functions import text_of
from plnerf_jax.config.registry import SECTIONS, registered, settings_of
from plnerf_jax.rendering.model import is_built_in
from plnerf_jax.sweeps.design import Sweep

DOCS = Path(__file__).parents[1]
NOTICE = "<!-- `make docs` writes this page from the source. Edit the source, not this page. -->"
FOR_STORED_RUNS = ("Grid", "HashGrid", "split")
# Each public module, and its names if they are not those of its `__all__`.
MODULES: dict[str, list[str] | None] = {
    **dict.fromkeys(["", ".config", ".runs", ".geometry", ".fields", ".rendering", ".training"]),
    ".fields.hooks": ["FieldHooks"],
    ".rendering.images": ["Picture", "Layers"],
    ".rendering.strategies.hooks": ["StrategyHooks"],
    ".training.drawing": ["Batch"],
    ".scenes.loading": ["load_scene"],
    ".scenes.scene": ["Scene", "View"],
    ".scenes.builtin.labels": ["write_labels"],
    **dict.fromkeys([".sweeps", ".comparing", ".posing", ".converting", ".viewer", ".diagnostics"]),
    ".system.errors": ["UserError"],
}


def pages() -> dict[str, str]:
    return {name: "\n".join(lines()).rstrip() + "\n" for name, lines in (("settings.md", _settings), ("api.md", _api))}


def _settings() -> Iterator[str]:
    yield from ("# Settings", "", NOTICE, "")
    yield "These are all the gin settings, with their defaults. A preset changes some of them, and a run's `config.gin`"
    yield "lists the values that it used. [Configuration](configuration.md) shows how to set them.\n"
    parts = {name: part for kind in ("field", "strategy") for name, part in registered(kind).items()}
    ours = {name: part for name, part in parts.items() if is_built_in(part) and name not in FOR_STORED_RUNS}
    for name, section in (SECTIONS | ours | {"Sweep": Sweep}).items():
        yield from (f"## {name}", "", f"{_doc(section)} ({_source(section)})", "")
        fields = [field for field in dataclasses.fields(section) if field.name in settings_of(section)]
        if fields:
            yield from ("| Setting | Default | Meaning |", "| --- | --- | --- |")
        for field in fields:
            default = field.default_factory() if callable(field.default_factory) else field.default
            shown = "nerfbaselines' copy" if field.name == "download_url" else f"`{text_of(default)}`"
            meaning = _comment(section, field.name)
            assert meaning, f"{name}.{field.name} needs a comment."
            yield f"| `{name}.{field.name}` | {shown} | {meaning} |"
        yield from [""] * bool(fields)


def _api() -> Iterator[str]:
    yield from ("# Python reference", "", NOTICE, "")
    yield "These are the public functions and classes. The [tour](tour.md) shows how they fit together.\n"
    for suffix, names in MODULES.items():
        module = importlib.import_module(f"plnerf_jax{suffix}")
        yield from (f"## {module.__name__}", "", _doc(module), "")
        listed = (node for node in _tree(module).body if ast.unparse(node).startswith("__all__ ="))
        for name in names or ast.literal_eval(next(listed).value):
            thing = getattr(module, name)
            yield from (f"### {name}", "")
            if inspect.isclass(thing):
                yield from _class(thing)
            elif inspect.isfunction(thing):
                node = _definition(thing)
                yield from ("```python", _signature(node), "```", "", f"{_doc(thing)} ({_source(thing)})", "")
            elif isinstance(thing, str):
                yield from ("The name of the devices' axis, for a `pmap` of `train_step`.", "")
            else:
                yield from ("The type of a [quadrature rule](extending.md#a-rule), such as `linear`.", "")


def _class(cls: type) -> Iterator[str]:
    yield from (f"{_doc(cls)} ({_source(cls)})", "")
    configured = cls in (*SECTIONS.values(), *registered("field").values())
    if configured:
        yield from (f"Its arguments are [settings](settings.md#{cls.__name__.lower()}).", "")
        if cls not in SECTIONS.values():  # Its methods are those of `Field`.
            return
    rows = []
    for node in _definition(cls).body:
        if isinstance(node, ast.AnnAssign) and not configured:
            name = ast.unparse(node.target)
            kind = ast.unparse(node.annotation).replace("|", "or")
            rows.append(f"| `{name}` | {_comment(cls, name) or f'`{kind}`'} |")
        elif isinstance(node, ast.FunctionDef) and (node.name[0] != "_" or node.name == "__init__"):
            is_property = "property" in map(ast.unparse, node.decorator_list)
            call = node.name if is_property else _signature(node).replace("__init__", cls.__name__).replace("|", "or")
            assert ast.get_docstring(node), f"{cls.__name__}.{node.name} needs a docstring."
            rows.append(f"| `{call}` | {' '.join(ast.get_docstring(node).split())} |")
    if rows:
        yield from ("| Member | Meaning |", "| --- | --- |", *rows, "")


def _signature(node: Any) -> str:
    """Without annotations, which the linked source has."""
    arguments = ast.parse(f"def f({ast.unparse(node.args)}): ...").body[0].args
    for argument in (part for part in ast.walk(arguments) if isinstance(part, ast.arg)):
        argument.annotation = None
    return f"{node.name}({re.sub(r'^(self|cls)(, |$)', '', ast.unparse(arguments))})"


def _doc(thing: Any) -> str:
    text = ast.get_docstring(_tree(thing) if inspect.ismodule(thing) else _definition(thing))
    assert text, f"{thing.__name__} needs a docstring."
    return text.partition("\n\n>>>")[0]


def _source(thing: Any) -> str:
    return f"[source](../{thing.__module__.replace('.', '/')}.py)"


def _comment(cls: type, name: str) -> str:
    """The comment beside a field or else just above it, in the nearest class that has one."""
    for owner in (parent for parent in cls.__mro__ if parent.__module__.startswith("plnerf_jax.")):
        lines = inspect.getsource(inspect.getmodule(owner)).splitlines()
        for node in _definition(owner).body:
            if isinstance(node, ast.AnnAssign) and ast.unparse(node.target) == name:
                above = re.search(r"(^ *#.*\n)*\Z", "".join(f"{x}\n" for x in lines[: node.lineno - 1]), re.MULTILINE)
                text = lines[node.end_lineno - 1].partition("  # ")[2] or textwrap.dedent(above[0]).replace("# ", "")
                if text:
                    return " ".join(text.split())
    return ""


def _definition(thing: Any) -> Any:
    return next(node for node in _tree(inspect.getmodule(thing)).body if getattr(node, "name", "") == thing.__name__)


@functools.cache
def _tree(module: Any) -> ast.Module:
    return ast.parse(inspect.getsource(module))


if __name__ == "__main__":
    for page, content in pages().items():
        (DOCS / page).write_text(content, encoding="utf-8")
