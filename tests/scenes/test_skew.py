"""Skew, against the matrix of intrinsics that each format states."""

import dataclasses
import json

import numpy as np
import pytest

from plnerf_jax.geometry import camera_paths
from plnerf_jax.geometry.cameras import Camera, Lens, unit
from plnerf_jax.scenes import export, loading
from plnerf_jax.scenes.settings import Data
from plnerf_jax.training.batches import Pixels
from tests.scenes import captures, test_apps
from tests.scenes.captures import CAMERAS, load, views_of

K = np.array([[44.8, 1.5, 16], [0, 44.8, 12], [0, 0, 1]])
POINTS = np.random.default_rng(0).normal(size=(20, 3)) + np.array([3, -2, 1])


def by_matrix(k=K):
    seen = np.c_[POINTS, np.ones(20)] @ (k @ captures.world_to_camera(CAMERAS[0])[:3]).T
    return seen[:, :2] / seen[:, 2:]


def with_keys(**keys):
    return lambda folder: captures.edit_json(captures.transforms(folder) / "transforms.json", lambda m: m.update(keys))


def dtu(folder, k=K):
    from_centres = k - [[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]]
    matrices = {f"world_mat_{i}": from_centres @ captures.world_to_camera(c)[:3] for i, c in enumerate(CAMERAS)}
    np.savez(captures.dtu(folder) / "cameras.npz", **matrices)


def mvsnet(folder):
    for path in captures.mvsnet(folder).rglob("*_cam.txt"):
        path.write_text(path.read_text().replace("11.2 0 3.875", "11.2 0.375 3.875"))


def photoscan(folder):
    path = test_apps.metashape(folder, "<cx>16</cx><cy>12</cy><skew>1.5</skew>") / "export.xml"
    path.write_text(path.read_text().replace("<f>44.8</f>", "<fx>44.8</fx>"))


WRITERS = {
    "metashape": lambda folder: test_apps.metashape(folder, "<b2>1.5</b2>"),
    "photoscan": photoscan,
    "dtu": dtu,
    "mvsnet": mvsnet,
    "a matrix": with_keys(fl_x=None, K=K.tolist()),
    "a matrix beside a focal length": with_keys(K=K.tolist()),
    "a key": with_keys(skew=1.5),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_formats_skew_is_modelled_at_any_size_but_not_for_an_earlier_run(kind, tmp_path):
    WRITERS[kind](tmp_path)
    folder = tmp_path / "Rectified" / "scan7_train" if kind == "mvsnet" else tmp_path
    for factor in (1, 2):
        camera = views_of(load(folder, downscale=factor))[0].camera
        np.testing.assert_allclose(camera.project(POINTS)[0], by_matrix() / factor, atol=1e-6)
    assert views_of(load(folder, revision=3))[0].camera.skew == 0


def test_metashape_shears_after_it_distorts(tmp_path):
    x, y = by_matrix(np.eye(3)).T
    x, y = np.array([x, y]) * (1 + 0.2 * (x * x + y * y))
    camera = views_of(load(test_apps.metashape(tmp_path, "<b1>0.5</b1><b2>-2</b2><k1>0.2</k1>")))[0].camera
    np.testing.assert_allclose(camera.project(POINTS)[0].T, [16 + 45.3 * x - 2 * y, 12 + 44.8 * y])


@pytest.mark.parametrize("lens", [Lens(), Lens(k1=0.1, p1=0.01), Lens(k1=0.02, fisheye=1.0)])
def test_rays_undo_the_projection(lens):
    camera = dataclasses.replace(CAMERAS[0], lens=lens, skew=0.04)
    pixels, rays = np.indices((24, 32))[::-1].reshape(2, -1).T + 0.5, camera.directions().reshape(-1, 3)
    np.testing.assert_allclose(camera.project(camera.centre + 3 * rays)[0], pixels, atol=1e-3)
    np.testing.assert_allclose(camera.through(pixels), unit(rays), atol=1e-5)


def test_skew_is_stored_and_exported_and_a_video_has_none(tmp_path):
    capture = loading.read_capture(data := Data(str(test_apps.metashape(tmp_path / "scene", "<b2>1.5</b2>"))))
    export.write(tmp_path / "out" / "transforms.json", loading.scene_of(capture, data), capture, lambda _, v: v.camera)
    camera = Camera.from_json(json.loads(json.dumps(views_of(load(tmp_path / "out"))[0].camera.to_json())))
    np.testing.assert_allclose(camera.project(POINTS)[0], by_matrix())
    assert camera_paths.typical_camera([camera]).skew == 0


def test_rounding_is_no_skew_and_what_is_implausible_or_not_modelled_is_named(tmp_path):
    dtu(tmp_path / "dtu", K * [[1, 1e-4, 1], [1, 1, 1], [1, 1, 1]])
    assert "skew" not in views_of(load(tmp_path / "dtu"))[0].camera.to_json()
    notes = load(test_apps.metashape(tmp_path / "metashape", "<b2>9</b2><p1>0.001</p1><p3>2</p3>")).notes
    assert "has a skew of 9 pixels" in str(notes) and "p3 and p4" in str(notes)


def test_only_a_skew_changes_the_fingerprint_that_release_c8d3b81_gave(tmp_path):
    def fingerprint(skew):
        with_keys(skew=skew)(tmp_path)
        return Pixels(load(tmp_path).views("train")).fingerprint()

    assert fingerprint(0) == "360ebc41b97352c52f5238a6075bfd75906f0a2d71b215840a9e5eb9bcafc2ef" != fingerprint(0.5)
