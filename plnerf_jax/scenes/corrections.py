"""The settings that correct a misread capture: `Data.order`, `Data.poses`, `Data.axes` and `Data.focal_scale`."""

import dataclasses

import numpy as np

from plnerf_jax.geometry.cameras import FLIP_AXES, Camera, inverted
from plnerf_jax.scenes.capture import Capture
from plnerf_jax.scenes.formats.filenames import numeric_key
from plnerf_jax.scenes.settings import Data

# For each convention, OpenGL's right, up and back as columns in its axes.
AXES = {
    "opengl": np.eye(3),
    "opencv": np.diag(FLIP_AXES[:3]),
    "pytorch3d": np.diag([-1.0, 1, -1]),
    "llff": np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]),
    "upside_down": np.diag([-1.0, -1, 1]),
}


def corrected(capture: Capture, data: Data) -> Capture:
    frames = [
        dataclasses.replace(capture.frames[photo], camera=camera(capture.frames[own].camera, capture, data))
        for photo, own in sorted(pairing(capture, data.order).items())
    ]
    return dataclasses.replace(capture, frames=frames)


def pairing(capture: Capture, order: str) -> dict[int, int]:
    """For each frame's photo, the frame whose camera it takes."""
    if order == "given":
        return {i: i for i in range(len(capture.frames))}
    names = [frame.name for frame in capture.frames]
    text = sorted(range(len(names)), key=names.__getitem__)
    numeric = sorted(text, key=lambda i: numeric_key(names[i]))
    photos, cameras = {
        "numeric": (numeric, text),
        "text": (text, numeric),
        "reversed": (numeric, numeric[::-1]),
        "next": (numeric[:-1], numeric[1:]),
        "previous": (numeric[1:], numeric[:-1]),
    }[order]
    return dict(zip(photos, cameras, strict=True))


def camera(read: Camera, capture: Capture, data: Data) -> Camera:
    pose = read.camera_to_world
    if data.poses == "world_to_camera":  # It is the file's own matrix that is inverted.
        own = FLIP_AXES if capture.axes == "opencv" else 1.0
        pose = inverted(pose * own) * own
    if data.axes != "opengl":
        pose = np.column_stack([pose[:, :3] @ AXES[data.axes], pose[:, 3]])
    return dataclasses.replace(read, camera_to_world=pose, fx=read.fx * data.focal_scale, fy=read.fy * data.focal_scale)
