"""Camera paths for videos, in the input's frame."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import ndimage
from scipy.interpolate import PchipInterpolator
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from plnerf_jax.geometry.boxes import Vector
from plnerf_jax.geometry.cameras import Camera, Lens, look_at, unit
from plnerf_jax.geometry.space import Space
from plnerf_jax.system.errors import require

_DENSE = 8  # Points for each camera, on a path that is smoothed.


def orbit(cameras: Sequence[Camera], space: Space, frames: int, up: np.ndarray) -> list[np.ndarray]:
    """Around the subject, or back and forth if the photos cover only one side of it."""
    require(space.kind != "forward", "A forward-facing scene cannot be seen from the side. Use --path=spiral.")
    target = np.array(space.centre)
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


def spiral(cameras: Sequence[Camera], space: Space, frames: int, up: np.ndarray) -> list[np.ndarray]:
    """Two turns about the mean camera, within the spread of the photos."""
    pose = mean_pose(cameras)
    axes, centre = pose[:, :3], pose[:, 3]
    radii = np.percentile(np.abs((np.array([camera.centre for camera in cameras]) - centre) @ axes), 70, axis=0)
    target = centre - 3 * space.near * axes[:, 2] if space.kind == "forward" else np.array(space.centre)
    turn = np.arange(frames) / frames * 4 * np.pi
    local = np.stack([np.cos(turn), np.sin(turn), np.sin(turn / 2)], axis=1) * radii
    return [look_at(centre + axes @ offset, target, axes[:, 1]) for offset in local]


def dolly(cameras: Sequence[Camera], space: Space, frames: int, up: np.ndarray) -> list[np.ndarray]:
    """Straight towards the subject, to 0.4 of the distance; in a forward-facing scene, halfway to the near plane."""
    if space.kind == "forward":
        pose = mean_pose(cameras)
        travel = -0.5 * space.near * pose[:, 2]
    else:
        pose = orbit(cameras, space, 1, up)[0]
        travel = 0.6 * (space.centre - pose[:, 3])
    return [np.column_stack([pose[:, :3], pose[:, 3] + t * travel]) for t in np.linspace(0, 1, frames)]


def follow(cameras: Sequence[Camera], space: Space, frames: int, up: np.ndarray) -> list[np.ndarray]:
    """Along the cameras' own path, smoothed, at an even pace."""
    poses = _in_order(np.array([camera.camera_to_world for camera in cameras]))
    turns = Rotation.from_matrix(poses[:, :, :3]).as_quat()
    turns[1:] *= np.cumprod(np.where((turns[1:] * turns[:-1]).sum(axis=1) < 0, -1, 1))[:, None]  # q and -q are one.
    moves, swings = (np.linalg.norm(np.diff(x, axis=0), axis=1) for x in (poses[:, :, 3], turns))
    times = np.r_[0, np.cumsum(moves + space.near * swings + 1e-9)]
    dense = np.linspace(0, times[-1], _DENSE * len(poses))
    both = np.column_stack([np.interp(dense, times, values) for values in np.hstack([turns, poses[:, :, 3]]).T])
    both = ndimage.gaussian_filter1d(both, _DENSE * max(0.6, len(poses) / 100), axis=0, mode="nearest")
    both = np.column_stack([np.interp(np.linspace(0, times[-1], frames), dense, values) for values in both.T])
    smoothed = np.dstack([Rotation.from_quat(both[:, :4]).as_matrix(), both[:, 4:]])
    return [levelled(pose, up) for pose in smoothed]


def _in_order(poses: Float[np.ndarray, "n 3 4"]) -> Float[np.ndarray, "n 3 4"]:
    """As they are, unless going from each to its nearest is much shorter, as it is if their names are in no order."""
    centres = poses[:, :, 3]
    order, left = [int(np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmax())], np.ones(len(poses), bool)
    for _ in poses[1:]:
        left[order[-1]] = False
        order.append(int(np.where(left, np.linalg.norm(centres - centres[order[-1]], axis=1), np.inf).argmin()))
    given, nearest = (np.linalg.norm(np.diff(path, axis=0), axis=1).sum() for path in (centres, centres[order]))
    return poses[order] if nearest < 0.5 * given else poses


PATHS = {"orbit": orbit, "spiral": spiral, "dolly": dolly, "follow": follow}


def circle_a_subject(cameras: Sequence[Camera], space: Space, up: np.ndarray) -> bool:
    """Whether they look at the scene's middle from around it, so that an orbit stays where the photos were taken."""
    if space.kind == "forward" or space.isolated:
        return space.isolated
    target, centres = np.array(space.centre), np.array([camera.centre for camera in cameras])
    around = np.array(orbit(cameras, space, 32, up))[:, :, 3]
    gaps = KDTree(centres).query(around)[0] / np.linalg.norm(around - target, axis=1)
    return share_facing(cameras, target, 45) > 0.7 and bool(np.median(gaps) < 0.5)


def levelled(pose: Float[np.ndarray, "3 4"], up: np.ndarray) -> Float[np.ndarray, "3 4"]:
    """Without its roll. One that looks straight down has none to speak of, and is left as it is."""
    return pose if abs(pose[:, 2] @ up) > 0.95 else look_at(pose[:, 3], pose[:, 3] - pose[:, 2], up)


def focus(cameras: Sequence[Camera]) -> Float[np.ndarray, "3"] | None:
    """The point nearest to all the cameras' axes, or None if they are too near parallel to have one."""
    forward = np.array([camera.forward for camera in cameras])
    centres = np.array([camera.centre for camera in cameras])
    across = np.eye(3) - forward[:, :, None] * forward[:, None, :]
    if np.linalg.eigvalsh(across.mean(axis=0))[0] < 1e-3:
        return None
    return np.linalg.solve(across.sum(axis=0), np.einsum("nij,nj->i", across, centres))


def share_facing(cameras: Sequence[Camera], point: np.ndarray, degrees: float = 60) -> float:
    cosines = [unit(point - camera.centre) @ camera.forward for camera in cameras]
    return float(np.mean(np.array(cosines) > np.cos(np.radians(degrees))))


def face_one_point(cameras: Sequence[Camera], degrees: float = 60) -> bool:
    point = focus(cameras)
    return point is not None and share_facing(cameras, point, degrees) > 0.7


def typical_camera(cameras: Sequence[Camera]) -> Camera:
    """The training camera of median focal length, without its lens, skew or an off-centre principal point."""
    camera = sorted(cameras, key=lambda camera: camera.fx)[len(cameras) // 2]
    return dataclasses.replace(camera, cx=camera.width / 2, cy=camera.height / 2, lens=Lens(), skew=0.0)


def upright(cameras: Sequence[Camera], up: Vector | np.ndarray | None) -> list[Camera]:
    """Each camera rolled by the quarter turns that bring its top nearest to `up`, with no lens. None leaves them."""
    if up is None:
        return list(cameras)

    def rolled(c: Camera) -> Camera:
        right, top, back, centre = c.camera_to_world.T
        pose = np.column_stack([top, -right, back, centre])
        return Camera(c.height, c.width, c.fy, c.fx, c.height - c.cy, c.cx, pose)

    def turns(camera: Camera) -> list[Camera]:
        return [camera, once := rolled(camera), twice := rolled(once), rolled(twice)]

    def best(camera: Camera) -> Camera:
        """One that looks straight down has no upright, and stays as it is."""
        return (
            camera
            if abs(camera.forward @ unit(np.array(up))) > 0.95
            else max(turns(camera), key=lambda c: c.camera_to_world[:, 1] @ up)
        )

    return list(map(best, cameras))


def mean_pose(cameras: Sequence[Camera]) -> Float[np.ndarray, "3 4"]:
    mean = np.mean([camera.camera_to_world for camera in cameras], axis=0)
    return look_at(mean[:, 3], mean[:, 3] - mean[:, 2], mean[:, 1])


def with_angle(pose: np.ndarray, width: int, height: int, vertical: float) -> Camera:
    focal = float(height / 2 / np.tan(vertical / 2))
    return Camera(width, height, focal, focal, width / 2, height / 2, pose)


def vertical_angle(camera: Camera) -> float:
    return float(2 * np.arctan(camera.height / 2 / camera.fy))


def through(keyframes: Sequence[Camera], frames: int, up: Vector | np.ndarray = (0, 0, 1)) -> list[Camera]:
    """A smooth path that spends as long between each two keyframes, at the first one's size.

    It is level between level keyframes, and holds still between equal ones. If they all look at one point, it goes
    round that point and keeps it in view.
    """
    require(len(keyframes) > 1, "A path needs two keyframes or more. Add another.")

    def between(values: np.ndarray) -> np.ndarray:
        """By a monotone cubic, which does not overshoot."""
        return PchipInterpolator(np.arange(len(values)), values)(np.linspace(0, len(values) - 1, frames))

    ground = look_at(np.array(up, float), np.zeros(3), keyframes[0].forward)[:, :3]  # Its z is up.
    poses = ground.T @ np.array([camera.camera_to_world for camera in keyframes])
    # Heading, the horizon's slope, and pitch. In this order they are defined for a camera that looks straight down.
    euler = np.unwrap(Rotation.from_matrix(poses[:, :, :3]).as_euler("ZYX"), axis=0)
    turns = ground @ Rotation.from_euler("ZYX", between(euler)).as_matrix()
    if (subject := focus(keyframes)) is not None and share_facing(keyframes, subject, 25) == 1:
        offsets = np.array([(camera.centre - subject) @ camera.camera_to_world[:, :3] for camera in keyframes])
        centres = subject + np.einsum("nij,nj->ni", turns, between(offsets))
    else:
        centres = between(poses[:, :, 3]) @ ground.T
    size, angles = (keyframes[0].width, keyframes[0].height), between(np.array(list(map(vertical_angle, keyframes))))
    return [with_angle(np.column_stack([t, c]), *size, a) for t, c, a in zip(turns, centres, angles, strict=True)]
