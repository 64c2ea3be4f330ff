"""The built-in scene, ray-traced on first use and cached in the Blender format.

`builtin` has its cameras on a hemisphere, `builtin:random` at 0.5 to 1 of that radius, and `builtin:0.25` (or
any other number) at that fraction of it. Each has exact depth, and the true surface in `surface.ply`.
"""

import logging
import shutil
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image
from tqdm.auto import tqdm

from plnerf_jax.geometry.cameras import Camera, look_at
from plnerf_jax.scenes import images
from plnerf_jax.scenes.builtin.solids import surface
from plnerf_jax.scenes.builtin.tracer import trace
from plnerf_jax.scenes.capture import Frame
from plnerf_jax.scenes.formats import transforms
from plnerf_jax.scenes.scene import View
from plnerf_jax.system import locks
from plnerf_jax.system.devices import cache_dir
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import write_json

NAME = "builtin"

_VERSION = 1  # Runs record the scene's fingerprint, so a changed scene needs a new name, not just a new number.
_RADIUS = 4.0
_FIELD_OF_VIEW = 0.69
_SUBPIXELS = 3  # Odd, so that one ray passes through the pixel's centre and gives its depth.
_VIEWS = (("train", 80), ("val", 4), ("test", 16))
_log = logging.getLogger(__name__)


def is_builtin(name: str) -> bool:
    return name.partition(":")[0] == NAME


def folder(name: str = NAME) -> Path:
    """The cached folder of a variant, made first if need be."""
    distances = _distances(name)
    target = cache_dir() / "scenes" / f"{NAME}-v{_VERSION}-{distances[0]:g}-{distances[1]:g}"
    if target.exists():
        return target
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with locks.held(Path(f"{target}.lock")):
            if not target.exists():
                _log.info(
                    "Ray-tracing the built-in scene into %s. This is done once, and takes under a minute.", target
                )
                partial = Path(f"{target}.partial")
                shutil.rmtree(partial, ignore_errors=True)
                write_scene(partial, distances)
                partial.rename(target)
    except OSError as error:
        raise UserError(
            f"The built-in scene cannot be written to {target} ({error.strerror}). Set PLNERF_CACHE to a folder that "
            "you can write to."
        ) from error
    return target


def mean_colours(views: Sequence[View]) -> list[list[float]]:
    return [_premultiplied(view.rgba()).mean(axis=(0, 1)).round(3).tolist() for view in views]


def is_faithful(name: str, split: str = "train") -> bool:
    """Whether a split's cached photos are what tracing gives, but for the few rays that graze an edge."""
    frames = transforms.read(folder(name)).frames

    def faithful(frame: Frame) -> bool:
        stored = images.read_photo(frame.photo, (frame.camera.width, frame.camera.height))
        gaps = np.abs(_premultiplied(stored) - _premultiplied(_photograph(frame.camera)[0])).max(axis=-1)
        return bool(gaps.max() < 2.1 * 255 / _SUBPIXELS**2 and (gaps > 2).mean() < 0.002)

    with ThreadPoolExecutor(4) as pool:
        return all(pool.map(faithful, (frame for frame in frames if frame.split == split)))


def _premultiplied(rgba: np.ndarray) -> np.ndarray:
    return np.dstack([rgba[..., :3] * (rgba[..., 3:] / 255), rgba[..., 3]])


def write_scene(
    target: Path,
    distances: tuple[float, float] = (1.0, 1.0),
    size: int = 128,
    views: tuple[tuple[str, int], ...] = _VIEWS,
) -> None:
    """Writes the scene with cameras between these fractions of the usual radius."""
    focal = size / 2 / np.tan(_FIELD_OF_VIEW / 2)
    bar = tqdm(total=sum(count for _, count in views), desc="Ray-tracing the built-in scene", disable=None)
    with bar, ThreadPoolExecutor(4) as pool:
        for seed, (split, count) in enumerate(views):
            (target / split).mkdir(parents=True)
            frames = []
            poses = _poses(np.random.default_rng(seed), count, distances)
            cameras = [Camera(size, size, focal, focal, size / 2, size / 2, pose) for pose in poses]
            for index, (rgba, depth) in enumerate(pool.map(_photograph, cameras)):
                name = f"{split}/r_{index}"
                Image.fromarray(rgba).save(target / f"{name}.png")
                np.save(target / f"{name}_depth.npy", depth)
                matrix = [*poses[index].tolist(), [0, 0, 0, 1]]
                frames.append({"file_path": name, "depth_file_path": f"{name}_depth.npy", "transform_matrix": matrix})
                bar.update()
            meta = {"camera_angle_x": _FIELD_OF_VIEW, "depth_unit_scale_factor": 1.0, "depth_along": "ray"}
            write_json(target / f"transforms_{split}.json", meta | {"frames": frames})
    surface().export(target / "surface.ply")


def _distances(name: str) -> tuple[float, float]:
    variant = name.partition(":")[2] or "1"
    if variant == "random":
        return 0.5, 1.0
    remedy = f"There is no scene {name}. Use {NAME}, {NAME}:random, or a distance from 0.25 to 1 as in {NAME}:0.5."
    try:
        distance = float(variant)
    except ValueError as error:
        raise UserError(remedy) from error
    require(0.25 <= distance <= 1, remedy)
    return distance, distance


def _poses(random: np.random.Generator, count: int, distances: tuple[float, float]) -> list[np.ndarray]:
    """Evenly spread over the upper hemisphere, on a golden-angle spiral."""
    height = 0.05 + 0.85 * (np.arange(count) + 0.5) / count
    angle = random.uniform(0, 2 * np.pi) + np.arange(count) * np.pi * (3 - np.sqrt(5))
    flat = np.sqrt(1 - height**2)
    centres = np.stack([flat * np.cos(angle), flat * np.sin(angle), height], axis=1)
    centres *= _RADIUS * random.uniform(*distances, size=(count, 1))
    return [look_at(centre, np.zeros(3), np.array([0.0, 0.0, 1.0])) for centre in centres]


def _photograph(camera: Camera) -> tuple[np.ndarray, np.ndarray]:
    n, size = _SUBPIXELS, camera.width
    directions = camera.resized(n * size, n * size).directions().reshape(-1, 3)
    colour, distance = map(np.asarray, trace(camera.centre.astype(np.float32), directions))
    distance = distance.reshape(size, n, size, n)
    alpha = (distance > 0).mean(axis=(1, 3))[..., None]
    colour = colour.reshape(size, n, size, n, 3).mean(axis=(1, 3)) / np.maximum(alpha, 1e-6)
    return np.rint(255 * np.concatenate([colour, alpha], axis=-1)).astype(np.uint8), distance[:, n // 2, :, n // 2]
