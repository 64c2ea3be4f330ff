"""`sweep.json`, which says what a sweep's runs are called and which of them are compared."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import read_json

FORMAT = 1


@dataclasses.dataclass(frozen=True)
class Study:
    """All that a report needs, so that it can be made again without the gin files or the scenes."""

    title: str
    axes: dict[str, list[str]]
    compare: list[str]
    runs: list[dict[str, Any]]  # Each has a name, scene, labels and seed.
    published: str
    published_note: str
    also_against: Sequence[str] = ()

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / "sweep.json"
        require(path.is_file(), f"{folder} is not a sweep: it has no sweep.json. Name a folder that a sweep wrote.")
        stored = read_json(path)
        try:
            version = stored.pop("format")
            require(version <= FORMAT, f"{folder} has sweep format {version}, newer than {FORMAT}. Upgrade plnerf_jax.")
            index = cls(**stored)
            index._check(path)
            return index
        except (LookupError, TypeError, AttributeError) as error:
            raise UserError(f"{path} is damaged, or not this program's ({error!r}). Name another folder.") from error

    def _check(self, path: Path) -> None:
        texts = [self.title, self.published, self.published_note, *self.also_against]
        texts += [label for axis in (*self.axes, *self.compare) for label in (self.axes[axis][0], *self.axes[axis])]
        for run in self.runs:
            texts += [run["scene"], *run["labels"]]
            require(
                re.fullmatch(r"[\w+-][\w.+-]*", run["name"]),
                f"{path} has a run called {run['name']!r}, which is no folder of its own. Name another sweep.",
            )
            if type(run["seed"]) is not int or len(run["labels"]) != len(self.axes):
                raise TypeError(f"the seed or the labels of {run['name']}")
        if not all(isinstance(text, str) for text in texts):
            raise TypeError("a name is not text")
