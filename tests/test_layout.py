"""The rules of docs/extending.md, "The code"."""

import ast

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "plnerf_jax"
LAYERS = ["volume", "kernels", "geometry", "scenes", "fields", "rendering", "evaluation", "training", "config"]
LAYERS += ["runs", "converting", "sweeps", "diagnostics", "viewer"]
HELPERS = {"locks", "errors", "files", "devices", "compat", "torch_files"}
FORBIDDEN = {
    "volume": HELPERS,
    "kernels": {"volume"},
    "geometry": {"files"},
    "fields": {"volume", "scenes", "files"},
    "rendering": {"scenes", "files"},
}
FIELD_CLASSES = {"PointField", "ConeField", "SplitField", "VoxelField", "NeRF", "MipNeRF", "DIVeR", "Grid"}


def nodes(folder):
    for path in sorted(folder.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(PACKAGE), node


def imports(layer):
    for path, node in nodes(PACKAGE / layer):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((path, (prefix + alias.name).split(".")) for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    allowed = ({*LAYERS[: LAYERS.index(layer) + 1]} | HELPERS) - FORBIDDEN.get(layer, set())
    found = list(imports(layer))
    assert found and [(p, name) for p, name in found if name[0] == "plnerf_jax" and {*name[1:2]} - allowed] == []
    assert layer == "config" or [path for path, name in found if name[0] == "gin"] == []


def test_geometry_reads_no_file():
    assert [path for path, name in imports("geometry") if name[0] in ("pathlib", "os", "io", "json", "PIL")] == []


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
