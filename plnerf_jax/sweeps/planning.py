"""From a sweep's files to its list of runs, each checked."""

import dataclasses
import hashlib
import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from plnerf_jax.comparing.published import read_published
from plnerf_jax.config import Config
from plnerf_jax.runs.folder import with_absolute_paths
from plnerf_jax.scenes import builtin, formats, prepared
from plnerf_jax.sweeps.design import Design, Sweep, scene_name
from plnerf_jax.system import archives
from plnerf_jax.system.errors import UserError, listing, require
from plnerf_jax.system.files import local_path

_log = logging.getLogger(__name__)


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
        scenes = {trial.config.data.dir or builtin.NAME: trial.config.data.model for trial in self.trials}
        missing = [scene for scene, model in scenes.items() if not _is_scene(scene, model)]
        require(
            not missing,
            f"These are not scenes: {listing(missing)}. Give --data_dir the folder that holds the sweep's scenes, or "
            "one scene to use in their place; or choose some with --gin_bindings=\"Sweep.scenes = ['NAME']\".",
        )
        if mesh := self.sweep.reference_mesh:
            meshes = dict.fromkeys(beside_scene(mesh, trial.config) for trial in self.trials)
            absent = [
                name
                for name in meshes
                if name != builtin.NAME and not local_path(name, "Sweep.reference_mesh").is_file()
            ]
            require(not absent, f"There is no mesh {listing(absent)}. Put it there, or change Sweep.reference_mesh.")


def beside_scene(path: str, config: Config) -> str:
    """`path` with the scene's folder in the place of {scene}."""
    scene = config.data.dir or builtin.NAME
    if "{scene}" not in path:
        return path
    folder = builtin.folder(scene) if builtin.is_builtin(scene) else formats.opened(Path(scene), config.data.revision)
    return path.replace("{scene}", str(folder))


def plan(files: Sequence[str | Path] | str | Path, bindings: Sequence[str] = ()) -> Plan:
    """The runs that these gin files and bindings describe. Raises `UserError` if any one's settings are wrong."""
    files = [files] if isinstance(files, str | Path) else files
    design = Design(files, bindings)
    found = [
        (labels, with_absolute_paths(c))
        for scene, listed in _scenes(design.sweep.scenes, design.scene)
        for labels, c in design.configs(scene, listed)
    ]
    require(
        all(config.training.minutes is None for _, config in found),
        "A sweep cannot use Training.minutes, since its runs share machines and would differ by chance. Train one run "
        "with --minutes, and give the sweep that run's config.gin.",
    )
    short = {config.data.dir: scene_name(config.data.dir or builtin.NAME) for _, config in found}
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
    _warn_of_ignored_settings(design.sweep, list(trials.values()))
    read_published(design.sweep.published, list(design.axes))
    title = design.sweep.title or (Path(files[0]).stem if files else "sweep")
    return Plan(title, design.sweep, design.axes, _distinct(list(trials.values())))


def _warn_of_ignored_settings(sweep: Sweep, trials: Sequence[Trial]) -> None:
    """Of those that no run uses. One that only some use is the nature of an ablation."""
    reasons = [trial.config.ignored_settings() for trial in trials]
    used = {name for t, idle in zip(trials, reasons, strict=True) for name in t.config.settings() if name not in idle}
    excused: frozenset[tuple[str, str]] = frozenset()
    for config in (trial.config for trial in trials):
        excused |= config.excused | {pair for pair in config.settings().items() if pair[0] in used}
        excused = dataclasses.replace(config, excused=excused).warned().excused
    needs = {"mesh_resolution": "reference_mesh", "mesh_threshold": "reference_mesh", "published_note": "published"}
    for name, needed in needs.items():
        if getattr(sweep, name) != getattr(Sweep(), name) and not getattr(sweep, needed):
            _log.warning("Sweep.%s has no effect, because Sweep.%s is not set.", name, needed)
    scenes = {scene_name(name) for name in (*sweep.scenes, *(trial.config.data.dir or "" for trial in trials))}
    for name in sweep.for_scene.keys() - scenes:
        _log.warning("Sweep.for_scene names %r, which is not one of this sweep's scenes.", name)


def _scenes(listed: Sequence[str], given: str | None) -> list[tuple[str | None, str | None]]:
    """Each scene, and the name that it is listed by. `given` holds the listed scenes, or is one in their place."""
    if not given:
        return [(name, name) for name in listed] or [(None, None)]
    anywhere = {name for name in listed if builtin.is_builtin(name) or name.startswith(prepared.PREFIX)}
    found = {name: name if name in anywhere else _located(given, name) for name in listed}
    if not listed or (_is_scene(given) and not any(_is_scene(found[name]) for name in found.keys() - anywhere)):
        return [(given, None)]
    require(
        found.keys() - anywhere,
        f"--data_dir={given} is not a scene. See python -m plnerf_jax.check --data_dir={given}.",
    )
    return [(found[name], name) for name in listed]


def _located(folder: str, name: str) -> str:
    """DTU's scan8 is scan8_train in MVSNet's copy, and dtu_scan8 in NeuS's. An archive serves if no folder does."""
    spellings = name, f"{name}_train", f"Rectified/{name}_train", f"Rectified/{name}", f"dtu_{name}"
    paths = [str(Path(folder, spelling)) for spelling in (*spellings, *(name + end for end in archives.SUFFIXES))]
    return next((path for path in paths if local_path(path, "--data_dir").exists() and _is_scene(path)), paths[0])


def _is_scene(name: str, model: str | None = None) -> bool:
    """`model` is the scene's `Data.model`, which may lie where none is looked for."""
    bare = name.removeprefix(prepared.PREFIX)
    if builtin.is_builtin(name) or (bare != name and bare in prepared.HOSTED):
        return True
    path = local_path(bare, "A sweep's scene")
    folder = formats.opened(path) if bare == name else path
    return formats.recognised(folder) or bool(model and formats.recognised(folder / model))


def _folder_name(parts: Sequence[str]) -> str:
    return "-".join(re.sub(r"[^A-Za-z0-9.+]+", "_", part).strip(".")[-40:] for part in parts)[-180:]


def _distinct(trials: list[Trial]) -> list[Trial]:
    """Labels that differ only in case or punctuation would share a folder, so those get a suffix."""
    uses = Counter(trial.name.lower() for trial in trials)

    def suffixed(trial: Trial) -> Trial:
        digest = hashlib.sha256(repr((trial.scene, trial.labels)).encode()).hexdigest()
        return trial._replace(name=f"{trial.name}-{digest[:6]}")

    return [trial if uses[trial.name.lower()] == 1 else suffixed(trial) for trial in trials]
