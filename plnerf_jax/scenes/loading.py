"""From the `Data` settings to a `Scene`."""

import dataclasses
from pathlib import Path

from plnerf_jax.geometry.space import Space
from plnerf_jax.scenes import (
    alpha,
    authors,
    bit_depth,
    bounds,
    builtin,
    corrections,
    extras,
    few_views,
    formats,
    images,
    plausibility,
    prepared,
    reductions,
    upright,
)
from plnerf_jax.scenes.capture import Capture, Frame
from plnerf_jax.scenes.scene import Scene, View
from plnerf_jax.scenes.settings import Data
from plnerf_jax.scenes.stand_ins import without_stand_ins
from plnerf_jax.scenes.subject import Points
from plnerf_jax.system.errors import require, suggest


def load_scene(data: Data) -> Scene:
    """Reads the scene's cameras and a few photos. The rest are read when a view is asked for them.

    `checking.checked_scene` also compares the cameras with the photos, as a new run does.
    """
    return scene_of(read_capture(data), data)


def read_capture(data: Data) -> Capture:
    name = data.dir or builtin.NAME
    if name.startswith(prepared.PREFIX):
        capture = prepared.read(name, data)
    else:
        capture = formats.read(builtin.folder(name) if builtin.is_builtin(name) else Path(name).expanduser(), data)
        capture = reductions.with_shipped_photos(capture, data)
    require(capture.frames, f"{name} has no view with both a camera and a photo. {' '.join(capture.notes)}")
    capture = capture if data.revision > 3 else _without_skew(capture)
    capture = without_stand_ins(capture) if data.revision > 1 else capture
    return alpha.interpreted(capture, data) if data.revision > 2 else capture


def splits_of(capture: Capture, data: Data) -> dict[str, list[View]]:
    require(
        data.order == "given" or (len(capture.frames) > 1 and not any("is lost" in note for note in capture.notes)),
        "Data.order cannot pair a single view, or views of which some have lost their pose. Rename the photos instead.",
    )
    frames = corrections.corrected(capture, data).frames
    splits: dict[str, list[View]] = {"train": [], "val": [], "test": []}
    listed = any(frame.split for frame in frames)
    bits = bit_depth.used_bits(frame.photo for frame in frames) if data.revision > 2 else 16
    views = upright.turned_alike([_view(frame, capture, data, bits) for frame in frames], data)
    if data.extras:
        maps = extras.Maps(data.extras, _folder(data), frames)
        views = [dataclasses.replace(view, maps=maps) for view in views]
    for index, (frame, view) in enumerate(zip(frames, views, strict=True)):
        held_out = not listed and data.holdout and index % data.holdout == 0 and len(frames) > 1
        split = frame.split or ("test" if held_out else "train")
        splits.setdefault(split, []).append(view)
    pool = splits["train"]
    if data.validation and not splits["val"]:
        splits["val"] = pool[data.validation // 2 :: data.validation]
        splits["train"] = [view for view in pool if view not in splits["val"]]
    for name in data.leave_out:
        names = [view.name for view in pool]
        splits |= {split: [v for v in splits[split] if v.name != name or v not in pool] for split in ("train", "val")}
        require(
            name in names and splits["train"],
            f"Data.leave_out has {name!r}, no training photo. {suggest(name, names[:200])}",
        )
    if data.train_views:
        splits = few_views.narrowed(splits, pool, data)
    return {split: views for split, views in splits.items() if views}


def scene_of(capture: Capture, data: Data) -> Scene:
    splits, frames = splits_of(capture, data), capture.frames
    if data.train_views:  # The frame and bounds are those of all the photos, so that runs on any of them compare.
        return dataclasses.replace(scene_of(capture, dataclasses.replace(data, train_views=None)), splits=splits)
    views = [view for part in splits.values() for view in part]
    notes = capture.notes + bit_depth.notes(views[0].bits) + plausibility.notes(views)
    if _to_srgb(data) and images.colour_space(frames[0].photo):
        notes.append(f"{frames[0].name} and any photos like it state another colour space, and are converted to sRGB.")
    if any(frame.split for frame in frames) and list(splits) == ["train"]:
        notes.append(
            "The scene has no test views, so there is nothing to evaluate on. Data.validation = 8 holds out every "
            "8th photo, for eval --split=val."
        )
    masked = any(frame.mask for frame in frames) and not capture.masks_outline_object
    return Scene(data.dir or builtin.NAME, capture.format, splits, space_of(capture, splits, data), notes, None, masked)


def space_of(capture: Capture, splits: dict[str, list[View]], data: Data, points: Points | None = None) -> Space:
    """`points` are matched 3D points, for a scene whose files give none."""
    views = next(iter(splits.values()))
    if data.frame == "derived":
        everywhere = [view.camera for part in splits.values() for view in part]
        space = bounds.derive_space(capture, views, data, points, everywhere)
        if data.revision > 4 and not (data.box or capture.box):
            space = upright.levelled(space, views)
        return dataclasses.replace(space, up=upright.world_up(views, capture))
    listed = any(frame.split for frame in capture.frames)
    return authors.space(capture, views if listed else [view for part in splits.values() for view in part], data)


def absolute(name: str | None) -> str | None:
    """A scene's name in a form that holds from any working directory."""
    if name is None or builtin.is_builtin(name):
        return name
    if name.startswith(prepared.PREFIX):
        return prepared.absolute(name)
    return str(Path(name).expanduser().resolve())


def with_absolute_paths(data: Data) -> Data:
    """The same settings in a form that holds from any working directory. A folder within the scene stays relative."""
    data = dataclasses.replace(data, dir=absolute(data.dir))
    outside = {
        name: str(path.resolve())
        for name, given in (data.extras or {}).items()
        if (path := Path(given).expanduser()).is_dir() and not extras.in_scene(given, _folder(data))
    }
    return dataclasses.replace(data, extras=data.extras and data.extras | outside)


def _folder(data: Data) -> Path:
    name = data.dir or builtin.NAME
    if builtin.is_builtin(name):
        return builtin.folder(name)
    return formats.opened(Path(name.removeprefix(prepared.PREFIX)).expanduser(), data.revision)


def _without_skew(capture: Capture) -> Capture:
    frames = [dataclasses.replace(one, camera=dataclasses.replace(one.camera, skew=0.0)) for one in capture.frames]
    large = any(abs(c.skew) * c.fx / c.fy * c.height / 2 > 1 for c in (frame.camera for frame in capture.frames))
    notes = ["The cameras' skew moves pixels by more than one, and is dropped. Data.revision = 4 models it."] * large
    return dataclasses.replace(capture, frames=frames, notes=capture.notes + notes)


def _view(frame: Frame, capture: Capture, data: Data, bits: int) -> View:
    camera, turn = reductions.sized(frame, capture, data)
    if not data.pixel_centres:
        camera = authors.through_corners(camera, frame.camera, capture)
    masked = data.cut_out_object or (data.masks and not capture.masks_outline_object)
    frame = dataclasses.replace(
        frame,
        mask=frame.mask if masked and frame.mask_revision <= data.revision else None,
        depth_unit=data.depth_unit or frame.depth_unit,
        depth_along=data.depth_along or frame.depth_along,
    )
    require(
        not data.cut_out_object or frame.mask,
        f"Data.cut_out_object is set, but {frame.photo.name} has no mask. Add the masks or unset it.",
    )
    return View(frame, camera, turn, data.cut_out_object, bits=bits, to_srgb=_to_srgb(data))


def _to_srgb(data: Data) -> bool:
    """The authors' loaders take a photo's stored values as they are."""
    return data.revision > 3 and data.frame == "derived"
