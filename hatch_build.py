"""Puts the checkout's commit into the wheel, so that runs can record it."""

import subprocess
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Commit(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if version != "editable" and Path(self.root, ".git").exists():
            file = Path(self._scratch.name, "COMMIT")
            # Through a shell, so that without git the file is empty and the build goes on.
            file.write_bytes(
                subprocess.run("git rev-parse HEAD", shell=True, cwd=self.root, capture_output=True).stdout
            )
            build_data["force_include"][str(file)] = "plnerf_jax/COMMIT"

    def finalize(self, version: str, build_data: dict, artifact_path: str) -> None:
        self._scratch.cleanup()
