"""A run's folder: its format, its lock, and the refusal to mix two experiments in it."""

import contextlib
import dataclasses
import importlib.metadata
import logging
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

import plnerf_jax
from plnerf_jax.config import Config
from plnerf_jax.config import stored as stored_gin
from plnerf_jax.config.upgrading import FORMAT, format_of
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.geometry.space import Space
from plnerf_jax.posing.pipeline import SCENE, began_in
from plnerf_jax.runs import checksums, layouts
from plnerf_jax.scenes import builtin, loading
from plnerf_jax.scenes.scene import Scene
from plnerf_jax.system import locks
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import listed, local_path, read_json, read_text, write_json, write_text
from plnerf_jax.training.checkpoints import newest_weights, saved_steps

# Settings that a resumed run may change, since the model that it trains stays the same.
_FREE = (
    *("Training.steps", "Training.log_every", "Training.checkpoint_every", "Training.preview_every"),
    *("Training.validate_every", "Training.steps_per_dispatch", "Training.collapse_patience", "Renderer.block_size"),
    *("Data.dir", "Data.download_url", "Data.check_cameras", "Data.leave_out", "Data.leave_out_misposed", "Data.up"),
)
_OPTIONAL = ("colours", "views", "converted_from", "init_from")  # Of a record.
_LOCK = ".lock"
_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Record:
    """`run.json`: what a run needs to know of its scene, so that it opens without it."""

    fingerprint: str
    space: Space
    cameras: Sequence[Camera]  # The training views'.
    colours: Sequence[Sequence[float]] | None = None  # Their means, for the built-in scene.
    minutes: float | None = None  # The `Training.minutes` that the run was fitted to.
    fitted: Sequence[str] = ()  # The settings that were chosen for it, or from the photos.
    views: dict[str, list[checksums.Entry]] | None = None  # By split. Runs of earlier releases have none.
    converted_from: str | None = None  # The checkpoint of another code that the run began as.
    init_from: dict[str, Any] | None = None  # The `run`, `step` and digest of the `weights` that it started from.

    def __post_init__(self) -> None:
        object.__setattr__(self, "space", dataclasses.replace(self.space, training_photos=len(self.cameras)))

    @classmethod
    def of(cls, scene: Scene, fingerprint: str) -> Self:
        """The record of a run on this scene, whose training pixels have this fingerprint."""
        views = scene.views("train")
        colours = builtin.mean_colours(views) if builtin.is_builtin(scene.name) else None
        return cls(fingerprint, scene.space, [view.camera for view in views], colours, views=checksums.of_scene(scene))

    def write(self, folder: Path) -> None:
        versions = {name: importlib.metadata.version(name) for name in ("flax", "optax", "orbax-checkpoint")}
        stored = {
            "format": FORMAT,
            "versions": {"plnerf_jax": plnerf_jax.__version__, "jax": jax.__version__} | versions,
            "fingerprint": self.fingerprint,
            "space": self.space.to_json(),
            "cameras": [camera.to_json() for camera in self.cameras],
        }
        if self.minutes or self.fitted:
            stored["budget"] = {"minutes": self.minutes, "fitted": list(self.fitted)}
        write_json(folder / "run.json", stored | {name: value for name in _OPTIONAL if (value := getattr(self, name))})

    @classmethod
    def read(cls, folder: Path) -> Self:
        path = folder / "run.json"
        require(path.is_file(), f"{folder} is not a run: it has no run.json. Name a folder that training wrote.")
        format_of(folder)
        stored: Any = read_json(path)
        try:
            cameras = [Camera.from_json(camera) for camera in stored["cameras"]]
            space = Space.from_json(stored["space"])
            optional = {name: stored.get(name) for name in _OPTIONAL}
            return cls(stored["fingerprint"], space, cameras, **optional, **stored.get("budget", {}))
        except (KeyError, TypeError, AttributeError) as error:
            raise UserError(f"{path} is damaged, or not this program's ({error!r}). Name another folder.") from error


def check_usable(folder: Path) -> None:
    """Refuses a folder that holds anything but a run."""
    require(not folder.is_file(), f"{folder} is a file. Give --out_dir a new folder.")
    if (folder / "run.json").exists():
        Record.read(folder)
    else:
        foreign = [path for path in listed(folder) if not path.name.startswith((_LOCK, ".run.", ".DS_Store"))]
        foreign = [path for path in foreign if path.name != SCENE or not began_in(path)]
        require(
            not foreign,
            f"{folder} is not empty and is not a run, so it was left alone. Give --out_dir a new folder.",
        )


@contextlib.contextmanager
def locked(folder: Path, doing: str = "training") -> Iterator[None]:
    """Holds the folder for one trainer, until it finishes or dies."""
    folder.mkdir(parents=True, exist_ok=True)
    with locks.held(folder / _LOCK, f"Another process is {doing} {folder}. Stop it first, or use another --out_dir."):
        yield


def with_absolute_paths(config: Config) -> Config:
    """`config` as a run stores it, so that it holds from any working directory."""
    if source := config.training.init_from:
        config = config.with_values({"Training.init_from": str(local_path(source, "Training.init_from").resolve())})
    return dataclasses.replace(config, data=loading.with_absolute_paths(config.data))


def as_it_began(folder: Path, config: Config) -> Config:
    """`config` without what presets and defaults gained after this run began, so that it still resumes."""
    if not (folder / "config.gin").exists():
        return config
    stored = stored_config(folder, config.data.dir)
    began = stored_gin.with_kept(config, stored_gin.kept_on_resuming(stored, stored_gin.stamp_of(folder)))
    for name, value in began.settings().items() - config.settings().items():
        _log.warning("%s began with %s = %s, and goes on so.", folder, name, value)
    if _has_moved(began.training.init_from, stored.training.init_from, folder):
        began = began.with_values({"Training.init_from": stored.training.init_from})
    return leaving_out(began, stored.data.leave_out if began.data.leave_out_misposed else ())


def _has_moved(given: str | None, stored: str | None, folder: Path) -> bool:
    """Whether another `Training.init_from` names the same weights, as when the folder that holds both runs moved."""
    if not (given and stored) or given == stored or not saved_steps(folder / "checkpoints"):
        return False
    found, began = newest_weights(Path(given) / "checkpoints"), Record.read(folder).init_from
    return bool(found and began and found[1] == began["weights"])


def leaving_out(config: Config, names: Iterable[str]) -> Config:
    """`config` with these added to `Data.leave_out`."""
    data = dataclasses.replace(config.data, leave_out=tuple(dict.fromkeys([*config.data.leave_out, *names])))
    return dataclasses.replace(config, data=data)


def as_fitted(folder: Path, config: Config) -> Config:
    """`config` with the sizes and the length that were chosen for this run, so that the same command resumes it."""
    minutes, path = config.training.minutes, folder / "config.gin"
    if not (minutes or config.training.size_from_photos) or not path.exists():
        return config
    record, values = Record.read(folder), stored_config(folder).values()
    began = f"for {record.minutes:g} minutes" if record.minutes else "without --minutes"
    require(
        record.minutes == minutes or not minutes,
        f"{folder} holds a run that was planned {began}. For {minutes or 0:g} minutes, use another --out_dir. To "
        f"resume or lengthen it, give --gin_configs={path}, with --steps if need be.",
    )
    names = [name for name in record.fitted if name in values and name != "Training.steps" and config.is_open(name)]
    names += ["Training.planned_lengths", "Training.minutes", "Training.size_from_photos"]
    return config.with_values({name: values[name] for name in names + ["Training.steps"] * bool(minutes)})


def with_own_scene(folder: Path, config: Config) -> Config:
    """`config` with the scene that was posed into the run's folder, if the run has moved since."""
    stored = Path(config.data.dir or "")
    if stored.name != SCENE or stored.exists() or not began_in(folder / SCENE):
        return config
    return dataclasses.replace(config, data=dataclasses.replace(config.data, dir=str((folder / SCENE).resolve())))


def stored_config(folder: Path, scene: str | None = None) -> Config:
    """The run's configuration. `scene` is where its scene lies now, if that has moved."""
    config = stored_gin.of_run(folder)
    return as_read(config, Record.read(folder), scene) if (folder / "run.json").exists() else config


def as_read(config: Config, record: Record, scene: str | None = None) -> Config:
    """A stored configuration with the layout that its run read."""
    data = dataclasses.replace(config.data, dir=scene or config.data.dir)
    return config.with_values({"Data.format": layouts.as_read(data, record.cameras, record.views).format})


def check_storable(config: Config) -> None:
    """Refuses a strategy that would come back from `config.gin` as another.

    Reading the text back also tells `config.trust` that its names are the user's own choice.
    """
    require(
        stored_gin.reloaded(config.to_gin()).strategy == config.strategy,
        f"A config.gin cannot hold the attributes of the strategy {config.strategy.name}. Make it a frozen dataclass.",
    )


def check_same_settings(folder: Path, config: Config) -> None:
    if not (folder / "config.gin").exists():
        return
    new = config.settings()  # First, since this names any function that has no name of its own.
    stored = stored_config(folder, config.data.dir)
    old = stored.settings()
    own = dict(stored.renderer.bindings_scope.bindings + config.renderer.bindings_scope.bindings)
    changed = [
        f"{name} was {old.get(name, 'not bound')} and is now {new.get(name, 'not bound')}"
        for name in old | new
        if (name in own or name in old.keys() & new) and old.get(name) != new.get(name) and not _is_free(name)
    ]
    require(
        not changed,
        f"{folder} holds a run with other settings: {'; '.join(changed)}. Use another --out_dir, "
        f"or resume it with --gin_configs={folder / 'config.gin'}. To go on from its weights under these settings, "
        f"give a new --out_dir and Training.init_from = {str(folder)!r}.",
    )


def _is_free(name: str) -> bool:
    return name in _FREE or name.startswith("Evaluation.")


def adopt(folder: Path, config: Config, record: Record) -> Record:
    """The run's record if it has one, after checking that the scene is the same; otherwise `record`."""
    if not (folder / "config.gin").exists():
        _check_unclaimed(folder, config, record)
        return record
    stored = Record.read(folder)
    require(
        stored.fingerprint == record.fingerprint or _traced_again(folder, config, stored, record),
        f"{folder} was trained on other photos or cameras: Data.dir was {stored_config(folder).data.dir!r} "
        f"and is now {config.data.dir!r}, and their fingerprints differ. Use another --out_dir, or the first scene. "
        "If the files are the same, an earlier release misread them, and the run should start again.",
    )
    if config.training.depth_weight and stored.views and record.views and not record.colours:
        # The fingerprint holds only where depth is known. The built-in scene's last bits depend on the processor.
        before, now = ([view.get("depth") for view in views["train"]] for views in (stored.views, record.views))
        require(
            all(old == new for old, new in zip(before, now, strict=True) if old and new),
            f"{folder} was trained on other depth maps than {config.data.dir} has now. Restore them, or use another "
            "--out_dir.",
        )
    if not saved_steps(folder / "checkpoints"):
        require(
            not lacks_converted_weights(folder),
            f"{folder} was to be a converted run, but has no weights. Run python -m plnerf_jax.convert again. To "
            "train from nothing with its settings, use another --out_dir.",
        )
        _log.warning("%s has no checkpoint, so its training starts again from step 0.", folder)
        if record.init_from:
            return dataclasses.replace(stored, space=record.space, init_from=record.init_from)
    return stored


def _check_unclaimed(folder: Path, config: Config, record: Record) -> None:
    """Refuses to start a run among what another left, which would be taken for its own."""
    require(
        not saved_steps(folder / "checkpoints") or Record.read(folder).fingerprint == record.fingerprint,
        f"{folder} has no config.gin, and its checkpoints are of other photos or cameras. Use another --out_dir.",
    )
    given = Path(config.data.dir or "")
    require(
        given.name != SCENE or not began_in(folder / SCENE) or given.resolve() == (folder / SCENE).resolve(),
        f"{folder} has a posed scene of its own, which is not {given}. Use another --out_dir.",
    )


def lacks_converted_weights(folder: Path) -> bool:
    """Whether a conversion began in the folder, and its checkpoint was never written or has gone."""
    if not (folder / "config.gin").exists() or saved_steps(folder / "checkpoints"):
        return False
    # Earlier releases did not note a conversion. Training opens its log before it makes `checkpoints`.
    unnoted = (folder / "checkpoints").exists() and not (folder / "metrics.jsonl").exists()
    unnoted = unnoted and "Evaluation.protocol = 'authors'" in read_text(folder / "config.gin")
    record = Record.read(folder)
    return (unnoted and not record.init_from) or record.converted_from is not None


def _traced_again(folder: Path, config: Config, stored: Record, record: Record) -> bool:
    """Whether both are the built-in scene, whose last bits depend on the processor that traced it."""
    names = [data.dir or builtin.NAME for data in (config.data, stored_config(folder).data)]
    if not all(map(builtin.is_builtin, names)) or len(stored.cameras) != len(record.cameras):
        return False
    before, now = ([camera.camera_to_world for camera in one.cameras] for one in (stored, record))
    return np.allclose(before, now) and is_traced_again(names[0], stored, record.colours)


def is_traced_again(name: str, stored: Record, colours: Sequence[Sequence[float]] | None) -> bool:
    """Whether the cached built-in scene, with these mean colours, is the record's but for rounding."""
    alike = stored.colours is None or np.allclose(stored.colours, np.asarray(colours), rtol=0, atol=0.02)
    return alike and builtin.is_faithful(name)


def write(folder: Path, config: Config, record: Record) -> None:
    if not (folder / "config.gin").exists() or (record.init_from and not saved_steps(folder / "checkpoints")):
        record.write(folder)
    write_text(folder / "config.gin", config.to_gin())
