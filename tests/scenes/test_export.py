"""The scene that a run writes loads as the scene that it was trained on."""

import dataclasses

import numpy as np
import pytest
from PIL import Image

from plnerf_jax import runs
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.scenes.settings import Data
from tests.scenes import captures
from tests.scenes.captures import NAMES, edit_json

STRIP = np.uint8(255 * (np.indices((24, 32))[1] < 5))


def with_keys(**keys):
    def write(folder):
        edit_json(captures.transforms(folder) / "transforms.json", lambda meta: meta.update(keys))
        return folder

    return write


def dynamic_masks(folder):
    for name in NAMES:
        Image.fromarray(STRIP).save(captures.transforms(folder) / "images" / f"dynamic_mask_{name}")
    return folder


def outlined(folder):
    (captures.dtu(folder) / "mask").mkdir()
    for name in NAMES:
        Image.fromarray(255 - STRIP).save(folder / "mask" / name)
    return folder


def shipped(folder):
    (captures.llff(folder) / "images_2").mkdir()
    for name, photo in zip(NAMES, captures.PHOTOS, strict=True):
        Image.fromarray(photo[::2, ::2]).save(folder / "images_2" / name)
    return folder


@pytest.mark.parametrize(
    ("write", "settings"),
    [
        (dynamic_masks, {}),
        (dynamic_masks, {"downscale": 2}),
        (dynamic_masks, {"masks": False}),
        (with_keys(camera_model="OPENCV_FISHEYE", k1=0.01, sx1=0.002, fisheye_crop_radius=11), {}),
        (with_keys(k1=0.1, k4=0.05, k5=0.01, k6=0.002, p1=0.001), {"validation": 3}),
        (outlined, {"cut_out_object": True}),
        (shipped, {"llff_factor": 2}),
        (captures.colmap_text, {"focal_scale": 1.1, "pixel_centres": False}),
        ("builtin", {}),
        ("prepared", {}),
    ],
)
def test_views_masks_lenses_splits_depth_and_points_come_back(
    write, settings, trained, scene_dir, tmp_path, monkeypatch
):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    named = {"builtin": scene_dir, "prepared": f"tfds:{scene_dir}"}
    data = Data(str(named.get(write) or write(tmp_path / "scene")), **settings)
    run = dataclasses.replace(trained, config=dataclasses.replace(trained.config, data=data), record=None)
    given, written = load_scene(data), captures.load(runs.write_poses(run, tmp_path / "out" / "transforms.json").parent)
    assert list(written.splits) == list(given.splits) and written.space.kind == given.space.kind
    for split, views in given.splits.items():
        for a, b in zip(views, written.views(split), strict=True):
            assert (a.name, a.size, a.camera.lens) == (b.name, b.size, b.camera.lens)
            np.testing.assert_allclose(a.camera.directions(), b.camera.directions(), atol=1e-6)
            for part in ("rgba", "mask", "distances", "point_distances"):
                np.testing.assert_array_equal(getattr(a, part)(), getattr(b, part)())
