"""A sweep's folder: its format, and what it holds of each run.

`sweep.json` lists the runs and gives the format's version. `runs/`, `logs/` and `records/` hold each one's folder,
output and scores, and `outdated/N/` has the same for runs whose code was changed. `records/earlier/` has the scores
that later ones took the place of. The folder may come from anyone, so no name or link in it may lead out of it.
In `results.csv`, text that a spreadsheet would take for a formula starts with an apostrophe.
"""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import quote

from plnerf_jax.comparing.study import FORMAT, Study
from plnerf_jax.config.upgrading import format_of
from plnerf_jax.sweeps.planning import Plan
from plnerf_jax.system import sources
from plnerf_jax.system.errors import require
from plnerf_jax.system.files import listed, read_json, write_json

_DONE = {"scores": dict, "variants": dict, "scoring": dict, "gin": str, "steps": int, "views": int}
_DONE |= dict.fromkeys(("queries_per_ray", "seconds"), int | float)  # type: ignore[arg-type]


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
        found: Any = read_json(self.record) if self.record.exists() else {"status": "unfinished"}
        kinds: Any = {"done": _DONE, "failed": {"error": str}, "unfinished": {}}
        wanted: Any = kinds.get(str(found.get("status"))) if isinstance(found, dict) else None
        sound = wanted is not None and all(isinstance(found.get(key), kind) for key, kind in wanted.items())
        if sound and wanted is _DONE:
            sound = "psnr" in found["scores"] and isinstance(found["scoring"].get("split"), str)
            sound &= all(isinstance(value, int | float) for value in found["scores"].values())
        require(sound, f"{self.record} is damaged. Remove it, and run the sweep again to score that run.")
        return {key: value for key, value in found.items() if wanted is _DONE or key in ("status", *wanted)}

    def clear(self) -> None:
        """Makes it unfinished. Any scores that its record had are kept."""
        if (outcome := self.outcome())["status"] == "done":
            name = f"{self.name}-{outcome['steps']}-{sources.digest(repr(outcome['scores']))[:7]}.json"
            write_json(self.record.parent / "earlier" / name, outcome)
        self.record.unlink(missing_ok=True)

    def run_format(self) -> int:
        """That of the run's `config.gin`, whose text the record also holds. Records of run format 1 do not say it."""
        return format_of(self.run) if (self.run / "run.json").exists() else self.outcome().get("run_format", 1)

    def fail(self, error: str) -> None:
        write_json(self.record, {"status": "failed", "error": error})


class Index(Study):
    """`sweep.json`, as a sweep writes it."""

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


def refuse_links_out(folder: Path, paths: Iterable[Path]) -> None:
    """Refuses any of these that is a link through which something would be written outside the sweep's folder."""
    for path in paths:
        require(
            not path.is_symlink() or Path(os.path.realpath(path)).is_relative_to(folder.resolve()),
            f"{path} is a link that leads out of the sweep's folder. Put what it names in its place, or remove it. To "
            "keep a sweep on another disk, link its whole folder.",
        )


def check_usable(folder: Path) -> None:
    """Refuses a folder that holds anything but a sweep."""
    if (folder / "sweep.json").exists():
        Index.read(folder)
    else:
        require(
            not folder.is_file() and all(path.name.startswith(".") for path in listed(folder)),
            f"{folder} is not empty and is not a sweep, so it was left alone. Give --out_dir a new folder.",
        )
    refuse_links_out(folder, folder.rglob("*"))
