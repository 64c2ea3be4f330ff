"""Videos as browsers, screen recorders and front cameras write them."""

import fractions

import av
import numpy as np
import pytest

from plnerf_jax.posing.video import Video
from tests.scenes.test_colours import SRGB, TO_BT2020, TO_P3, stored

NOISE = np.random.default_rng(0).integers(0, 256, (60, 24, 32, 3), np.uint8)
UNEVEN = np.r_[np.arange(30) * 33, 1000 + np.arange(30) * 150]  # In milliseconds.


def write(path, frames, times=(0, 33), sound=0, display=None, **tags):
    options = {"movflags": "faststart"} if path.suffix == ".mp4" else {}
    with av.open(path, "w", options=options) as container:
        codec = "libvpx" if path.suffix == ".webm" else "libx264"
        stream = container.add_stream(codec, 30, {"crf": "4", "preset": "ultrafast", "deadline": "realtime"})
        stream.height, stream.width = frames[0].shape[:2]
        stream.codec_context.time_base = fractions.Fraction(1, 1000)
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
        if display:
            stream.set_display_rotation(*display)
        audio = container.add_stream("libopus" if codec == "libvpx" else "aac", 8000, layout="mono") if sound else None
        for pixels, time in zip(frames, times, strict=True):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), format="rgb24")
            frame.pts, frame.time_base = int(time), fractions.Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
        if audio:
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 8000 * sound), np.int16), layout="mono")
            silence.sample_rate, silence.pts = 8000, 0
            container.mux([*audio.encode(silence), *audio.encode()])
    return path


def pictures(path):
    video = Video(path)
    return [np.asarray(video.picture(frame), int) for frame in video.frames("Reading")], video.notes


@pytest.mark.parametrize("suffix", [".webm", ".mkv", ".mp4"])
@pytest.mark.parametrize(("times", "sound"), [(UNEVEN, 0), (np.arange(60) * 33, 4)], ids=["uneven", "longer sound"])
def test_a_whole_video_is_not_called_damaged_and_a_cut_one_is(suffix, times, sound, tmp_path):
    path = write(tmp_path / f"a{suffix}", NOISE, times, sound)
    found, notes = pictures(path)
    assert len(found) == 60 and not notes
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    found, (note,) = pictures(path)
    assert len(found) < 55 and "cut short" in note


@pytest.mark.parametrize("quarters", range(4))
@pytest.mark.parametrize(("across", "down"), [(True, False), (False, True), (True, True)])
def test_a_mirrored_video_comes_out_as_a_player_shows_it(quarters, across, down, tmp_path):
    grey = np.uint8(np.arange(12).reshape(3, 4) * 20).repeat(8, 0).repeat(8, 1)
    path = write(tmp_path / "a.mp4", [np.dstack([grey] * 3)] * 2, display=(90 * quarters, across, down))
    shown = np.rot90(grey, quarters)[:: -1 if down else 1, :: -1 if across else 1]
    np.testing.assert_allclose(pictures(path)[0][0][..., 1], shown, atol=4)


@pytest.mark.parametrize(("primaries", "matrix"), [(1, np.eye(3)), (12, TO_P3), (9, TO_BT2020)])
def test_a_wide_gamut_is_converted(primaries, matrix, tmp_path):
    path = write(tmp_path / "a.mp4", [stored(matrix)] * 2, color_primaries=primaries, color_trc=1)
    np.testing.assert_allclose(pictures(path)[0][0][12, 4::8], SRGB[12, 4::8], atol=5)
