"""Projects that hold other images under their photos' names, such as undistorted copies."""

import shutil

import numpy as np
import pytest
from PIL import Image

from plnerf_jax.system.errors import UserError
from tests.scenes import captures, test_apps
from tests.scenes.captures import NAMES, assert_is_the_capture, load, views_of


def add_copies(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.zeros((24, 32, 3), np.uint8)).save(folder / name)


@pytest.mark.parametrize(
    "copy",
    [
        "opensfm/undistorted/images/{}.jpg",
        "opensfm/undistorted/images/{}.tif",
        "opensfm/segmentations/{}.png",
        "images/{}.png",  # A mask, as COLMAP names them.
    ],
)
def test_opensfm_reads_the_photo_of_the_shots_own_name(copy, tmp_path):
    add_copies(test_apps.opensfm(tmp_path, k1=-0.2), map(copy.format, NAMES))
    assert_is_the_capture(load(tmp_path))
    assert not views_of(load(tmp_path, revision=3))[0].rgba()[..., :3].any()


def test_a_copy_does_not_stand_in_for_a_missing_photo(tmp_path):
    add_copies(test_apps.opensfm(tmp_path, k1=-0.2) / "opensfm/undistorted/images", [f"{n}.jpg" for n in NAMES])
    (tmp_path / "images" / NAMES[8]).unlink()
    assert_is_the_capture(scene := load(tmp_path), range(8))
    assert f"missing: {NAMES[8]}" in str(scene.notes)
    shutil.rmtree(tmp_path / "images")
    with pytest.raises(UserError, match="only their undistorted copies.*opensfm/undistorted"):
        load(tmp_path)


def test_opensfms_undistorted_folder_is_a_scene_of_its_own(tmp_path):
    folder = test_apps.opensfm(tmp_path / "undistorted")
    (folder / "opensfm" / "reconstruction.json").rename(folder / "reconstruction.json")
    for name in NAMES:
        (folder / "images" / name).rename(folder / "images" / f"{name}.jpg")
    assert_is_the_capture(load(folder))


def test_metashape_prefers_originals_and_warns_if_it_has_only_copies(tmp_path):
    test_apps.metashape(tmp_path, "<k1>0.1</k1>")
    add_copies(tmp_path / "Undistorted", [f"{'ab'[i // 5]}/{i % 5}.png" for i in range(9)])
    (tmp_path / "day 1").mkdir()
    (tmp_path / "photos").rename(tmp_path / "day 1" / "photos")
    assert_is_the_capture(load(tmp_path))
    shutil.rmtree(tmp_path / "day 1")
    assert "applied twice" in str(load(tmp_path).notes)


def test_realityscan_reads_the_photo_and_not_its_layers(tmp_path):
    add_copies(test_apps.realityscan(tmp_path) / "export", [f"{name}.jpg" for name in NAMES])
    assert_is_the_capture(load(tmp_path))


@pytest.mark.parametrize("model", ["sparse", "sparse/0"])
def test_colmaps_dense_model_takes_no_photo_from_the_distorted_set(model, tmp_path):
    (captures.colmap_text(tmp_path / "dense", model=model) / "images" / NAMES[8]).unlink()
    add_copies(tmp_path / "images", NAMES)
    assert_is_the_capture(load(tmp_path), range(8))
    assert len(views_of(load(tmp_path, revision=3))) == 9


def test_meshroom_users_are_told_to_copy_the_images(tmp_path):
    shutil.rmtree(captures.colmap_text(tmp_path / "export", model="sparse") / "images")
    (tmp_path / "project").mkdir()
    (tmp_path / "project" / "cameras.sfm").write_text("{}")
    for name in ("export", "project"):
        with pytest.raises(UserError, match='Meshroom.*"Copy Images"'):
            load(tmp_path / name)
