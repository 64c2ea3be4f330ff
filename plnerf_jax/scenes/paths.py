"""Camera paths for videos, in the input's frame."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from plnerf_jax.errors import require
from plnerf_jax.files import read_json
from plnerf_jax.geometry.cameras import Camera, Lens, look_at, unit
from plnerf_jax.geometry.space import Space
from plnerf_jax.scenes import bounds
from plnerf_jax.scenes.capture import check_view_count, checked_pose
from plnerf_jax.scenes.formats import arrays


def orbit(cameras: Sequence[Camera], space: Space, frames: int) -> list[np.ndarray]:
    """Around the subject, or back and forth if the photos cover only one side of it."""
    require(space.kind != "forward", "A forward-facing scene cannot be seen from the side. Use --path=spiral.")
    target, up = np.array(space.centre), up_of(cameras)
    offsets = np.array([camera.centre for camera in cameras]) - target
    radius = np.percentile(np.linalg.norm(offsets, axis=1), 75)
    elevation = np.arcsin(np.clip(np.median(unit(offsets) @ up), -0.9, 0.9))
    x, y, _ = look_at(up, np.zeros(3), offsets[0])[:, :3].T
    angles = np.sort(np.arctan2(offsets @ y, offsets @ x))
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    turn = np.arange(frames) / frames * 2 * np.pi
    if gaps.max() > np.pi / 2:
        turn = angles[gaps.argmax()] + gaps.max() / 2 + np.pi + 0.4 * (2 * np.pi - gaps.max()) * np.sin(turn)
    level = np.outer(np.cos(turn), x) + np.outer(np.sin(turn), y)
    return [look_at(target + radius * (np.cos(elevation) * v + np.sin(elevation) * up), target, up) for v in level]


def spiral(cameras: Sequence[Camera], space: Space, frames: int) -> list[np.ndarray]:
    """Two turns about the mean camera, within the spread of the photos."""
    pose = bounds.mean_pose(cameras)
    axes, centre = pose[:, :3], pose[:, 3]
    radii = np.percentile(np.abs((np.array([camera.centre for camera in cameras]) - centre) @ axes), 70, axis=0)
    target = centre - 3 * space.near * axes[:, 2] if space.kind == "forward" else np.array(space.centre)
    turn = np.arange(frames) / frames * 4 * np.pi
    local = np.stack([np.cos(turn), np.sin(turn), np.sin(turn / 2)], axis=1) * radii
    return [look_at(centre + axes @ offset, target, axes[:, 1]) for offset in local]


def dolly(cameras: Sequence[Camera], space: Space, frames: int) -> list[np.ndarray]:
    """Straight towards the subject, to 0.4 of the distance; in a forward-facing scene, halfway to the near plane."""
    if space.kind == "forward":
        pose = bounds.mean_pose(cameras)
        travel = -0.5 * space.near * pose[:, 2]
    else:
        pose = orbit(cameras, space, 1)[0]
        travel = 0.6 * (space.centre - pose[:, 3])
    return [np.column_stack([pose[:, :3], pose[:, 3] + t * travel]) for t in np.linspace(0, 1, frames)]


PATHS = {"orbit": orbit, "spiral": spiral, "dolly": dolly}


def read_poses(path: Path) -> list[np.ndarray]:
    """Camera-to-world matrices from a .npy file, a JSON list, or a file like `transforms.json`."""
    stored = arrays.load(path) if path.suffix.lower() == ".npy" else read_json(path)
    stored = stored.tolist() if isinstance(stored, np.ndarray) else stored
    stored = stored.get("frames", []) if isinstance(stored, dict) else stored
    require(
        isinstance(stored, list) and stored,
        f'{path} holds no poses. Give a list of 3×4 or 4×4 matrices, or "frames" that each have a "transform_matrix".',
    )
    check_view_count(len(stored), path)
    matrices = [entry.get("transform_matrix") if isinstance(entry, dict) else entry for entry in stored]
    return [checked_pose(matrix, f"{path}, pose {i}") for i, matrix in enumerate(matrices)]


def typical_camera(cameras: Sequence[Camera]) -> Camera:
    """The training camera of median focal length, without its lens or an off-centre principal point."""
    camera = sorted(cameras, key=lambda camera: camera.fx)[len(cameras) // 2]
    return dataclasses.replace(camera, cx=camera.width / 2, cy=camera.height / 2, lens=Lens())


def up_of(cameras: Sequence[Camera]) -> np.ndarray:
    """People hold a camera level, so up is at right angles to every camera's x axis."""
    right, up = (np.array([camera.camera_to_world[:, i] for camera in cameras]) for i in (0, 1))
    spread, directions = np.linalg.eigh(right.T @ right)
    if spread[0] < 0.1 * spread[1] and spread[1] > 0.02 * spread[2]:
        return directions[:, 0] * (np.sign(directions[:, 0] @ up.sum(axis=0)) or 1.0)
    return unit(up.sum(axis=0))
