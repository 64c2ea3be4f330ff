"""What `poses_bounds.npy` leaves out of the COLMAP model that it was made from: fy, the lens and the 3D points.

Mip-NeRF 360's and LLFF's folders hold both, and MultiNeRF takes its cameras from the model.
"""

import dataclasses
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import Capture, Frame
from plnerf_jax.scenes.formats import colmap
from plnerf_jax.system.errors import UserError


def calibrated(capture: Capture, folder: Path) -> Capture:
    """The LLFF capture, in its own frame, with the rest of each camera from the folder's model if the two agree."""

    def noted(note: str, frames: list[Frame] = capture.frames) -> Capture:
        return dataclasses.replace(capture, frames=frames, notes=[*capture.notes, note])

    alone = "so poses_bounds.npy alone gives the cameras, with one focal length and no lens"
    try:
        by_photo = {frame.photo.name: frame for frame in colmap.read(folder).frames}
    except UserError as error:
        return noted(f"The COLMAP model in {folder} cannot be read, {alone}. {error}")
    pairs = [(frame, by_photo[frame.photo.name]) for frame in capture.frames if frame.photo.name in by_photo]
    similarity = _similarity(pairs) if pairs and len(pairs) == len(capture.frames) else None
    if similarity is None:
        return noted(
            f"The COLMAP model in {folder} has other cameras, {alone}. Data.format = 'colmap' reads the model."
        )
    frames = [
        dataclasses.replace(
            theirs,
            name=ours.name,
            camera=theirs.camera.resized(ours.camera.width, ours.camera.height).moved(ours.camera.camera_to_world),
            points=None
            if theirs.points is None
            else np.asarray(theirs.points) @ similarity[:, :3].T + similarity[:, 3],
        )
        for ours, theirs in pairs
    ]
    return noted(
        f"The focal lengths, lenses, masks and 3D points come from the COLMAP model in {folder}. "
        "Data.format = 'llff' reads poses_bounds.npy alone.",
        frames,
    )


def _similarity(pairs: list[tuple[Frame, Frame]]) -> np.ndarray | None:
    """The 3×4 map from the model's frame to that of the poses, or None if they are not the same cameras."""
    for a, b in ((ours.camera, theirs.camera) for ours, theirs in pairs):
        if (
            not images.same_shape((a.width, a.height), (b.width, b.height))
            or abs(a.fx / a.width * b.width / b.fx - 1) > 0.1
        ):
            return None
    to, start = (np.array([frame.camera.camera_to_world for frame in frames]) for frames in zip(*pairs, strict=True))
    turns = Rotation.from_matrix(to[:, :, :3] @ start[:, :, :3].swapaxes(1, 2))
    turn = turns.mean()
    wanted, given = (poses[:, :, 3] - poses[:, :, 3].mean(axis=0) for poses in (to, start))
    scale = np.linalg.norm(wanted) / max(float(np.linalg.norm(given)), 1e-30) or 1.0
    miss = np.linalg.norm(wanted - scale * turn.apply(given))
    if (turns * turn.inv()).magnitude().max() > 0.01 or miss > 0.01 * np.linalg.norm(wanted):
        return None
    linear = scale * turn.as_matrix()
    return np.column_stack([linear, to[:, :, 3].mean(axis=0) - linear @ start[:, :, 3].mean(axis=0)])
