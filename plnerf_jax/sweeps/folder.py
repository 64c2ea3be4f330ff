"""A sweep's folder: its format, and what it holds of each run.

`sweep.json` lists the runs and gives the format's version. `runs/`, `logs/` and `records/` hold each one's folder,
output and scores, and `outdated/N/` has the same for runs whose code was changed.
In `results.csv`, text that a spreadsheet would take for a formula starts with an apostrophe.
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import quote

from plnerf_jax.sweeps.planning import Plan
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import listed, read_json, write_json

FORMAT = 1


class Slot(NamedTuple):
    """Where one run's files go."""

    sweep: Path
    name: str

    @property
    def run(self) -> Path:
        return self.sweep / "runs" / self.name

    @property
    def log(self) -> Path:
        return self.sweep / "logs" / f"{self.name}.log"

    @property
    def record(self) -> Path:
        return self.sweep / "records" / f"{self.name}.json"

    def further_test(self, name: str) -> Path:
        """The pictures and scores of one of `Sweep.further_tests`."""
        return self.run / "eval" / f"further-{quote(name, safe='')}"

    def outcome(self) -> dict[str, Any]:
        """Its `status` is "done", with `scores`; "failed", with an `error`; or "unfinished"."""
        return read_json(self.record) if self.record.exists() else {"status": "unfinished"}

    def fail(self, error: str) -> None:
        write_json(self.record, {"status": "failed", "error": error})


@dataclasses.dataclass(frozen=True)
class Index:
    """`sweep.json`: all that a report needs, so that it can be made again without the gin files or the scenes."""

    title: str
    axes: dict[str, list[str]]
    compare: list[str]
    runs: list[dict[str, Any]]  # Each has a name, scene, labels and seed.
    published: str
    published_note: str
    also_against: Sequence[str] = ()

    @classmethod
    def of(cls, plan: Plan) -> Self:
        sweep = plan.sweep
        runs = [
            {"name": t.name, "scene": t.scene, "labels": t.labels, "seed": t.config.training.seed} for t in plan.trials
        ]
        compare = list(plan.axes if sweep.compare is None else sweep.compare)
        return cls(plan.title, plan.axes, compare, runs, sweep.published, sweep.published_note, sweep.also_against)

    def write(self, folder: Path) -> None:
        write_json(folder / "sweep.json", {"format": FORMAT} | dataclasses.asdict(self))

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / "sweep.json"
        require(path.is_file(), f"{folder} is not a sweep: it has no sweep.json. Name a folder that a sweep wrote.")
        stored = read_json(path)
        try:
            version = stored.pop("format")
            require(version <= FORMAT, f"{folder} has sweep format {version}, newer than {FORMAT}. Upgrade plnerf_jax.")
            return cls(**stored)
        except (KeyError, TypeError, AttributeError) as error:
            raise UserError(f"{path} is damaged, or not this program's ({error!r}). Name another folder.") from error


def check_usable(folder: Path) -> None:
    """Refuses a folder that holds anything but a sweep."""
    if (folder / "sweep.json").exists():
        Index.read(folder)
    else:
        require(
            not folder.is_file() and all(path.name.startswith(".") for path in listed(folder)),
            f"{folder} is not empty and is not a sweep, so it was left alone. Give --out_dir a new folder.",
        )
