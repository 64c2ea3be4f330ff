"""From a sweep's files to its list of runs, each checked."""

import dataclasses
import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from plnerf_jax.config import Config
from plnerf_jax.config.axes import Design, Sweep
from plnerf_jax.errors import UserError, listing, require
from plnerf_jax.scenes import builtin, formats, loading, prepared
from plnerf_jax.sweeps.published import read_published


class Trial(NamedTuple):
    """One run of a sweep."""

    name: str  # Of its folder.
    scene: str
    labels: tuple[str, ...]  # One for each axis.
    config: Config


@dataclasses.dataclass(frozen=True)
class Plan:
    title: str
    sweep: Sweep
    axes: dict[str, list[str]]
    trials: list[Trial]

    def check_scenes(self) -> None:
        scenes = dict.fromkeys(trial.config.data.dir or builtin.NAME for trial in self.trials)
        missing = [scene for scene in scenes if not _is_scene(scene)]
        require(
            not missing,
            f"These are not scenes: {listing(missing)}. Give --data_dir the folder that holds the sweep's scenes, or "
            "one scene to use in their place; or choose some with --gin_bindings=\"Sweep.scenes = ['NAME']\".",
        )
        if mesh := self.sweep.reference_mesh:
            meshes = dict.fromkeys(beside_scene(mesh, trial.config) for trial in self.trials)
            absent = [name for name in meshes if name != builtin.NAME and not Path(name).expanduser().is_file()]
            require(not absent, f"There is no mesh {listing(absent)}. Put it there, or change Sweep.reference_mesh.")


def beside_scene(path: str, config: Config) -> str:
    """`path` with the scene's folder in the place of {scene}."""
    scene = config.data.dir or builtin.NAME
    if "{scene}" not in path:
        return path
    return path.replace("{scene}", str(builtin.folder(scene)) if builtin.is_builtin(scene) else scene)


def plan(files: Sequence[str | Path] | str | Path, bindings: Sequence[str] = ()) -> Plan:
    """The runs that these gin files and bindings describe. Raises `UserError` if any one's settings are wrong."""
    files = [files] if isinstance(files, str | Path) else files
    design = Design(files, bindings)
    found = [
        (labels, dataclasses.replace(c, data=dataclasses.replace(c.data, dir=loading.absolute(c.data.dir))))
        for scene in _scenes(design.sweep.scenes, design.scene)
        for labels, c in design.configs(scene)
    ]
    short = {config.data.dir: Path(config.data.dir or builtin.NAME).name for _, config in found}
    uses = Counter(short.values())
    trials: dict[str, Trial] = {}
    for labels, config in found:
        scene = short[config.data.dir] if uses[short[config.data.dir]] == 1 else str(config.data.dir)
        trial = Trial(_folder_name([scene, *labels, f"seed{config.training.seed}"]), scene, labels, config)
        twin = trials.setdefault(config.to_gin(), trial)
        if twin is not trial:
            raise UserError(
                f"The runs {twin.name} and {trial.name} have the same settings. Remove the repeated value, or the "
                "later config that overrides what tells them apart."
            )
    read_published(design.sweep.published, list(design.axes))
    title = design.sweep.title or (Path(files[0]).stem if files else "sweep")
    return Plan(title, design.sweep, design.axes, _distinct(list(trials.values())))


def _scenes(listed: Sequence[str], given: str | None) -> Sequence[str | None]:
    """`given` takes the place of the listed scenes if it is a scene itself, and otherwise holds them."""
    if not listed or (given and _is_scene(given)):
        return [given]
    if not given:
        return listed
    anywhere = [builtin.is_builtin(name) or name.startswith(prepared.PREFIX) for name in listed]
    require(not all(anywhere), f"--data_dir={given} is not a scene. See python -m plnerf_jax.check --data_dir={given}.")
    return [name if whole else str(Path(given, name)) for name, whole in zip(listed, anywhere, strict=True)]


def _is_scene(name: str) -> bool:
    bare = name.removeprefix(prepared.PREFIX)
    hosted = bare != name and bare in prepared.HOSTED
    return builtin.is_builtin(name) or hosted or formats.recognised(Path(bare).expanduser())


def _folder_name(parts: Sequence[str]) -> str:
    return "-".join(re.sub(r"[^A-Za-z0-9.+]+", "_", part).strip(".")[-40:] for part in parts)[-180:]


def _distinct(trials: list[Trial]) -> list[Trial]:
    """Labels that differ only in case or punctuation would share a folder, so those get a suffix."""
    uses = Counter(trial.name.lower() for trial in trials)

    def suffixed(trial: Trial) -> Trial:
        digest = hashlib.sha256(repr((trial.scene, trial.labels)).encode()).hexdigest()
        return trial._replace(name=f"{trial.name}-{digest[:6]}")

    return [trial if uses[trial.name.lower()] == 1 else suffixed(trial) for trial in trials]
