"""Reading a run's scene again, and refusing one that has changed since the run began."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

from plnerf_jax.config import Config
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.runs import checksums
from plnerf_jax.runs.folder import Record, is_traced_again
from plnerf_jax.runs.photos import training_pixels
from plnerf_jax.runs.trained import Trained
from plnerf_jax.scenes import builtin, loading
from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system.errors import UserError, listing

_log = logging.getLogger(__name__)


class Changed(UserError):
    """The scene at a run's `Data.dir` is not the one that it began with."""

    def __init__(self, folder: Path, scene: str, how: str) -> None:
        self.cause = f"The scene {scene} has changed since {folder} was trained on it: {how}."
        super().__init__(
            f"{self.cause} Restore it, or correct the Data settings in the run's config.gin. To score the run "
            "on the scene as it is now, give eval --data_dir."
        )


def load(run: Trained, *splits: str) -> Scene:
    """The run's scene, if its training views and those of these splits are as they were."""
    scene = loading.load_scene(run.config.data)
    check(run, scene, *splits)
    return scene


def elsewhere(data: Data, folder: str) -> Data:
    """A run's `data` for another folder of its scene, which need not have the same training photos."""
    data = dataclasses.replace(data, dir=folder, leave_out=())
    try:
        if data.train_views:
            loading.splits_of(loading.read_capture(data), data)
    except UserError:
        return dataclasses.replace(data, train_views=None)
    return data


def check(run: Trained, scene: Scene, *splits: str) -> None:
    """Raises `Changed`. A run that was put together in memory has no record to compare with."""
    if not (run.record and run.trained_on):
        return
    data = dataclasses.replace(run.trained_on, dir=run.config.data.dir)
    if data != run.config.data:  # A program reads the scene otherwise, such as at another size.
        scene = loading.load_scene(data)
    check_record(run.folder, dataclasses.replace(run.config, data=data), run.record, scene, splits)


def check_record(folder: Path, config: Config, record: Record, scene: Scene, splits: Sequence[str]) -> None:
    """Files are compared by their checksums. Where those differ or are lacking, the training photos are decoded."""
    views, stored = scene.splits.get("train", []), record.views or {}
    if how := _of_cameras("training", views, record.cameras):
        raise Changed(folder, scene.name, how)
    with_depth = config.training.depth_weight > 0
    rewritten = checksums.changed_files(views, stored["train"], with_depth) if stored else []
    if (rewritten or not stored) and not _same_pixels(config, record, scene):
        which = f"the files of {listing(rewritten, 3)}" if rewritten else "its training photos or masks"
        raise Changed(folder, scene.name, f"{which} are not the same")

    for split in (split for split in splits if split in stored and split != "train"):
        held_out = scene.splits.get(split, [])
        if how := _of_cameras(split, held_out, [Camera.from_json(entry["camera"]) for entry in stored[split]]):
            raise Changed(folder, scene.name, how)
        names = checksums.changed_files(held_out, stored[split], with_depth=True)
        if not names or (builtin.is_builtin(scene.name) and builtin.is_faithful(scene.name, split)):
            continue
        if len(rewritten) < len(views):
            raise Changed(folder, scene.name, f"the files of the {split} views {listing(names, 3)} are not the same")
        _log.warning(
            "Every file of %s has been saved anew. The training photos have the same pixels as before, but that cannot "
            "be told of the %s views.",
            *(scene.name, split),
        )


def _of_cameras(kind: str, views: Sequence[View], cameras: Sequence[Camera]) -> str | None:
    if len(views) != len(cameras):
        return f"it had {len(cameras)} {kind} views and now has {len(views)}"
    names = checksums.changed_cameras(views, cameras)
    return f"the cameras of the {kind} views {listing(names, 3)} are not the same" if names else None


def _same_pixels(config: Config, record: Record, scene: Scene) -> bool:
    views = scene.views("train")
    if training_pixels(config, views).fingerprint() == record.fingerprint:
        return True
    return builtin.is_builtin(scene.name) and is_traced_again(scene.name, record, builtin.mean_colours(views))
