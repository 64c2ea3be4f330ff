"""Decoding photos and masks."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, UInt8
from PIL import ExifTags, Image, ImageOps

from plnerf_jax.scenes import masks
from plnerf_jax.scenes.capture import Source
from plnerf_jax.system.errors import UserError, require
from plnerf_jax.system.files import refuse_lfs_pointer

MAX_PIXELS = 150_000_000

Size = tuple[int, int]  # Width and height.

_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "PPM")


@contextlib.contextmanager
def opened(source: Source) -> Iterator[Image.Image]:
    """The image, not yet decoded. Any failure within the block becomes a message that names the file."""
    too_large = f"{source.name} has over {MAX_PIXELS:,} pixels, the limit for one image. Reduce it."
    with (
        source.open() as file,
        warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
    ):
        warnings.filterwarnings("ignore", "Corrupt EXIF")  # Said of any cut TIFF, which gets a better message below.
        refuse_lfs_pointer(file.read(64), source.name)
        file.seek(0)
        try:
            image = Image.open(file, formats=_FORMATS)
            require(image.width * image.height <= MAX_PIXELS, too_large)
            yield image
        except Image.DecompressionBombError as error:
            raise UserError(too_large) from error
        except (OSError, SyntaxError, ValueError) as error:
            raise UserError(
                f"{source.name} is truncated, damaged or not an image ({error}). Copy it again or remove it."
            ) from error


def stored_size(source: Source) -> Size:
    with opened(source) as image:
        return image.size


def size_for_camera(source: Source, described: Size) -> tuple[Size, bool]:
    """The photo's size, and whether it must be turned as its EXIF tag says to have the camera's shape.

    Poses normally describe the stored pixels, so a photo is turned only if it does not fit as it is.
    """
    with opened(source) as image:
        if same_shape(image.size, described):
            return image.size, False
        sideways = image.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
        require(
            sideways and same_shape((image.height, image.width), described),
            f"{source.name} is {image.width}×{image.height}, but its camera is {described[0]}×{described[1]}, "
            "another shape. If the photo was cropped or rotated after it was posed, use the original.",
        )
        return (image.height, image.width), True


def same_shape(a: Size, b: Size) -> bool:
    """Whether one size is the other scaled, up to rounding each side to whole pixels."""
    (w, h), (large_w, large_h) = sorted([a, b])
    return (w - 1) / large_w < (h + 1) / large_h and (h - 1) / large_h < (w + 1) / large_w


def read_photo(source: Source, size: Size, turn: bool = False) -> UInt8[np.ndarray, "height width 4"]:
    """RGBA with straight alpha, at `size`."""
    with opened(source) as image:
        image = ImageOps.exif_transpose(image) if turn else image
        if image.mode.startswith("I"):  # 16-bit grey, which Pillow's own conversion would clip.
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        require(image.mode != "F", f"{source.name} holds floats of unknown range. Save it with 8 or 16 bits.")
        rgba = np.asarray(image.convert("RGBA"))
    if rgba.shape[1::-1] == size:
        return rgba
    # Average with premultiplied alpha, so that the colour of transparent pixels does not leak in.
    alpha = rgba[..., 3].astype(np.float32)
    small_alpha = _area_average(alpha, size)
    colours = [_area_average(rgba[..., i] * alpha, size) / np.maximum(small_alpha, 1e-6) for i in range(3)]
    return np.rint(np.stack([*colours, small_alpha], axis=-1)).clip(0, 255).astype(np.uint8)


def read_grey(source: Source, size: Size, turn: bool = False) -> UInt8[np.ndarray, "height width"]:
    """A quick copy for comparing photos, with black behind what is transparent."""
    with opened(source) as image:
        image.draft("L", (max(size), max(size)) if turn else size)
        if image.mode in ("L", "RGB"):
            grey = (ImageOps.exif_transpose(image) if turn else image).convert("L")
        else:
            rgba = read_photo(source, image.size[::-1] if turn else image.size, turn)
            grey = Image.fromarray(rgba).convert("RGBa").getchannel("G")
        return np.asarray(grey.resize(size, Image.Resampling.BICUBIC))


def read_mask(source: Source, size: Size) -> Bool[np.ndarray, "height width"]:
    """True where the mask is mostly marked."""
    with opened(source) as image:
        require(same_shape(image.size, size), f"The mask {source.name} has another shape than its photo. Redo it.")
        marked = masks.marked(image)
    return _area_average(marked.astype(np.float32), size) > 0.5


def _area_average(channel: Float[np.ndarray, "h w"], size: Size) -> Float[np.ndarray, "height width"]:
    image = Image.fromarray(channel)
    whole = image.width % size[0] == 0 and image.height % size[1] == 0
    # Pillow's box filter takes pixels whole, which would displace them when the ratio is not an integer.
    return np.asarray(image.resize(size, Image.Resampling.BOX if whole else Image.Resampling.HAMMING))


def over(rgba: Any, background: Any) -> Any:
    """Straight-alpha bytes as colours in [0, 1] over a background, in NumPy or JAX."""
    values = rgba.astype(np.float32) / 255
    return values[..., :3] * values[..., 3:] + background * (1 - values[..., 3:])
