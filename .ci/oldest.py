"""Prints the lowest version of each requirement that pyproject.toml allows, as pins for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirements in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in requirements:
        if match := re.match(r"([\w-]+)>=([\d.]+)", requirement):
            print(f"{match[1]}=={match[2]}")
