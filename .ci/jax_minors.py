"""Prints each minor version of JAX that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

requirements = tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"]
[(first, end)] = re.findall(r"^jax>=0\.(\d+)[.\d]*,<0\.(\d+)$", "\n".join(requirements), re.MULTILINE)
print(*(f"0.{minor}" for minor in range(int(first), int(end))))
