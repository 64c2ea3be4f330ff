"""SDFStudio: `meta_data.json`."""

from pathlib import Path
from typing import Any

import numpy as np

from plnerf_jax.geometry.boxes import Box, as_box
from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import Capture, Frame, Losses, Source, check_view_count, numbers
from plnerf_jax.scenes.formats import dtu, json_cameras, matrices
from plnerf_jax.scenes.formats.filenames import DEPTH_SUFFIXES, PHOTO_SUFFIXES, Finder, file_called, missing_note
from plnerf_jax.system.errors import require
from plnerf_jax.system.files import read_json

NAME = "sdfstudio"
LOOKS_FOR = "meta_data.json"


def recognises(folder: Path) -> bool:
    return file_called(folder, "meta_data.json").is_file()


def read(folder: Path) -> Capture:
    path, finder = file_called(folder, "meta_data.json"), Finder(folder)
    meta = read_json(path)
    require(
        isinstance(meta, dict) and isinstance(meta.get("frames"), list), f'{path} has no "frames". Export it again.'
    )
    require(
        str(meta.get("camera_model", "OPENCV")).upper() in ("OPENCV", "PINHOLE"),
        f"{path} has the camera model {meta.get('camera_model')}, which this layout cannot describe. Undistort it.",
    )
    check_view_count(len(meta["frames"]), path)
    frames, lost, missing, notes = [], Losses(), [], {}

    def beside(entry: dict[str, Any], key: str, suffixes: tuple[str, ...]) -> Source | None:
        found = finder.find(str(entry[key]), suffixes) if entry.get(key) else None
        if entry.get(key) and not found:
            notes[key] = f'Some files under "{key}" are missing, such as {entry[key]}, so those views go without.'
        return Source.of(found) if found else None

    for index, entry in enumerate(meta["frames"]):
        where = f"{path}, frame {index}"
        require(isinstance(entry, dict) and entry.get("rgb_path"), f'{where} has no "rgb_path". Add it.')
        if not (photo := finder.find(name := str(entry["rgb_path"]))):
            missing.append(name)
            continue
        with lost.skipping(name):
            source = Source.of(photo)
            pose = matrices.from_opencv(entry.get("camtoworld"), f'{where}: "camtoworld"')
            k = matrices.intrinsics(entry.get("intrinsics"), f'{where}: "intrinsics"')
            size = json_cameras.stated_size(json_cameras.Keys(meta, str(path))) or images.stored_size(source)
            camera = matrices.pinhole(k, size, pose, where)
            mask = beside(entry, "foreground_mask", PHOTO_SUFFIXES)
            depth = beside(entry, "sensor_depth_path", DEPTH_SUFFIXES)  # In the poses' units.
            frames.append(Frame(name, camera, source, None, mask, depth, 1.0))
        if entry.get("mono_depth_path") and not entry.get("sensor_depth_path"):
            notes["mono"] = '"mono_depth_path" is not used: monocular depth has no scale.'
    box = _box(meta.get("scene_box"), frames, f'{path}: "scene_box"')
    said = [*missing_note(missing), *lost.notes(), *notes.values()]
    return Capture(NAME, frames, said, "bounded" if box else None, box, None, True, "opencv")


def _box(stated: Any, frames: list[Frame], where: str) -> Box | None:
    if not isinstance(stated, dict) or "aabb" not in stated:
        return None
    corners = numbers(stated["aabb"], where)
    require(corners.shape == (2, 3) and (corners[0] < corners[1]).all(), f"{where} is not a box. Correct it.")
    middle, half = corners.mean(axis=0), np.diff(corners, axis=0)[0] / 2
    room = any((np.abs(frame.camera.centre - middle) < half).all() for frame in frames)
    half *= 1 if room else dtu.TABLE_RADII
    return as_box(middle - half, middle + half)
