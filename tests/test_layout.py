"""The rules of docs/tour.md, "The layout", and the length of the path that it follows."""

import ast
import functools
import graphlib
import sys
import traceback

import jax
import pytest

from plnerf_jax import config
from plnerf_jax.kernels.budgets import Budget
from plnerf_jax.rendering import Model
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.training import Pixels, dispatch, trainer
from tests.helpers import ROOT

PACKAGE = ROOT / "plnerf_jax"
LAYERS = ["system", "volume", "kernels", "geometry", "scenes", "checks", "posing", "fields", "rendering", "evaluation"]
LAYERS += ["meshing", "web", "training", "config", "runs", "converting", "comparing", "sweeps", "diagnostics", "viewer"]
FORBIDDEN = {
    "volume": {"system"},
    "kernels": {"volume"},
    "fields": {"volume", "scenes", "checks", "posing"},
    "rendering": {"scenes", "checks", "posing"},
}
FIELD_CLASSES = {"PointField", "ConeField", "VoxelField", "NeRF", "MipNeRF", "DIVeR"}


@functools.cache
def nodes_in(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def nodes(folder):
    for path in sorted(folder.rglob("*.py")):
        relative = path.relative_to(PACKAGE)
        for node in nodes_in(path):
            yield relative, node


def imports(layer):
    for path, node in nodes(PACKAGE / layer):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((path, (prefix + alias.name).split(".")) for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1]} - FORBIDDEN.get(layer, set())
    found = list(imports(layer))
    assert found and [(p, name) for p, name in found if name[0] == "plnerf_jax" and {*name[1:2]} - allowed] == []
    assert layer == "config" or [path for path, name in found if name[0] == "gin"] == []


def test_no_modules_import_each_other_in_a_circle_and_only_the_root_imports_compat():
    """Imports inside functions and for type checking count too."""
    paths = {path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")}
    modules = {tuple(part for part in path.with_suffix("").parts if part != "__init__"): path for path in paths}
    graph = {path: set() for path in paths}
    for path, (package, *name) in imports(""):
        if package == "plnerf_jax":
            graph[path].add(modules.get(tuple(name)) or modules[tuple(name[:-1])])
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)
    users = {path for path, used in graph.items() if any(other.parts[0] == "compat" for other in used)}
    assert [str(path) for path in users if path.parts[0] != "compat"] == ["__init__.py"]


def test_the_top_level_has_only_commands_and_the_listed_folders():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS, "compat"}
    assert [path.name for path in PACKAGE.glob("[a-z]*.py") if "cli.run(main" not in path.read_text()] == []


def test_the_package_imports_only_present_names():
    """`compat` would supply an old one, and hide the slip."""
    for path, node in nodes(PACKAGE):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("plnerf_jax"):
            source = ROOT.joinpath(*node.module.split("."))
            text = (source / "__init__.py" if source.is_dir() else source.with_suffix(".py")).read_text()
            for name in (alias.name for alias in node.names):
                assert name in text or (source / name).is_dir() or (source / f"{name}.py").exists(), (path, name)


@pytest.mark.parametrize("layer", ["geometry", "fields", "rendering"])
def test_it_reads_no_file(layer):
    readers = {"pathlib", "os", "io", "json", "PIL", "files"}
    assert [path for path, name in imports(layer) if readers & {*name}] == []


def test_nothing_outside_fields_asks_what_class_a_field_is():
    asking = [
        (path, node.lineno)
        for path, node in nodes(PACKAGE)
        if path.parts[0] != "fields"
        and isinstance(node, ast.Compare | ast.MatchClass | ast.Call)
        and (not isinstance(node, ast.Call) or ast.unparse(node.func) in ("isinstance", "issubclass"))
        and FIELD_CLASSES & {getattr(part, "id", getattr(part, "attr", None)) for part in ast.walk(node)}
    ]
    assert asking == []


def test_only_one_file_asks_which_platform_this_is():
    questions = {"default_backend", "on_cpu", "accelerator"}
    asking = {str(path) for path, node in nodes(PACKAGE) if getattr(node, "attr", getattr(node, "id", 0)) in questions}
    assert {path for path in asking if not path.startswith("compat/")} == {"system/tuning.py"}


def calls_in_a_step(scene_dir, budget, monkeypatch):
    """Our functions that tracing the paper's step calls, as (file, name), and those on the way down to `weights`."""
    calls, down = set(), []

    def note(frame, event, _):
        if event == "call" and (path := frame.f_code.co_filename).startswith(str(PACKAGE)):
            calls.add((path.removeprefix(f"{PACKAGE}/"), frame.f_code.co_name))
            if frame.f_code.co_name == "weights" and not down:
                stack = [one.f_code for one, _ in traceback.walk_stack(frame)]
                down.extend(code.co_name for code in stack[::-1] if code.co_filename.startswith(str(PACKAGE)))

    def watched(loop, *arguments):
        before = sys.getprofile()
        sys.setprofile(note)
        try:
            return loop(*arguments)
        finally:
            sys.setprofile(before)

    settings = config.load("blender_linear.gin", [f"Data.dir = {str(scene_dir)!r}", "NeRF.depth = 1"])
    scene, pmap = load_scene(settings.data), jax.pmap
    model, pixels = Model(settings.field, settings.renderer, scene.space), Pixels(scene.views("train"))
    monkeypatch.setattr(jax, "pmap", lambda loop, **options: pmap(functools.partial(watched, loop), **options))
    monkeypatch.setattr(trainer, "compiled_loop", dispatch.compiled_loop.__wrapped__)
    trainer.lowered_steps(model, settings.training, pixels, budget)
    return calls, down[down.index("loop") + 1 : -1]


@pytest.mark.parametrize(("card", "wrappers"), [("H100", set()), ("", {"training/fast/blocks.py"})])
def test_the_papers_step_is_short(card, wrappers, scene_dir, monkeypatch):
    monkeypatch.setenv("PLNERF_CARD", card)
    calls, between = calls_in_a_step(scene_dir, Budget() if card else None, monkeypatch)
    files = {path for path, _ in calls}
    assert len(files) <= 24 + len(wrappers), sorted(files)
    assert len(between) <= 8 + len(wrappers), between
    assert {path for path in files if path.startswith(("training/fast/", "training/capture/"))} == wrappers
    # A method that also takes a released keyword is looked up through `compat`, which is in no traceback.
    assert {call for call in calls if call[0].startswith("compat/")} <= {("compat/members.py", "__get__")}
