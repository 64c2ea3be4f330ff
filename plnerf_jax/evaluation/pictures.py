"""Colour, depth and error as pictures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image, ImageDraw, ImageFont

from plnerf_jax.evaluation import surfaces
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.rendering.images import Layers, Picture
from plnerf_jax.system.files import replacing

Pixels = UInt8[np.ndarray, "height width 3"]

_LARGE_ERROR = 0.25
_MOST_CLASSES = 63  # More channels than this are taken for features.
_FITTED_PIXELS = 2048  # About this many of a picture's choose an extra output's colours.


def to_bytes(rgb: Float[np.ndarray, "height width 3"]) -> Pixels:
    return np.rint(255 * np.clip(np.nan_to_num(rgb), 0, 1)).astype(np.uint8)


def depth_range(pictures: Sequence[Picture]) -> tuple[float, float]:
    """The distances between which nearly all solid pixels lie."""
    solid = np.concatenate([picture.distance[picture.opacity > 0.95] for picture in pictures])
    low, high = np.percentile(solid if solid.size else pictures[0].distance, [1, 99])
    return float(max(low, 1e-9)), float(max(high, 1.001 * low, 2e-9))


def depth_picture(picture: Picture, limits: tuple[float, float] | None = None) -> Pixels:
    """Near is red and far is blue, on a logarithmic scale. Empty rays are white."""
    low, high = limits or depth_range([picture])
    nearness = np.log(high / np.clip(picture.distance, low, high)) / np.log(high / low)
    opacity = picture.opacity[..., None]
    return to_bytes(_coloured(nearness, "turbo") * opacity + 1 - opacity)


def median_picture(layers: Layers, limits: tuple[float, float] | None = None) -> Pixels:
    """Median depth, in the colours of `depth_picture`."""
    return depth_picture(Picture(layers.rgb, layers.median, 1.0 * (layers.opacity > 0.5)), limits)


def normal_picture(layers: Layers, camera: Camera) -> Pixels:
    """Red, green and blue are the normal's parts to the camera's right, top and back. Empty rays are white."""
    local = surfaces.normals(surfaces.DepthMap(camera, layers.surface)) @ camera.camera_to_world[:, :3]
    return to_bytes(np.where(layers.surface[..., None] > 0, 0.5 + local / 2, 1))


def extra_picture(layers: Layers, name: str, like: Sequence[Layers] = ()) -> Pixels:
    """One of a field's extras, in colours that suit the pictures `like`, or else this one. Empty rays are white.

    One channel gets a colour map, and three are red, green and blue. Other few channels are classes, of which the
    largest shows. Many are features, of which the first three principal components show.
    """
    values = _solid(layers, name)
    count, opacity = values.shape[-1], layers.opacity[..., None]
    if count not in (1, 3) and count <= _MOST_CLASSES:
        colours = _coloured(values.argmax(axis=-1) * 0.618034 % 1, "hsv")  # Golden steps keep any number apart.
        return to_bytes(0.9 * colours * opacity + 1 - opacity)
    parts = [_solid(one, name)[one.opacity > 0.5] for one in like or [layers]]
    known = np.concatenate([part[:: len(part) // _FITTED_PIXELS + 1] for part in parts])
    known = known if len(known) else np.zeros((1, count))
    if count > 3:
        axes = np.linalg.eigh(np.cov(known.T, ddof=0))[1][:, :-4:-1]
        values, known = values @ axes, known @ axes
    low, high = np.percentile(known, [1, 99], axis=0)
    if count == 3:  # Colours and unit vectors look as they usually do.
        reach = max(1.0, high.max(), -low.min())
        low, high = -reach * (low.min() < -0.05), reach
    shares = np.clip((values - low) / np.maximum(high - low, 1e-3 * np.abs(high) + 1e-12), 0, 1)
    return to_bytes((_coloured(shares[..., 0], "viridis") if count == 1 else shares) * opacity + 1 - opacity)


def _solid(layers: Layers, name: str) -> Float[np.ndarray, "height width channels"]:
    """The values as they would be if each ray were opaque."""
    values = np.nan_to_num(np.atleast_3d(layers.extras[name]), posinf=0, neginf=0)
    return values / np.maximum(layers.opacity[..., None], 1e-3)


def error_picture(rgb: np.ndarray, truth: np.ndarray) -> Pixels:
    """Black for no error, and brightest from a mean absolute error of 0.25."""
    return to_bytes(_coloured(np.abs(rgb - truth).mean(axis=-1) / _LARGE_ERROR, "magma"))


def labelled(pixels: Pixels, label: str) -> Pixels:
    """With the label in its top left corner, small enough to fit."""
    import matplotlib

    image, file = Image.fromarray(pixels), Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    size = max(6, min(max(10, image.height / 20), 1.6 * image.width / (len(label) + 1)))
    draw, font = ImageDraw.Draw(image, "RGBA"), ImageFont.truetype(file, size)
    _, _, right, bottom = draw.textbbox((size / 3, size / 5), label, font)
    draw.rectangle((0, 0, right + size / 3, max(bottom, 1.3 * size) + size / 5), (0, 0, 0, 170))
    draw.text((size / 3, size / 5), label, "white", font)
    return np.asarray(image)


def _coloured(values: Float[np.ndarray, "height width"], colour_map: str) -> Float[np.ndarray, "height width 3"]:
    import matplotlib

    return matplotlib.colormaps[colour_map](values)[..., :3]


def save(path: Path, pixels: Pixels) -> None:
    with replacing(path) as temporary:
        Image.fromarray(pixels).save(temporary)
