"""Prints the lowest version of each requirement that pyproject.toml allows with every extra, as pins for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
floors: dict[str, list[str]] = {}
for requirements in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in requirements:
        if match := re.match(r"([\w-]+)>=([\d.]+)", requirement):
            floors.setdefault(match[1], []).append(match[2])
for name, versions in floors.items():
    print(f"{name}=={max(versions, key=lambda version: [*map(int, version.split('.'))])}")
