"""From the `Data` settings to a `Scene`."""

import dataclasses
from pathlib import Path

from plnerf_jax.errors import require
from plnerf_jax.geometry.cameras import FLIP_AXES
from plnerf_jax.scenes import authors, bounds, builtin, formats, images, prepared
from plnerf_jax.scenes.capture import Capture, Frame
from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.scenes.settings import Data


def load_scene(data: Data) -> Scene:
    """Reads the scene's cameras and a few photos. The rest are read when a view is asked for them."""
    name = data.dir or builtin.NAME
    capture = _read_capture(name, data)
    require(capture.frames, f"{name} has no view with both a camera and a photo. {' '.join(capture.notes)}")
    if data.frame != "derived":
        capture = authors.with_shipped_photos(capture, data)
    splits: dict[str, list[View]] = {"train": [], "val": [], "test": []}
    listed = any(frame.split for frame in capture.frames)
    for index, frame in enumerate(capture.frames):
        held_out = not listed and data.holdout and index % data.holdout == 0 and len(capture.frames) > 1
        split = frame.split or ("test" if held_out else "train")
        splits.setdefault(split, []).append(_view(frame, capture, data))
    if data.validation and not splits["val"]:
        splits["val"] = splits["train"][data.validation // 2 :: data.validation]
        splits["train"] = [view for view in splits["train"] if view not in splits["val"]]
    splits = {split: views for split, views in splits.items() if views}

    views = next(iter(splits.values()))
    notes = list(capture.notes)
    if bounds.look_backwards([view.camera for view in views]):
        other = "opencv" if data.axes == "opengl" else "opengl"
        notes.append(
            "The cameras all look away from one point, as poses in the other axis convention (OpenCV against "
            f"OpenGL) would. Unless the capture faces outwards, set Data.axes = '{other}'."
        )
    if data.frame == "derived":
        space = bounds.derive_space(capture, views, data)
    else:
        space = authors.space(capture, views if listed else [v for part in splits.values() for v in part], data)
    return Scene(name, capture.format, splits, space, notes)


def absolute(name: str | None) -> str | None:
    """A scene's name in a form that holds from any working directory."""
    if name is None or builtin.is_builtin(name):
        return name
    if name.startswith(prepared.PREFIX):
        return prepared.absolute(name)
    return str(Path(name).expanduser().resolve())


def _read_capture(name: str, data: Data) -> Capture:
    if name.startswith(prepared.PREFIX):
        return prepared.read(name, data.download_url)
    return formats.read(builtin.folder(name) if builtin.is_builtin(name) else Path(name).expanduser())


def _view(frame: Frame, capture: Capture, data: Data) -> View:
    described = frame.camera
    if data.axes == "opencv":
        described = described.moved(described.camera_to_world * FLIP_AXES)
    size, turn = images.size_for_camera(frame.photo, (described.width, described.height))
    camera = described.resized(*size)
    if data.downscale:
        camera = camera.reduced(data.downscale)
    elif capture.format == "llff" and described.width / data.llff_factor < size[0] - 1:
        camera = described.reduced(data.llff_factor)
    if not data.pixel_centres:
        camera = authors.through_corners(camera, described, capture)
    frame = dataclasses.replace(
        frame,
        mask=None if capture.masks_outline_object and not data.cut_out_object else frame.mask,
        depth_unit=data.depth_unit or frame.depth_unit,
        depth_along=data.depth_along or frame.depth_along,
    )
    require(
        not data.cut_out_object or frame.mask,
        f"Data.cut_out_object is set, but {frame.photo.name} has no mask. Add the masks or unset it.",
    )
    return View(frame, camera, turn, data.cut_out_object)
