"""Writing a scene as a nerfstudio `transforms.json` that loads as the same scene.

It points to the original files wherever they say what the scene holds, and writes the others beside itself.
"""

import os
import shutil
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from PIL import Image

from plnerf_jax.geometry.cameras import Camera, Lens
from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import Capture, Source
from plnerf_jax.scenes.formats.exported import KEY
from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.system.files import replacing, write_json


def write(
    path: Path,
    scene: Scene,
    capture: Capture,
    camera_of: Callable[[str, View], Camera],
    moves_with: Path | None = None,
) -> None:
    """`camera_of` gives the camera to write for a view of a split, at the view's size.

    If `path` lies in the folder `moves_with`, it points to that folder's other files by relative paths.
    """
    views = [(split, view) for split, part in scene.splits.items() for view in part]
    files = _Files(path, moves_with)
    frames = [_frame(view, camera_of(split, view), split, f"{i:05d}", files) for i, (split, view) in enumerate(views)]
    points = {f"{i:05d}": view.frame.points for i, (_, view) in enumerate(views) if view.frame.points is not None}
    own: dict[str, Any] = {"kind": scene.space.kind, "box": capture.box, "depth_range": capture.depth_range}
    own["up"] = capture.up
    if points:
        own["points"] = files.add("points.npz", lambda file: np.savez(file, **points))  # type: ignore[arg-type]
    lists = {
        f"{split}_filenames": [frame["file_path"] for frame in frames if frame[KEY]["split"] == split]
        for split in ("train", "val", "test")
        if split in scene.splits
    }
    write_json(path, lists | {KEY: own, "frames": frames})


class _Files:
    """The folder of files that are written beside a camera file."""

    def __init__(self, cameras: Path, moves_with: Path | None) -> None:
        self._moving = moves_with.resolve() if moves_with else None
        self._root, self._folder = cameras.parent, f"{cameras.stem}_files"

    def add(self, name: str, save: Callable[[Path], object]) -> str:
        with replacing(self._root / self._folder / name) as temporary:
            save(temporary)
        return f"{self._folder}/{name}"

    def point_to(self, source: Source, stem: str) -> str:
        """The file's own path, or that of a copy if it lies in a prepared data set."""
        if Path(source.name).is_absolute() and Path(source.name).is_file():
            root = self._root.resolve()
            together = self._moving and all(path.is_relative_to(self._moving) for path in (root, Path(source.name)))
            return Path(os.path.relpath(source.name, root)).as_posix() if together else source.name

        def copy(target: Path) -> None:
            with source.open() as contents, target.open("wb") as file:
                shutil.copyfileobj(contents, file)

        return self.add(stem + PurePosixPath(source.name).suffix, copy)


def _frame(view: View, camera: Camera, split: str, stem: str, files: _Files) -> dict[str, Any]:
    frame, entry = view.frame, dict[str, Any]()
    if view.cut_out or view.turn != images.size_for_camera(frame.photo, view.size)[1]:
        size, entry["file_path"] = view.size, files.add(f"{stem}.png", Image.fromarray(view.rgba()).save)
    else:
        size, entry["file_path"] = images.size_for_camera(frame.photo, view.size)[0], files.point_to(frame.photo, stem)
    if (counted := view.mask()) is not None:
        mask = Image.fromarray(counted.astype(np.uint8) * 255).resize(size, Image.Resampling.NEAREST)
        entry["mask_path"] = files.add(f"{stem}_mask.png", mask.save)
    if frame.depth and frame.depth_intrinsics:  # A sensor's own intrinsics have no key, so its map is resampled.
        path = files.add(f"{stem}_depth.npy", lambda file: np.save(file, np.asarray(view.distances())))
        entry |= {"depth_file_path": path, "depth_unit_scale_factor": 1.0, "depth_along": "ray"}
    elif frame.depth:
        path = files.point_to(frame.depth, f"{stem}_depth")
        entry |= {
            "depth_file_path": path,
            "depth_unit_scale_factor": frame.depth_unit,
            "depth_along": frame.depth_along,
        }
    full = camera.resized(*size)
    entry["transform_matrix"] = [*camera.camera_to_world.tolist(), [0, 0, 0, 1]]
    entry |= {"w": full.width, "h": full.height, "fl_x": full.fx, "fl_y": full.fy, "cx": full.cx, "cy": full.cy}
    entry |= {"skew": full.skew * full.fx} if full.skew else {}
    own = {"id": stem, "name": view.name, "split": split, "size": view.size, "full_size": frame.full_size}
    return entry | _lens_keys(camera.lens) | {KEY: own}


def _lens_keys(lens: Lens) -> dict[str, Any]:
    keys = {name: getattr(lens, name) for name in ("k1", "k2", "k3", "k4", "p1", "p2")}
    keys |= {"sx1": lens.sx, "sy1": lens.sy} if lens.sx or lens.sy else {}
    if lens.d1 or lens.d2 or lens.d3:  # OpenCV's rational model calls its denominator's terms k4 to k6.
        return keys | {"camera_model": "FULL_OPENCV", "k4": lens.d1, "k5": lens.d2, "k6": lens.d3}
    return keys | {"camera_model": "OPENCV_FISHEYE" if lens.fisheye else "OPENCV"}
