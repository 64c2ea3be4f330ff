"""Runs that cost no training, for the tests of folders and files."""

import re
import shutil

from plnerf_jax import converting
from tests.converting import checkpoints
from tests.helpers import ROOT

FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1"


def copy_scene(target):
    return shutil.copytree(FORMAT_1 / "scene", target)


def point_at(folder, scene):
    path = folder / "config.gin"
    path.write_text(re.sub(r"(?m)^Data\.dir = .*", lambda _: f"Data.dir = {str(scene)!r}", path.read_text()))
    return folder


def released_run(folder, scene):
    """The first release's NeRF, at step 10 of 20."""
    return point_at(shutil.copytree(FORMAT_1 / "nerf", folder), scene)


def new_run(folder, scene):
    """A run as today's code writes it."""
    return converting.convert(checkpoints.write_run(folder.with_name(f"{folder.name}_theirs")), scene, folder).folder


def files(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file() and p.name != ".lock"}
