"""JSON camera files: NeRF's Blender scenes, the PL-NeRF authors' variants, instant-ngp and nerfstudio."""

import dataclasses
import re
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from plnerf_jax.errors import listing, require
from plnerf_jax.files import read_json
from plnerf_jax.geometry.cameras import Camera, Lens
from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import (
    Capture,
    Frame,
    Source,
    check_view_count,
    checked_camera,
    checked_pose,
    numbers,
)
from plnerf_jax.scenes.formats.paths import PHOTO_SUFFIXES, Finder, entries, file_called, missing_note

LOOKS_FOR = "transforms.json or transforms_train.json"

_SPLITS = ("train", "val", "test")
_SPLIT_FILE = re.compile(
    r"transforms_(?:radius(?P<radius>[\d.]+)_)?(?P<split>train|val|test)\.json|(?P<first>train|val|test)_transforms\.json"
)
_PERSPECTIVE = ("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV")


def recognises(folder: Path) -> bool:
    return bool(_split_files(folder)) or file_called(folder, "transforms.json").is_file()


def read(folder: Path) -> Capture:
    files: dict[Any, Path] = _split_files(folder)
    single = file_called(folder, "transforms.json")
    if single.is_file() and "train" not in files:
        files = {"train" if files else None: single} | files
    finder = Finder(folder)
    frames, missing, bounded = [], [], False
    notes: list[str] = []
    for split, path in files.items():
        meta = read_json(path)
        require(
            isinstance(meta, dict) and isinstance(meta.get("frames"), list),
            f'{path} has no "frames" list. Export the cameras again.',
        )
        check_view_count(len(meta["frames"]), path)
        bounded |= str(meta.get("aabb_scale")) in ("1", "1.0")  # instant-ngp's mark of a scene within its cube.
        found = []
        for index, entry in enumerate(meta["frames"]):
            where = f"{path}, frame {index}"
            name = entry.get("file_path") if isinstance(entry, dict) else None
            require(isinstance(name, str), f'{where} has no "file_path". Add it or remove the frame.')
            if photo := finder.find(str(name)):
                found.append(_frame(meta | entry, photo, split, finder, f"{where} ({name})", notes))
            else:
                missing.append(str(name))
        if split is None:
            found = _listed_splits(sorted(found, key=lambda frame: frame.name), meta, finder, notes)
        frames += found
    notes = missing_note(missing) + notes[:20]
    return Capture(
        "transforms" if single in files.values() else "blender", frames, notes, "bounded" if bounded else None
    )


def _split_files(folder: Path) -> dict[str, Path]:
    """Each split's file. The fixed-distance sets add splits such as `test_0.25`."""
    files = {}
    for path in entries(folder):
        if match := _SPLIT_FILE.fullmatch(path.name.lower()):
            suffix = "" if match["radius"] in (None, "1", "1.0") else f"_{match['radius']}"
            files[(match["split"] or match["first"]) + suffix] = path
    if not any(split in files for split in _SPLITS) and len({split.partition("_")[2] for split in files}) == 1:
        files = {split.partition("_")[0]: path for split, path in files.items()}
    return files


def _frame(
    entry: dict[str, Any], photo: Path, split: str | None, finder: Finder, where: str, notes: list[str]
) -> Frame:
    source = Source.of(photo)
    name = photo.relative_to(finder.root).as_posix() if photo.is_relative_to(finder.root) else photo.name
    frame = Frame(name, _camera(entry, source, where), source, split)
    if entry.get("mask_path"):
        mask = finder.find(str(entry["mask_path"]))
        require(mask, f'{where}: the mask {entry["mask_path"]} is missing. Restore it or remove "mask_path".')
        frame = dataclasses.replace(frame, mask=Source.of(mask) if mask else None)
    if entry.get("depth_file_path"):
        if depth := _depth_file(entry, finder):
            along = entry.get("depth_along", "axis")
            require(along in ("axis", "ray"), f'{where}: "depth_along" is {along!r}. Use "axis" or "ray".')
            unit = _number(entry, where, "depth_unit_scale_factor")
            if (largest := _number(entry, where, "max_depth")) is not None:
                unit = largest / 255
            frame = dataclasses.replace(frame, depth=Source.of(depth), depth_unit=unit, depth_along=along)
        else:
            notes.append(f"The depth map {entry['depth_file_path']} is missing, so {name} has no depth.")
    return frame


def _depth_file(entry: dict[str, Any], finder: Finder) -> Path | None:
    name = str(entry["depth_file_path"])
    names = [name]
    if not PurePosixPath(name).suffix and "max_depth" in entry:  # The authors' spellings.
        names = [name + "0000.png", name + "0001.png", name[:-1] + ".png", name]
    return next(filter(None, (finder.find(name, (*PHOTO_SUFFIXES, ".npy")) for name in names)), None)


def _number(entry: dict[str, Any], where: str, key: str) -> float | None:
    if entry.get(key) is None:
        return None
    value = numbers(entry[key], f'{where}: "{key}"')
    require(value.ndim == 0, f'{where}: "{key}" should be one number. Correct it.')
    return float(value)


def _camera(entry: dict[str, Any], photo: Source, where: str) -> Camera:
    def get(key: str) -> float | None:
        return _number(entry, where, key)

    def focal(axis: str, side: float) -> float | None:
        angle = get(f"camera_angle_{axis}")
        return get(f"fl_{axis}") or (float(side / 2 / np.tan(angle / 2)) if angle else None)

    width, height = get("w"), get("h")
    if width is None or height is None:
        width, height = images.stored_size(photo)
    fx, fy, cx, cy = focal("x", width), focal("y", height), get("cx"), get("cy")
    require(fx or fy, f'{where} has no focal length. Add "fl_x" or "camera_angle_x".')
    require("transform_matrix" in entry, f'{where} has no "transform_matrix". Add it or remove the frame.')
    camera = Camera(
        round(width),
        round(height),
        fx or fy or 0.0,
        fy or fx or 0.0,
        width / 2 if cx is None else cx,
        height / 2 if cy is None else cy,
        checked_pose(entry["transform_matrix"], f'{where}: "transform_matrix"'),
        _lens(entry, where),
    )
    return checked_camera(camera, where)


def _lens(entry: dict[str, Any], where: str) -> Lens:
    model = entry.get("camera_model", "OPENCV")
    fisheye = model == "OPENCV_FISHEYE" or str(entry.get("is_fisheye")).lower() in ("true", "1")
    require(
        fisheye or model in _PERSPECTIVE,
        f"{where} has the camera model {model}, which is not supported. Convert the photos to a perspective "
        "or OPENCV_FISHEYE model.",
    )
    names = ("k1", "k2", "k3", "k4", "p1", "p2")
    terms = {name: _number(entry, where, name) or 0.0 for name in names}
    if entry.get("distortion_params") is not None:
        listed = numbers(entry["distortion_params"], f'{where}: "distortion_params"')
        require(listed.shape == (6,), f'{where}: "distortion_params" should list {", ".join(names)}.')
        terms = dict(zip(names, listed.tolist(), strict=True))
    return Lens(**terms, fisheye=float(fisheye))


def _listed_splits(frames: list[Frame], meta: dict[str, Any], finder: Finder, notes: list[str]) -> list[Frame]:
    """Applies nerfstudio's `train_filenames` and the like. A photo may be in several splits."""
    lists = {split: meta[f"{split}_filenames"] for split in _SPLITS if isinstance(meta.get(f"{split}_filenames"), list)}
    if not lists:
        return frames
    chosen = {split: {str(finder.find(str(name))) for name in names} for split, names in lists.items()}
    everywhere = set().union(*chosen.values())
    unlisted = [frame for frame in frames if frame.photo.name not in everywhere]
    if "train" not in chosen:
        chosen["train"] = {frame.photo.name for frame in unlisted}
    elif unlisted:
        notes.append(f"Skipped {len(unlisted)} views that no split lists: {listing([f.name for f in unlisted])}.")
    return [
        dataclasses.replace(frame, split=split)
        for split, photos in chosen.items()
        for frame in frames
        if frame.photo.name in photos
    ]
