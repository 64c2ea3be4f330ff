"""What `run.json` keeps of each view, by which a later command can tell that it has changed."""

import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.scenes.capture import Source
from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.system.errors import UserError

Entry = dict[str, Any]


def of_scene(scene: Scene) -> dict[str, list[Entry]]:
    """For each view of each split, its files' checksums. All but the training views also have their camera."""
    return {
        split: [
            entry if split == "train" else entry | {"camera": view.camera.to_json()}
            for view, entry in zip(views, of_views(views), strict=True)
        ]
        for split, views in scene.splits.items()
    }


def of_views(views: Sequence[View]) -> list[Entry]:
    """The files are not decoded, so this takes a small part of the time that loading them does."""

    def entry(view: View) -> Entry:
        others = {"mask": view.frame.mask, "depth": view.frame.depth}
        # One that is no file is computed from its photo, or lies in a prepared data set.
        on_disk = {kind: Path(source.name) for kind, source in others.items() if source}
        found = {kind: _checksum(Source.of(path)) if path.is_file() else None for kind, path in on_disk.items()}
        return {"photo": _checksum(view.frame.photo)} | found

    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(entry, views))


def changed_files(views: Sequence[View], stored: Sequence[Entry], with_depth: bool) -> list[str]:
    """The names of the views whose files differ. A depth map that has come or gone alters no other score."""

    def differs(old: Entry, new: Entry) -> bool:
        depth = with_depth and "depth" in old and "depth" in new
        return any(old.get(kind, "") != new.get(kind, "") for kind in ("photo", "mask", *["depth"] * depth))

    return [view.name for view, old, new in zip(views, stored, of_views(views), strict=True) if differs(old, new)]


def changed_cameras(views: Sequence[View], stored: Sequence[Camera]) -> list[str]:
    """The names of the views whose cameras differ by more than rounding."""

    def numbers(camera: Camera) -> np.ndarray:
        return np.hstack([np.ravel(value) for value in vars(camera).values()])

    def differs(old: Camera, new: Camera) -> bool:
        # A map's coordinates are large, so only the intrinsics may differ by a share of their size.
        poses = np.allclose(old.camera_to_world, new.camera_to_world, rtol=1e-12, atol=2e-5)
        return not (poses and np.allclose(numbers(old), numbers(new), rtol=2e-7, atol=2e-5))

    return [view.name for view, old in zip(views, stored, strict=True) if differs(old, view.camera)]


def same_poses(cameras: Sequence[Camera], among: Sequence[Camera]) -> np.ndarray:
    """For each camera, the index of one `among` the others with its pose but for rounding, or -1."""
    if not (cameras and among):
        return np.full(len(cameras), -1)
    ours, theirs = (np.array([camera.camera_to_world.ravel() for camera in part]) for part in (cameras, among))
    if ours.shape == theirs.shape and np.abs(ours - theirs).max() < 2e-5:  # Photos from a tripod share a pose.
        return np.arange(len(ours))
    distances, nearest = KDTree(theirs).query(ours, p=np.inf)
    return np.where(distances < 2e-5, nearest, -1)


def _checksum(source: Source) -> str | None:
    """None if it cannot be read, which is no reason not to train on the others."""
    total = 0
    try:
        with source.open() as file:
            while block := file.read(2**22):
                total = zlib.crc32(block, total)
    except (OSError, UserError):
        return None
    return f"{total:08x}"
