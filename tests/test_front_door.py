import os
import shutil
import subprocess
import sys
from unittest import mock

import nbformat
import pytest

from plnerf_jax import __main__ as front
from plnerf_jax import fetch
from plnerf_jax.system.errors import UserError
from tests.helpers import ROOT, command


def test_every_command_and_preset_is_listed_on_a_line(capsys):
    assert front.main([]) == 0
    listed = dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines() if line.startswith("  "))
    commands = {path.stem for path in (ROOT / "plnerf_jax").glob("[a-z]*.py")}
    presets = {str(path.relative_to(ROOT / "gin_configs")) for path in (ROOT / "gin_configs").rglob("*.gin")}
    assert listed.keys() == commands | {name for name in presets if not name.startswith("earlier")}
    assert all(text.endswith(".") for text in listed.values())
    assert front.main(["trian"]) == 2 and "Did you mean train?" in capsys.readouterr().err


def test_the_list_ends_quietly_if_its_reader_has_gone():
    reader, writer = os.pipe()
    os.close(reader)
    ended = subprocess.run([sys.executable, "-m", "plnerf_jax"], stdout=writer, stderr=subprocess.PIPE, cwd=ROOT)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (0, b"")


@pytest.mark.slow
def test_a_command_is_passed_its_flags():
    assert "no data set or scene lego" in command("plnerf_jax", "fetch", "lego", status=2)


def test_fetching_keeps_the_scenes_that_arrived_and_goes_on_from_them(scene_dir, tmp_path, capsys):
    shutil.make_archive(tmp_path / "mirror" / "blender" / "chair", "zip", scene_dir)
    flags = [f"--url={(tmp_path / 'mirror').as_uri()}", f"--out_dir={tmp_path / 'data'}"]
    with pytest.raises(UserError, match="drums.zip.*--url"):
        fetch.main(["blender", *flags])
    assert [path.name for path in (tmp_path / "data" / "blender").iterdir()] == ["chair"]
    assert (tmp_path / "data" / "blender" / "chair" / "transforms_train.json").exists()
    fetch.main(["blender/chair", *flags])
    assert "is there already" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("typed", "uploaded", "installed"),
    [
        ("https://example.org/me/code", {}, "git+https://example.org/me/code"),
        ("", {"a.zip": b""}, "a.zip"),
        ("", {}, None),
    ],
)
def test_the_notebook_asks_colab_for_the_project(typed, uploaded, installed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.zip").touch()
    monkeypatch.setitem(sys.modules, "google.colab", mock.Mock(**{"files.upload.return_value": uploaded}))
    monkeypatch.setattr("importlib.metadata.distributions", lambda name: [])
    monkeypatch.setattr(subprocess, "run", pip := mock.Mock(**{"return_value.returncode": 0}))
    code = "\n".join(cell.source for cell in nbformat.read(ROOT / "experiments" / "plnerf.ipynb", 4).cells[1:3])
    if installed:
        exec(code, {"input": lambda _: typed})
        assert pip.call_args.args[0][-1] in (installed, str(tmp_path / installed))
    else:
        with pytest.raises(SystemExit, match="Set SOURCE"):
            exec(code, {"input": lambda _: typed})
