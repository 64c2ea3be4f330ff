"""Photos that state a colour space, against the matrices that the standards publish."""

import struct

import numpy as np
import pillow_heif
import pytest
from PIL import ExifTags, Image, ImageCms

from plnerf_jax.posing import photos
from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import Source
from tests.scenes import captures
from tests.scenes.captures import load, views_of

SRGB = np.array([[200, 40, 40], [60, 180, 70], [50, 80, 210], [128, 128, 128]]).repeat(8, 0)[None].repeat(24, 0)
# From linear sRGB.
TO_P3 = np.array([[0.8225, 0.1775, 0], [0.0332, 0.9668, 0], [0.0171, 0.0724, 0.9105]])
TO_ADOBE = np.array([[0.7151, 0.2849, 0], [0, 1, 0], [0, 0.0412, 0.9588]])
TO_BT2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]])
P3_COLORANTS = [(0.5151, 0.2412, -0.0011), (0.292, 0.6922, 0.0419), (0.1571, 0.0666, 0.7841)]  # In XYZ under D50.
SRGB_PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def stored(matrix, gamma=None):
    light = ((SRGB / 255 + 0.055) / 1.055) ** 2.4 @ matrix.T
    return np.uint8(np.rint(255 * (light ** (1 / gamma) if gamma else 1.055 * light ** (1 / 2.4) - 0.055)))


def p3_profile():
    """Display P3 has sRGB's curve and white, so only the three colorants change."""
    profile = bytearray(SRGB_PROFILE)
    for tag, xyz in zip((b"rXYZ", b"gXYZ", b"bXYZ"), P3_COLORANTS, strict=True):
        (offset,) = struct.unpack_from(">I", profile, profile.index(tag) + 4)
        struct.pack_into(">3i", profile, offset + 8, *(round(65536 * value) for value in xyz))
    return bytes(profile)


def save(path, how):
    if how == "EXIF's Adobe RGB":
        exif = Image.Exif()
        exif[ExifTags.IFD.Exif] = {ExifTags.Base.ColorSpace: 65535, ExifTags.IFD.Interop: {1: "R03"}}
        Image.fromarray(stored(TO_ADOBE, 2.2)).save(path, "JPEG", quality=100, subsampling=0, exif=exif)
    elif how.startswith("HEIF"):
        stated = (
            {"icc_profile": p3_profile()} if how == "HEIF" else {"color_primaries": 12, "transfer_characteristics": 13}
        )
        pillow_heif.from_pillow(Image.fromarray(stored(TO_P3))).save(path, quality=-1, chroma=444, **stated)
    else:
        options = {"JPEG": {"quality": 100, "subsampling": 0}, "WEBP": {"lossless": True}}.get(how, {})
        Image.fromarray(stored(TO_P3)).save(path, how, icc_profile=p3_profile(), **options)


@pytest.mark.parametrize("how", ["JPEG", "PNG", "TIFF", "WEBP", "HEIF", "HEIF with codes", "EXIF's Adobe RGB"])
def test_a_scenes_photos_and_posings_copies_are_converted_once(how, tmp_path):
    save(path := captures.transforms(tmp_path) / "images" / "000.png", how)
    copy = photos.copy(path, None, tmp_path / "posed", path.relative_to(path.parent), 16)
    copied, scene = tmp_path / "posed" / "images" / copy.name, load(tmp_path)
    for pixels in (views_of(scene)[0].rgba(), Image.open(copied), images.read_photo(Source.of(copied), (32, 24))):
        np.testing.assert_allclose(np.asarray(pixels)[12, 4::8, :3], SRGB[12, 4::8], atol=5)
    assert "converted to sRGB" in str(scene.notes)
    for settings in ({"revision": 3}, {"frame": "authors"}):
        assert np.abs(views_of(load(tmp_path, **settings))[0].rgba()[..., :3] - SRGB).max() > 15


def test_alpha_is_kept(tmp_path):
    alpha = np.uint8(np.indices((24, 32))[1] * 8)
    Image.fromarray(np.dstack([stored(TO_P3), alpha])).save(tmp_path / "a.png", icc_profile=p3_profile())
    np.testing.assert_allclose(
        images.read_photo(Source.of(tmp_path / "a.png"), (32, 24)), np.dstack([SRGB, alpha]), atol=2
    )


@pytest.mark.parametrize("profile", [SRGB_PROFILE, b"not a profile", p3_profile()[:200]], ids=["sRGB", "junk", "cut"])
def test_an_srgb_or_unreadable_profile_changes_no_pixel(profile, tmp_path):
    Image.fromarray(captures.PHOTOS[0]).save(captures.transforms(tmp_path) / "images" / "000.png", icc_profile=profile)
    captures.assert_is_the_capture(scene := load(tmp_path))
    assert not scene.notes
