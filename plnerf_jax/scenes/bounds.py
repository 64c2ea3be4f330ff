"""Working out a scene's kind, near, far and box from its cameras and photos."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from plnerf_jax.geometry.boxes import Box, as_box, as_tuples
from plnerf_jax.geometry.camera_paths import focus, mean_pose, share_facing
from plnerf_jax.geometry.cameras import Camera, unit
from plnerf_jax.geometry.space import Kind, Space
from plnerf_jax.scenes import subject
from plnerf_jax.scenes.capture import Capture
from plnerf_jax.scenes.scene import View
from plnerf_jax.scenes.settings import Data, check_range
from plnerf_jax.system.errors import require

_BLENDER_RADIUS = 4.0  # The cameras' distance from the subject in the normal frame.
_FORWARD_DEGREES = 25  # Cameras that all look within this angle of their mean are forward-facing.
_NDC_DEGREES = 45  # Past this angle NDC cannot hold the rays, whatever the format says.
_HULL_VIEWS, _HULL_CELLS = 32, 56


def derive_space(capture: Capture, views: Sequence[View], data: Data, points: subject.Points | None = None) -> Space:
    """The space for these training views, with whatever `data` sets taking precedence.

    `points` are matched 3D points, to use in the place of any that the views have.
    """
    cameras = [view.camera for view in views]
    # A few transparent pixels are a border left by undistortion, not a cut-out object.
    transparent = np.mean([(view.rgba()[..., 3] == 0).mean() for view in _spread(views, 3)]) > 0.05
    transparent &= not capture.alpha_is_mask
    kind = data.kind or _kind(capture, cameras, bool(transparent))
    if kind == "forward":
        space = _forward_space(capture, cameras, data)
    else:
        space = _surrounding_space(capture, views, kind, bool(transparent), data, points)
    white = (1.0, 1.0, 1.0) if transparent else (0.0, 0.0, 0.0)
    given = {name: getattr(data, name) for name in ("near", "far", "box") if getattr(data, name) is not None}
    space = dataclasses.replace(space, background=data.background or white, **given)
    check_range(space.near, space.far)
    return space


def uncontracted(space: Space, data: Data) -> Space:
    """A bounded stand-in for an unbounded space, with twice its box unless that was set."""
    low, high = np.array(space.box)
    box = data.box or as_box(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low)
    return dataclasses.replace(space, kind="bounded", box=box, far=data.far or 2 * space.knee / space.scale)


def near_for(space: Space, cameras: Sequence[Camera]) -> float:
    """The paper's near plane for cameras this close to a bounded subject: 2, or 0.5 for close-ups."""
    closest = min(np.linalg.norm(space.normalise(camera.centre)) for camera in cameras)
    return (2.0 if closest > 3.5 else 0.5 if closest > 1.9 else 0.05) / space.scale


def look_backwards(cameras: Sequence[Camera]) -> bool:
    """Whether the cameras' axes meet behind them, as they do when read in the other axis convention."""
    point = focus(cameras)
    return point is not None and share_facing(cameras, point, 120) < 0.1


def _spread(views: Sequence[View], most: int) -> list[View]:
    return [views[i] for i in np.unique(np.linspace(0, len(views) - 1, most).astype(int))]


def _widest_angle(cameras: Sequence[Camera]) -> float:
    forward = np.array([camera.forward for camera in cameras])
    return float(np.degrees(np.arccos(np.clip((forward @ unit(forward.mean(axis=0))).min(), -1, 1))))


def _kind(capture: Capture, cameras: Sequence[Camera], transparent: bool) -> Kind:
    if transparent or capture.kind == "bounded":
        return "bounded"
    limit = _NDC_DEGREES if capture.kind == "forward" else _FORWARD_DEGREES
    if _widest_angle(cameras) > limit:
        return "unbounded"
    # NDC also needs every camera behind one near plane, which a walk down a corridor is not.
    pose = mean_pose(cameras)
    offsets = np.array([camera.centre - pose[:, 3] for camera in cameras]) @ pose[:, :3]
    ahead = np.abs(offsets[:, 2]).max()
    room = capture.depth_range[0] if capture.depth_range else np.abs(offsets[:, :2]).max()
    return "forward" if ahead <= room or capture.kind == "forward" else "unbounded"


def _forward_space(capture: Capture, cameras: Sequence[Camera], data: Data) -> Space:
    require(
        _widest_angle(cameras) <= _NDC_DEGREES,
        f"Data.kind is 'forward', but the cameras look up to {_widest_angle(cameras):.0f}° apart from their "
        f"mean, and NDC allows {_NDC_DEGREES}°. Use 'unbounded' or 'bounded'.",
    )
    require(data.near != 0, "Data.near is 0, but a forward-facing scene needs a near plane above 0.")
    pose = mean_pose(cameras)
    baseline = max(float(np.linalg.norm(camera.centre - pose[:, 3])) for camera in cameras) or 1.0
    closest, farthest = capture.depth_range or (2 * baseline, 20 * baseline)
    near = data.near or 0.75 * closest  # NeRF's margin in front of the closest point.
    zoom = np.mean([(2 * camera.fx / camera.width, 2 * camera.fy / camera.height) for camera in cameras], axis=0)
    corners = np.concatenate([_frustum(camera, np.array([closest, farthest])) for camera in cameras])
    space = Space(
        kind="forward",
        near=near,
        far=max(1000 * near, farthest),
        box=as_box(corners.min(axis=0), corners.max(axis=0)),
        centre=as_tuples(pose[:, 3]),
        scale=1 / near,
        axes=as_tuples(pose[:, :3].T),
        ndc_zoom=as_tuples(zoom),
    )
    seen = space.normalise(np.concatenate([_frustum(camera, np.array([near, space.far])) for camera in cameras]))
    reach = np.abs(seen[:, :2] * zoom / np.maximum(-seen[:, 2:], 1.0)).max(axis=0)
    return dataclasses.replace(space, ndc_reach=as_tuples(reach))


def _frustum(camera: Camera, depths: np.ndarray) -> np.ndarray:
    """The image's four corners at each depth."""
    local = [
        ((x - camera.cx) / camera.fx, (camera.cy - y) / camera.fy, -1)
        for x in (0, camera.width)
        for y in (0, camera.height)
    ]
    return (camera.centre + depths[:, None, None] * (local @ camera.camera_to_world[:, :3].T)).reshape(-1, 3)


def _surrounding_space(
    capture: Capture, views: Sequence[View], kind: Kind, transparent: bool, data: Data, points: subject.Points | None
) -> Space:
    cameras = [view.camera for view in views]
    centre, radius, half = _subject(capture, cameras)
    free = data.revision > 3 and data.frame == "derived" and not capture.box and not (kind == "bounded" and transparent)
    if free and (cube := subject.moved(centre, half, cameras, subject.points_of(views) if points is None else points)):
        centre, half = cube
        radius = max(float(np.linalg.norm(camera.centre - centre)) for camera in cameras)
    if transparent and 3.4 < radius < 4.6 and np.linalg.norm(centre) < 0.3:
        centre, radius = np.zeros(3), _BLENDER_RADIUS  # The Blender scenes keep their frame, as in the paper.
    scale = _BLENDER_RADIUS / radius
    if kind == "unbounded":
        half = max(half, min(data.box_margin * half, radius))
    box = data.box or capture.box or as_box(centre - half, centre + half)
    space = Space(kind=kind, box=box, centre=as_tuples(centre), scale=scale)

    if kind == "bounded" and transparent:
        box = data.box or _visual_hull_box(views, centre, max(radius / 2, half)) or box
        reach = float(np.abs(np.array(box) - centre).max())
        near, far = near_for(space, cameras), 6 / scale
        if reach > 0.55 * radius:  # A wide lens: the subject is larger than the paper's bounds allow.
            near, far = min(near, 0.05 / scale), radius + np.sqrt(3) * reach
        return dataclasses.replace(space, near=near, far=float(far), box=box, isolated=True)

    distances = [float(np.linalg.norm(camera.centre - np.mean(box, axis=0))) for camera in cameras]
    reach = float(np.max(np.diff(box, axis=0))) / 2
    near = max(0.25 * min(distances), 0.02 * radius)
    if capture.depth_range:
        near = 0.9 * capture.depth_range[0]  # LLFF's margin. With more room, a sparse capture fills it with floaters.
    elif kind == "bounded":
        near = max(min(distances) - reach, near)
    edge = max(distances) + reach
    far = edge + 0.5 * reach if kind == "bounded" else 50 * edge
    return dataclasses.replace(space, near=near, far=far, knee=edge * scale)


def _subject(capture: Capture, cameras: Sequence[Camera]) -> tuple[np.ndarray, float, float]:
    """Where the subject is, how far the farthest camera is from it, and half its size."""
    centres = np.array([camera.centre for camera in cameras])
    point = np.mean(capture.box, axis=0) if capture.box else focus(cameras)
    if point is not None and share_facing(cameras, point) > 0.7:
        distances = np.linalg.norm(centres - point, axis=1)
        opening = np.median([max(camera.width / camera.fx, camera.height / camera.fy) / 2 for camera in cameras])
        if distances.min() > 1e-9 * np.abs(centres).max():
            return point, float(distances.max()), float(np.median(distances) * np.clip(opening, 0.25, 1.0))
    # The cameras share no subject, as in a room: take in all of them and what they see nearby.
    point = (centres.min(axis=0) + centres.max(axis=0)) / 2
    spread = float(np.linalg.norm(centres - point, axis=1).max())
    half = spread + (2 * capture.depth_range[0] if capture.depth_range else spread or 1.0)
    return point, half, half


def _visual_hull_box(views: Sequence[View], centre: np.ndarray, half: float) -> Box | None:
    """The box around the cells that no photo shows to be empty."""
    ticks = np.linspace(-half, half, _HULL_CELLS)
    cell = ticks[1] - ticks[0]
    cells = np.indices((_HULL_CELLS,) * 3).reshape(3, -1).T
    seen = np.zeros(len(cells))
    chosen = _spread(views, _HULL_VIEWS)
    for view in chosen:
        view = view.reduced(max(1, min(view.size) // 200))
        camera, solid = view.camera, view.rgba()[..., 3] > 0
        pixels, depth = camera.project(centre + ticks[cells])
        inside = (depth > cell) & ((pixels >= 0) & (pixels < view.size)).all(axis=1)
        column, row = pixels[inside].astype(int).T
        # A cell goes only if all of it is clear of the outline, so that thin parts keep theirs.
        clearance = ndimage.distance_transform_edt(~solid)[row, column]
        keep = np.ones(len(cells), bool)
        keep[inside] = clearance <= 1 + 0.87 * cell * max(camera.fx, camera.fy) / depth[inside]
        cells, seen = cells[keep], (seen + inside)[keep]
    # Corners that few photos see are never carved, so keep only what joins the well-seen cells.
    share = np.zeros((_HULL_CELLS,) * 3)
    share[tuple(cells.T)] = seen / len(chosen)
    hull = ndimage.binary_propagation(share >= 0.75, np.ones((3, 3, 3)), mask=share >= 0.25)
    points = centre + ticks[np.argwhere(hull)]
    return as_box(points.min(axis=0) - cell / 2, points.max(axis=0) + cell / 2) if len(points) else None
