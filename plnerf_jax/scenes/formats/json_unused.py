"""Naming what a `transforms.json` says of its cameras, masks and depth that is not honoured."""

import re
from pathlib import Path
from typing import Any

from plnerf_jax.scenes.formats import json_cameras, json_layers
from plnerf_jax.scenes.formats.filenames import entries
from plnerf_jax.system.errors import listing

_WHEN_SET = {
    "rolling_shutter": "each photo is taken to have one pose",
    "white_transparent": "white pixels stay opaque. Save the photos with an alpha channel",
    "black_transparent": "black pixels stay opaque. Save the photos with an alpha channel",
    "n_frames": "all the frames are read. Remove those that you do not want",
    "sharpness_discard_threshold": "blurred photos are kept. Remove those that you do not want",
    "driver_parameters": "the lighting is taken to be constant",
}
_TIMES = ("time", "times", "time_id")
_MAY_MATTER = re.compile(
    r"mask|depth|distort|intrinsic|extrinsic|focal|lens|fov|skew|crop|shift|fisheye|pose|c2w|w2c|_to_|matrix|^[kps]\d*$",
    re.IGNORECASE,
)
_HARMLESS = {"applied_transform", "rotation"}
_BESIDE = {
    r"rays_.*\.dat": "rays come from the camera",
    r".*\.alpha\.\w+": "put alpha in the photos themselves",
}


def notes(path: Path, meta: dict[str, Any], photo_folders: set[Path]) -> list[str]:
    levels = [json_cameras.flattened(level) for level in (meta, *meta["frames"])]
    values = [(key, value) for level in levels for key, value in level.items() if key != "frames" and _is_set(value)]
    keys = {key for key, _ in values}
    found = [f'"{key}" in {path} is not honoured: {effect}.' for key, effect in _WHEN_SET.items() if key in keys]
    if any(level.get("transform_matrix_end") not in (None, level.get("transform_matrix_start")) for level in levels):
        found.append(f'"transform_matrix_end" in {path} is not honoured: each photo has the pose of its start.')
    if any(len({str(frame.get(key)) for frame in meta["frames"]}) > 1 for key in _TIMES):
        found.append(
            f"The frames in {path} have times, as a moving scene's do in D-NeRF. The model is static, so whatever "
            "moves will be a blur. Keep the frames of one moment, or mask what moves."
        )
    known = json_cameras.KEYS | json_layers.KEYS | _HARMLESS | {"transform_matrix_end"}
    if unknown := sorted(key for key in keys - known if _MAY_MATTER.search(key)):
        found.append(
            f"{path} has keys that are not read: {listing(unknown)}. If they change a camera, a mask or a depth, "
            "restate them with the keys that docs/data.md points to."
        )
    files = [file for folder in sorted(photo_folders) for file in entries(folder)]
    for pattern, effect in _BESIDE.items():
        if file := next((file for file in files if re.fullmatch(pattern, file.name)), None):
            found.append(f"{file} and its like are not read: {effect}.")
    return found


def _is_set(value: Any) -> bool:
    return any(map(_is_set, value)) if isinstance(value, list) else bool(value)
