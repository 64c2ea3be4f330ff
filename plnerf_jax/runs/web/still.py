"""What Python draws for the page: its still picture, the pixels that a device is checked against, and depth's key."""

import base64
import dataclasses
import io
from typing import Any

import numpy as np
from PIL import Image

from plnerf_jax.evaluation import pictures
from plnerf_jax.geometry.cameras import Camera, evenly
from plnerf_jax.rendering.images import Picture
from plnerf_jax.runs.run import Run

_CHECKED_ROWS, _CHECKED_COLUMNS = (0.25, 0.5, 0.75), 48
_KEY_COLOURS = 17


def as_address(picture: Picture) -> str:
    """The picture as a JPEG in a data URL. It has no metadata."""
    file = io.BytesIO()
    Image.fromarray(pictures.to_bytes(picture.rgb)).save(file, "JPEG", quality=85)
    return f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"


def checked_pixels(run: Run, camera: Camera, picture: Picture) -> dict[str, Any]:
    """Some of this camera's pixels for script/device.js, from where its `picture` shows more than background."""
    solid = np.argwhere(picture.opacity >= 0.5 * picture.opacity.max())
    rows = []
    for row in sorted({int(solid[int(share * len(solid)), 0]) for share in _CHECKED_ROWS}):
        strip = dataclasses.replace(camera, height=1, cy=camera.cy - row)
        colours = pictures.to_bytes(run.render(strip, supersample=False).rgb)[0].tolist()
        columns = evenly(solid[solid[:, 0] == row, 1].tolist(), _CHECKED_COLUMNS)
        rows.append({"row": row, "pixels": [[column, *colours[column]] for column in columns]})
    return {"rows": rows, "gain": np.ones(3) if run.exposure is None else np.exp(run.exposure(camera))}


def depth_range(picture: Picture) -> tuple[float, float]:
    """The distances that the ends of the colour map stand for, with room for other views than this one."""
    near, far = pictures.depth_range([picture])
    return 0.85 * near, 1.15 * far


def depth_key(limits: tuple[float, float]) -> dict[str, Any]:
    distances = np.geomspace(*limits, _KEY_COLOURS)[None]
    colours = pictures.depth_picture(Picture(np.zeros(3), distances, np.ones_like(distances)), limits)[0]
    near, far = (np.format_float_positional(x, precision=2, fractional=False, trim="-") for x in limits)
    return {"ends": [f"{near} near", f"far {far}"], "colours": [f"#{bytes(colour).hex()}" for colour in colours]}
