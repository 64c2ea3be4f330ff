"""Bringing photos and video frames to sRGB from the colour space that they state.

Primaries and transfer functions are known by their codes in ITU-T H.273.
"""

import functools
import io

import numpy as np
from jaxtyping import Float, UInt8
from PIL import ExifTags, Image, ImageCms

PQ, HLG = 16, 18

BT709, BT2020 = 1, 9
_GAMMA_22, _LINEAR, _SRGB_CURVE = 4, 8, 13
_GAMMAS = {_GAMMA_22: 2.2, _LINEAR: 1.0}  # Any other curve of standard range is shown as sRGB's is.
_ADOBE = -1  # H.273 has no code for Adobe RGB's primaries.
_D65 = (0.3127, 0.329)
_PRIMARIES = {  # The chromaticities of red, green and blue.
    BT709: ((0.64, 0.33), (0.3, 0.6), (0.15, 0.06)),
    BT2020: ((0.708, 0.292), (0.17, 0.797), (0.131, 0.046)),
    **dict.fromkeys((11, 12), ((0.68, 0.32), (0.265, 0.69), (0.15, 0.06))),  # DCI-P3 and Display P3.
    _ADOBE: ((0.64, 0.33), (0.21, 0.71), (0.15, 0.06)),
}
_WHITE_NITS, _PEAK_NITS, _KNEE = 203.0, 1000.0, 0.5
_ROWS = 256  # Converted at a time, to bound the memory.

Space = bytes | tuple[int, int]  # An ICC profile, or the codes of primaries and of a transfer function.


def stated(image: Image.Image) -> Space | None:
    """The colour space of an opened image, or None if it is sRGB, unstated or unreadable."""
    if profile := image.info.get("icc_profile"):
        return profile if isinstance(profile, bytes) and _transform(profile) else None
    if codes := image.info.get("nclx_profile"):
        return of_codes(codes["color_primaries"], codes["transfer_characteristics"])
    # A camera that is set to Adobe RGB embeds no profile, and says so only in EXIF.
    exif = image.getexif() if image.format in ("JPEG", "MPO") else Image.Exif()
    interoperable = ExifTags.IFD.Interop in exif.get_ifd(ExifTags.IFD.Exif)
    adobe = interoperable and exif.get_ifd(ExifTags.IFD.Interop).get(ExifTags.Interop.InteropIndex) == "R03"
    return (_ADOBE, _GAMMA_22) if adobe else None


def of_codes(primaries: int, transfer: int) -> Space | None:
    """The space that these codes name, or None if it is shown as sRGB is."""
    hdr = transfer in (PQ, HLG)
    primaries = primaries if primaries in _PRIMARIES else BT2020 if hdr else BT709
    transfer = transfer if hdr or transfer == _LINEAR else _SRGB_CURVE
    return None if (primaries, transfer) == (BT709, _SRGB_CURVE) else (primaries, transfer)


def to_srgb(pixels: Image.Image, space: Space | None) -> Image.Image:
    """An image with 8 bits in a sample, in sRGB. Colours that sRGB lacks are clipped, and alpha stays as it is."""
    if space is None:
        return pixels
    if not isinstance(space, bytes):
        converted = Image.fromarray(from_codes(np.asarray(pixels.convert("RGB")), *space))
    elif (transform := _transform(space)) and (transform.input_mode == "CMYK") == (pixels.mode == "CMYK"):
        if transform.input_mode == "L" and Image.getmodebase(pixels.mode) != "L":
            return pixels  # A grey profile that outlived a conversion to colour.
        converted = transform.apply(pixels.convert(transform.input_mode))
    else:
        return pixels
    if pixels.has_transparency_data:
        converted.putalpha(pixels.convert("RGBA").getchannel("A"))
    return converted


def from_codes(signal: np.ndarray, primaries: int, transfer: int) -> UInt8[np.ndarray, "... 3"]:
    """sRGB bytes from colours of 8 or 16 bits.

    HDR light is measured against BT.2408's reference white. Up to half of that it is kept, and the rest is compressed.
    """
    light = _light(np.linspace(0, 1, np.iinfo(signal.dtype).max + 1), transfer).astype(np.float32)
    matrix = np.linalg.solve(_to_xyz(BT709), _to_xyz(primaries)).T.astype(np.float32)
    # The last steps are one curve for each channel, tabulated over the square root of the light.
    x = np.linspace(0, 4, 4096) ** 2
    compressed = np.where(x < _KNEE, x, 1 - (1 - _KNEE) ** 2 / np.maximum(x + 1 - 2 * _KNEE, 1e-6))
    y = compressed if transfer in (PQ, HLG) else np.minimum(x, 1)
    curve = np.rint(255 * np.where(y < 0.0031308, 12.92 * y, 1.055 * y ** (1 / 2.4) - 0.055)).astype(np.uint8)

    def converted(rows: np.ndarray) -> np.ndarray:
        return curve[np.rint(np.sqrt((light[rows] @ matrix).clip(0, 16)) * (4095 / 4)).astype(np.uint16)]

    return np.concatenate([converted(signal[start : start + _ROWS]) for start in range(0, len(signal), _ROWS)])


def _light(e: np.ndarray, transfer: int) -> np.ndarray:
    """Linear light, in which white is 1, for signals from 0 to 1."""
    if transfer == HLG:
        scene = np.where(e < 0.5, e**2 / 3, (np.exp((e - 0.55991073) / 0.17883277) + 0.28466892) / 12)
        return _PEAK_NITS * scene**1.2 / _WHITE_NITS
    if transfer == PQ:
        root = e ** (1 / 78.84375)
        nits = 10000 * (np.maximum(root - 0.8359375, 0) / (18.8515625 - 18.6875 * root)) ** (1 / 0.1593017578125)
        return nits / _WHITE_NITS
    if transfer in _GAMMAS:
        return e ** _GAMMAS[transfer]
    return np.where(e < 0.04045, e / 12.92, ((e + 0.055) / 1.055) ** 2.4)


def _to_xyz(primaries: int) -> Float[np.ndarray, "3 3"]:
    x, y = np.transpose([*_PRIMARIES[primaries], _D65])
    xyz = np.array([x, y, 1 - x - y]) / y
    return xyz[:, :3] * np.linalg.solve(xyz[:, :3], xyz[:, 3])


@functools.lru_cache(16)
def _transform(profile: bytes) -> ImageCms.ImageCmsTransform | None:
    """From a profile to sRGB. None if it is damaged, or is one of the many that describe sRGB itself."""
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        mode = {"RGB ": "RGB", "GRAY": "L", "CMYK": "CMYK"}[source.profile.xcolor_space]
        intent = ImageCms.Intent.RELATIVE_COLORIMETRIC
        transform = ImageCms.ImageCmsTransform(
            source, ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")), mode, "RGB", intent
        )
    except (OSError, ValueError, KeyError, ImageCms.PyCMSError):
        return None
    probe = Image.fromarray(np.uint8(40 + 35 * np.indices((6, 6, 6)).reshape(3, 6, -1).T)).convert(mode)
    change = np.abs(np.asarray(transform.apply(probe), int) - np.asarray(probe.convert("RGB")))
    return transform if change.max() > 2 else None
