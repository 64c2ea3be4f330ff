"""The page's first view, and how far from it the reader may go. script/controls.js keeps to those limits."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from plnerf_jax.geometry import camera_paths
from plnerf_jax.geometry.cameras import Camera, evenly, look_at
from plnerf_jax.runs.run import Run
from plnerf_jax.runs.web.frame import local_pose

_MOST_SIDE, _GLIMPSE_SIDE, _CANDIDATES = 720, 48, 16
_MOST_WIDENING = 2.0
# In radians: how much higher or lower than the photos one may orbit, and how far round a forward-facing scene.
_MORE_TILT, _MOST_TURN = 0.25, 0.45


class Start(NamedTuple):
    camera: Camera  # A pinhole with square pixels, at the size of the still picture.
    distance: float  # To the point that the page orbits, in the input's units.


def start_of(run: Run) -> Start:
    """A level view of the subject, from where photos were taken."""
    space, cameras = run.model.space, run.upright_cameras
    subject = None
    if space.kind == "forward":
        pose = camera_paths.mean_pose(cameras)
    elif camera_paths.circle_a_subject(run.cameras, space, run.up):
        subject = np.mean(space.box, axis=0) if space.isolated else np.array(space.centre)
        usual = camera_paths.orbit(cameras, space, 1, run.up)[0][:, 3]
        nearest = min(cameras, key=lambda one: round(space.scale * float(np.linalg.norm(one.centre - usual)), 4))
        pose = look_at(nearest.centre, subject, run.up)
    else:
        pose = camera_paths.levelled(_facing_what_most_face(run, cameras).camera_to_world, run.up)
    # A hair behind, since a photo's very pose would be refined, and the picture would jump at the first move.
    pose = pose + np.outer(pose[:, 2], [0, 0, 0, 1e-3 / space.scale])
    typical = camera_paths.typical_camera(cameras)
    sides = np.array([typical.width * typical.fy / typical.fx, typical.height])
    width, height = (max(1, round(side)) for side in sides * min(1, _MOST_SIDE / sides.max()))
    camera = camera_paths.with_angle(pose, width, height, camera_paths.vertical_angle(typical))
    distance = _ahead(run, camera) if subject is None else float(np.linalg.norm(subject - camera.centre))
    return Start(_holding_the_object(run, camera) if space.isolated else camera, distance)


def for_page(run: Run, start: Start) -> dict[str, Any]:
    """The first view and the limits, in the normal frame."""
    space, camera = run.model.space, start.camera
    first, distance = local_pose(space, camera), space.scale * start.distance
    poses = np.array([first, *(local_pose(space, one) for one in run.cameras)])
    forward, up = space.kind == "forward", np.array(space.axes) @ run.up
    farthest = np.linalg.norm(poses[:, :, 3] - (first[:, 3] - distance * first[:, 2]), axis=1).max()
    in_view = distance * min(camera.width, camera.height) / 2 / camera.fx
    tilts = np.arcsin(np.clip(poses[:, :, 2] @ up, -1, 1))
    limits = {
        "forward": forward,
        "up": up,
        "tilt": np.clip([tilts.min() - _MORE_TILT, tilts.max() + _MORE_TILT], -np.pi / 2, np.pi / 2),
        "turn": np.pi,  # From the first view's direction.
        "reach": farthest + distance,  # Of the point that is orbited, from where it starts.
        "distance": (distance / 10, 1.5 * distance),
    }
    if forward:
        spread = np.linalg.norm((poses[:, :, 3] - first[:, 3]) @ first[:, :2], axis=1).max()
        turn = min(1.25 * spread / distance, _MOST_TURN)
        limits |= {"up": first[:, 1], "tilt": (-np.pi / 2, np.pi / 2), "turn": turn}
    elif space.isolated:
        limits |= {"tilt": (-np.pi / 2, np.pi / 2), "reach": in_view, "distance": (distance / 10, 3 * distance)}
    elif camera_paths.circle_a_subject(run.cameras, space, run.up):
        limits |= {"reach": in_view, "distance": (distance / 10, 1.2 * farthest)}
    intrinsics = {name: getattr(camera, name) for name in ("width", "height", "fx", "fy", "cx", "cy")}
    return {"start": intrinsics | {"pose": first, "distance": distance}, "limits": limits}


def _glimpse(camera: Camera) -> Camera:
    return camera.reduced(max(1, camera.width / _GLIMPSE_SIDE))


def _ahead(run: Run, camera: Camera) -> float:
    """The distance to what the middle of the view shows."""
    distances = run.layers(_glimpse(camera), supersample=False).median
    rows, columns = (slice(size // 4, size - size // 4) for size in distances.shape)
    return float(np.median(distances[rows, columns]))


def _facing_what_most_face(run: Run, cameras: list[Camera]) -> Camera:
    """Where the photos do not circle a subject, it is taken to be what most of them show."""

    def share(camera: Camera) -> float:
        return camera_paths.share_facing(cameras, camera.centre + _ahead(run, camera) * camera.forward, 25)

    return max(evenly(cameras, _CANDIDATES), key=share)


def _holding_the_object(run: Run, camera: Camera) -> Camera:
    """With a wider angle, if the object would be cut off."""

    def widened(factor: float) -> Camera:
        return dataclasses.replace(camera, fx=camera.fx / factor, fy=camera.fy / factor)

    solid = run.render(_glimpse(widened(_MOST_WIDENING)), supersample=False).opacity > 0.5
    reach = np.abs(2 * (np.argwhere(solid) + 0.5) / solid.shape - 1) + 3 / np.array(solid.shape)
    return widened(float(np.clip(_MOST_WIDENING * reach.max(initial=0), 1, _MOST_WIDENING)))
