"""Programs written against released versions. Never edit what is in `fixtures/api`: add a forward to `compat`.

`COMMIT.txt` has a line for each module of that release, with its names and their arguments.
"""

import functools
import importlib
import inspect

from tests.helpers import ROOT, command

RELEASED = ROOT / "tests" / "fixtures" / "api"


def test_every_released_name_imports_and_takes_its_arguments():
    broken = []
    for module, *entries in map(str.split, (RELEASED / "b256f04.txt").read_text().splitlines()):
        for name, _, arguments in (entry.rstrip(")").partition("(") for entry in entries):
            thing = functools.reduce(getattr, name.split("."), importlib.import_module(module))
            if arguments:
                # Flax puts a module's `parent` and `name` last, as keywords.
                old = [a for a in arguments.split(",") if a not in ("parent", "name")]
                new = [p for p in inspect.signature(thing).parameters.values() if p.name not in ("parent", "name")]
                if [p.name for p in new[: len(old)]] != old or any(p.default is p.empty for p in new[len(old) :]):
                    broken.append(f"{module}.{name}")
    assert broken == []


def test_a_script_for_b256f04_runs(scene_dir, tmp_path):
    path = f"{ROOT}:{RELEASED}"
    assert "All is well" in command("script_b256f04", scene_dir, tmp_path / "run", env={"PYTHONPATH": path})
