"""How the page takes views in the input's frame, though it is written in the normal one and tells no location.

Far from its origin, the map between the two frames is a location. The page then holds that map only encrypted, once
for each of the scene's cameras, with the camera's exact position as the key. So any one of the scene's views opens it,
and whoever can give one knows the location already. script/frame.js does the opening.
"""

import hashlib
import secrets
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.geometry.space import Space

# Positions are rounded to this in the normal frame, where cameras stand about 4 from the subject. It forgives another
# machine's rounding, and leaves 10^15 keys to try within one unit of a guess.
_CELL = 1e-5


def local_pose(space: Space, camera: Camera) -> np.ndarray:
    """The camera's matrix in the normal frame."""
    axes = np.array(space.axes) @ camera.camera_to_world[:, :3]
    return np.column_stack([axes, space.normalise(camera.centre)])


def for_page(space: Space, cameras: Callable[[], Sequence[Camera]]) -> dict[str, Any]:
    """The centre and the axes as twelve numbers, or else those encrypted for each of `cameras()`."""
    numbers = np.array([space.centre, *space.axes], "<f8").ravel()
    if not space.far_from_origin:
        return {"numbers": numbers}
    salt, cell, sealed = secrets.token_hex(16), _CELL / space.scale, {}
    for camera in cameras():
        key = ",".join(str(int(index)) for index in np.floor(camera.centre / cell))
        stream = b"".join(hashlib.sha512(f"{salt} {key} {block}".encode()).digest() for block in range(2))
        sealed[stream[-16:].hex()] = bytes(a ^ b for a, b in zip(numbers.tobytes(), stream, strict=False)).hex()
    return {"salt": salt, "cell": cell, "sealed": dict(sorted(sealed.items()))}
