"""Warnings about cameras that cannot be right, whatever the photos show."""

from collections.abc import Callable, Sequence

import numpy as np

from plnerf_jax.geometry.cameras import Camera, Lens
from plnerf_jax.scenes.scene import View


def notes(views: Sequence[View]) -> list[str]:
    lenses = {(v.size, v.camera.fx, v.camera.fy, v.camera.cx, v.camera.lens, v.camera.skew): v for v in views}
    checks: list[Callable[[Camera], str | None]] = [_focal, _principal_point, _skew, _fold]
    found = []
    for check in checks:
        faults = ((view, fault) for view in lenses.values() if (fault := check(view.frame.camera)))
        if first := next(faults, None):
            found.append(f"The camera of {first[0].name} {first[1]}")
    return found + _arrangement([view.camera for view in views])


def _focal(camera: Camera) -> str | None:
    half = max(camera.width / camera.fx, camera.height / camera.fy) / 2
    degrees = 2 * np.degrees(half if camera.lens.fisheye else np.arctan(half))
    if not 0.5 < degrees < (380 if camera.lens.fisheye else 155):
        return (
            f"has a focal length of {camera.fx:.4g} pixels, which gives it a field of view of {degrees:.3g}°. If that "
            "is in millimetres, multiply it by the photo's width over the sensor's; Data.focal_scale can do so."
        )
    if not 0.6 < camera.fx / camera.fy < 1 / 0.6:
        return (
            f"has focal lengths of {camera.fx:.4g} across and {camera.fy:.4g} down. Unless the photos are stretched, "
            "make them equal."
        )
    return None


def _principal_point(camera: Camera) -> str | None:
    if 0.2 < camera.cx / camera.width < 0.8 and 0.2 < camera.cy / camera.height < 0.8:
        return None
    return (
        f"has its principal point at ({camera.cx:.4g}, {camera.cy:.4g}), far from the middle of {camera.width}×"
        f"{camera.height}. Unless the photos are crops, give it in pixels, with the size that it was measured at."
    )


def _skew(camera: Camera) -> str | None:
    if abs(camera.skew) < 0.05:
        return None
    return (
        f"has a skew of {camera.skew * camera.fx:.4g} pixels, which slants its columns by "
        f"{np.degrees(np.arctan(abs(camera.skew))):.0f}°. Unless the photos are sheared, calibrate again without skew."
    )


def _fold(camera: Camera) -> str | None:
    """Past the radius at which distortion turns back, no ray reaches a pixel."""
    if camera.lens._replace(fisheye=0.0) == Lens():
        return None
    radius = np.linspace(0, np.pi if camera.lens.fisheye else 6, 600)
    with np.errstate(all="ignore"):
        distorted = camera.lens._replace(p1=0, p2=0, sx=0, sy=0).distort(radius, 0 * radius)[0]
    turns = np.flatnonzero(~(np.diff(distorted) > 0))
    if not len(turns):
        return None
    x, y = np.meshgrid(*(np.linspace(0, side, 40) for side in (camera.width, camera.height)))
    radii = np.hypot((x - camera.cx) / camera.fx, (y - camera.cy) / camera.fy)
    beyond = radii > distorted[turns[0]]
    # A fisheye's corners may lie outside its circle, and show nothing.
    if beyond.mean() < 0.005 or (camera.lens.fisheye and not beyond[20].any() and not beyond[:, 20].any()):
        return None
    return (
        f"has a lens whose distortion folds back at a radius of {distorted[turns[0]]:.2f}, while the corners lie at "
        f"{radii.max():.2f}. The outer {beyond.mean():.0%} of its pixels have no true ray. Calibrate it again with "
        "more terms or as a fisheye, or mask those pixels."
    )


def _at_one_place(cameras: Sequence[Camera]) -> bool:
    centres = np.array([camera.centre for camera in cameras])
    # The bound in units spares a small capture in a map's coordinates, which are in the millions.
    return len(cameras) > 2 and bool(np.ptp(centres, axis=0).max() <= min(1e-4 * np.abs(centres).max(), 0.01))


def _arrangement(cameras: Sequence[Camera]) -> list[str]:
    if not _at_one_place(cameras):
        return []
    turned = np.ptp([camera.camera_to_world[:, :3] for camera in cameras], axis=0).max() > 1e-6
    if not turned:
        return ["Every camera has the same pose, so the poses say nothing. Find them with python -m plnerf_jax.pose."]
    return [
        "All the cameras stand at one place, so no depth can be found. Cameras around a subject look like that when "
        "their matrices are world-to-camera; if these are, set Data.poses = 'world_to_camera'."
    ]
