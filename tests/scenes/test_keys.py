"""Each key of a transforms.json that changes a camera, a mask or a depth is honoured or named."""

import io

import cv2
import numpy as np
import OpenEXR
import pytest
from PIL import Image
from scipy import ndimage

from plnerf_jax.geometry.cameras import Lens
from plnerf_jax.system.errors import UserError
from tests.scenes import captures
from tests.scenes.captures import edit_json, load, views_of

K = [[40, 0, 17], [0, 41, 11], [0, 0, 1]]
KEPT = np.indices((24, 32))[1] >= 10
DEPTH = 4 + np.indices((24, 32))[0] / 8


def scene_with(folder, shared=(), own=(), **settings):
    def change(meta):
        meta.update(shared)
        for frame in meta["frames"]:
            frame.update(own)

    edit_json(captures.transforms(folder) / "transforms.json", change)
    return load(folder, **settings)


@pytest.mark.parametrize(
    ("shared", "own", "expected"),
    [
        ({"fl_x": None, "K": K}, {}, (40, 41, 17, 11)),
        ({"fl_x": None, "K": np.ravel(K, "F").tolist()}, {}, (40, 41, 17, 11)),
        ({"fl_x": None, "camera_angle_x": 1, "camera_matrix": K}, {}, (40, 41, 17, 11)),
        ({"cx": 3, "cy": 3}, {"intrinsic_matrix": np.pad(K, (0, 1)).tolist()}, (40, 41, 17, 11)),
        ({}, {"intrinsics": (np.divide(K, [[32], [24], [1]])).tolist()}, (40, 41, 17, 11)),
        ({}, {"intrinsics": {"fx": 40, "fy": 41, "cx": 17, "cy": 11}}, (40, 41, 17, 11)),
        ({"fl_y": 50, "cy": 10}, {"fl_x": 44, "cx": 15}, (44, 50, 15, 10)),
        ({"camera_type": "iPhone 12", "distortion": "none"}, {"focal_length": 26}, (44.8, 44.8, 16, 12)),
        ({}, {"fx": 40, "fy": 41, "principal_point": [17, 11]}, (40, 41, 17, 11)),
        ({"fl_y": 44.8}, {"x_fov": 90}, (16, 16, 16, 12)),
        ({"fl_x": None, "focal_length": 45, "sensor_width": 36}, {}, (40, 40, 16, 12)),
        ({"w": None, "h": None, "width": 64, "height": 48}, {}, (22.4, 22.4, 16, 12)),
    ],
)
def test_spellings_of_intrinsics(shared, own, expected, tmp_path):
    camera = views_of(scene := scene_with(tmp_path, shared, own))[0].camera
    assert (camera.fx, camera.fy, camera.cx, camera.cy) == pytest.approx(expected) and not scene.notes


TERMS = [0.1, -0.02, 0.003, 0.002, 0.01, 0.05, 0.02, 0.01]


@pytest.mark.parametrize(
    ("keys", "terms", "fisheye"),
    [
        (
            dict(zip(["k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"], TERMS, strict=True))
            | {"camera_model": "opencv"},
            TERMS,
            False,
        ),
        ({"camera_model": "FULL_OPENCV", "k4": 0.1}, [0, 0, 0, 0, 0, 0.1, 0, 0], False),
        ({"intrinsics": {"k1": 0.1}}, [0.1, 0, 0, 0], False),
        ({"dist_coeffs": TERMS[:5]}, TERMS[:5], False),
        ({"camera_model": "opencv_fisheye", "D": TERMS[:4]}, TERMS[:4], True),
    ],
)
def test_spellings_of_lenses_project_as_opencv_does(keys, terms, fisheye, tmp_path):
    camera = views_of(scene_with(tmp_path, keys))[0].camera
    local = np.random.default_rng(0).uniform(-0.4, 0.4, (20, 3)) + [0, 0, 1]
    k = np.array([[44.8, 0, 16], [0, 44.8, 12], [0, 0, 1]])
    project = cv2.fisheye.projectPoints if fisheye else cv2.projectPoints
    expected = project(local[None], np.zeros(3), np.zeros(3), k, np.array(terms, float))[0].reshape(-1, 2)
    world = (local * [1, -1, -1]) @ camera.camera_to_world[:, :3].T
    np.testing.assert_allclose(camera.project(camera.centre + world)[0], expected, atol=1e-6)
    np.testing.assert_allclose(camera.through(expected), world / np.linalg.norm(world, axis=1)[:, None], atol=1e-6)


def test_an_ftheta_lens_gives_its_polynomials_angles(tmp_path):
    camera = views_of(scene_with(tmp_path, {"ftheta_p0": 0, "ftheta_p1": 0.05, "ftheta_p3": 2e-5}))[0].camera
    radius = np.linspace(1, 16, 9)
    rays = camera.through(np.column_stack([16 + radius, np.full(9, 12)]))
    np.testing.assert_allclose(np.arccos(rays @ camera.forward), 0.05 * radius + 2e-5 * radius**3, atol=1e-4)
    assert camera.lens != Lens()


def test_poses_under_other_keys(tmp_path):
    def change(meta):
        meta["from_mitsuba"] = True
        for frame in meta["frames"]:
            frame["transform_matrix_start"] = (
                np.multiply(frame.pop("transform_matrix"), [-1, 1, -1, 1]).ravel().tolist()
            )

    edit_json(captures.transforms(tmp_path) / "transforms.json", change)
    captures.assert_is_the_capture(load(tmp_path))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fl_x": None}, "no focal length"),
        ({"latlong": True}, "panoramas"),
        ({"orthographic": True}, "orthographic"),
        ({"camera_model": "FISHEYE624"}, "FISHEYE624"),
        ({"ftheta_p0": 0.5, "ftheta_p1": 0.01}, "ftheta"),
        ({"fl_x": None, "camera_angle_x": 60}, "radians"),
    ],
)
def test_a_lens_that_cannot_be_modelled_is_refused(keys, message, tmp_path):
    with pytest.raises(UserError, match=f"transforms.json, frame 0.*{message}"):
        scene_with(tmp_path, keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fl_x": 1.4}, "field of view of 170°"),
        ({"fl_y": 20}, "44.8 across and 20 down"),
        ({"cx": 0.5, "cy": 0.5}, "principal point"),
        ({"k1": -1.5}, "folds back"),
        ({"rolling_shutter": [0, 0, 1]}, "rolling_shutter"),
        ({"white_transparent": True}, "white_transparent"),
        ({"depth_scale": 5000, "segmentation_mask": "a.png"}, "not read: depth_scale, segmentation_mask"),
    ],
)
def test_what_is_doubtful_or_not_honoured_is_named(keys, message, tmp_path):
    (note,) = scene_with(tmp_path, keys).notes
    assert message in note


def test_keys_that_change_nothing_draw_no_warning(tmp_path):
    shared = {"rolling_shutter": [0, 0, 0], "latlong": False, "applied_transform": [[1]], "scale": 0.3, "k1": -0.1}
    assert not scene_with(tmp_path, shared, {"sharpness": 30, "colmap_im_id": 3, "time": 0.5}).notes


def test_times_unread_photos_and_misnamed_files(tmp_path):
    path = captures.transforms(tmp_path) / "transforms.json"
    edit_json(path, lambda meta: meta["frames"][3].update(time=0.5))
    assert "moving scene" in load(tmp_path).notes[0]
    path.rename(tmp_path / "cameras.json")
    with pytest.raises(UserError, match="cameras.json looks like a camera file"):
        load(tmp_path)
    (tmp_path / "cameras.json").rename(tmp_path / "transform.json")
    (tmp_path / "images" / "002.png").rename(tmp_path / "images" / "002.exr")
    with pytest.raises(UserError, match="002.exr is in a format that is not supported"):
        load(tmp_path)


def test_a_missing_file_is_not_taken_for_another_of_its_name(tmp_path):
    with pytest.raises(UserError, match="mask data/masks/000.png is missing"):
        scene_with(tmp_path, own={"mask_path": "data/masks/000.png"})
    (tmp_path / "images").rename(tmp_path / "left")
    (tmp_path / "images").mkdir()
    (tmp_path / "left").rename(tmp_path / "images" / "left")
    paths = {"file_path": "images/left/000.png", "mask_path": "masks/left/000.png"}
    edit_json(tmp_path / "transforms.json", lambda meta: meta["frames"][0].update(paths))
    with pytest.raises(UserError, match="mask masks/left/000.png is missing"):
        load(tmp_path)


def as_jpeg(values):
    Image.fromarray(values).save(file := io.BytesIO(), "JPEG", quality=50)
    return np.asarray(Image.open(file))


LABELS = KEPT * (1 + np.indices((24, 32))[0] // 8)


@pytest.mark.parametrize(
    "pixels",
    [
        KEPT,
        np.uint8(LABELS),
        np.uint8(LABELS * 80),
        np.uint16(LABELS * 1000),
        np.uint8(np.dstack([128 * (LABELS == 1), 255 * (LABELS == 2), 60 * (LABELS == 3)])),
        np.uint8(np.dstack([np.full((24, 32, 3), 255), 255 * KEPT])),
        np.uint8(np.dstack([np.zeros((24, 32, 3)), 255 * KEPT])),
        np.uint8(ndimage.gaussian_filter(255.0 * KEPT, 2)),
        np.uint8(np.maximum(ndimage.gaussian_filter(255.0 * KEPT, 1), LABELS[:, ::-1] > 1)),
        as_jpeg(np.uint8(255 * KEPT)),
    ],
)
def test_encodings_of_masks(pixels, tmp_path):
    (tmp_path / "masks_2").mkdir()
    Image.fromarray(pixels).save(tmp_path / "masks_2" / "all.png")
    np.testing.assert_array_equal(views_of(scene_with(tmp_path, own={"mask_path": "masks/all.png"}))[0].mask(), KEPT)


@pytest.mark.parametrize("way", ["key", "instant-ngp", "colmap"])
def test_masks_that_an_earlier_run_went_without(way, tmp_path):
    (tmp_path / "masks").mkdir()
    captures.colmap_text(tmp_path) if way == "colmap" else captures.transforms(tmp_path)
    if way == "instant-ngp":
        Image.fromarray(~KEPT).save(tmp_path / "images" / "dynamic_mask_000.png")
    else:
        Image.fromarray(KEPT).save(tmp_path / "masks" / "000.png.png")
    if way == "key":
        scene_with(tmp_path, own={"mask_filename": "masks/000.png.png"})
    np.testing.assert_array_equal(views_of(load(tmp_path))[0].mask(), KEPT)
    assert views_of(load(tmp_path, masks=False))[0].mask() is views_of(load(tmp_path, revision=1))[0].mask() is None


def test_a_fisheyes_crop_radius_is_a_mask(tmp_path):
    mask = views_of(scene_with(tmp_path, {"is_fisheye": True, "fisheye_crop_radius": 10}))[0].mask()
    assert np.flatnonzero(mask[12]).tolist() == list(range(6, 27)) and not mask[0].any()


def save_exr(path):
    channels = {"Z": np.float32(DEPTH), "A": np.ones((24, 32), np.float32)}
    OpenEXR.File({"type": OpenEXR.scanlineimage}, channels).write(str(path))


@pytest.mark.parametrize(
    ("name", "save", "unit"),
    [
        ("d.png", lambda path: cv2.imwrite(str(path), np.uint16(np.dstack([1000 * DEPTH] * 3))), {}),
        ("d.png", lambda path: Image.fromarray(np.uint16(8000 * DEPTH)).save(path), {"integer_depth_scale": 1 / 8000}),
        ("d.tiff", lambda path: Image.fromarray(np.float32(DEPTH)).save(path), {"integer_depth_scale": 1}),
        ("d.npz", lambda path: np.savez(path, depth=DEPTH[None]), {"depth_unit_scale_factor": 1}),
        (
            "d.pfm",
            lambda path: path.write_bytes(b"Pf\n32 24\n-1\n" + np.float32(DEPTH[::-1]).tobytes()),
            {"max_depth": 255},
        ),
        ("d.exr", save_exr, {"depth_unit_scale_factor": 1}),
    ],
)
def test_encodings_of_depth(name, save, unit, tmp_path):
    save(tmp_path / name)
    view = views_of(scene_with(tmp_path, unit, {"depth_path": name}))[0]
    np.testing.assert_allclose(view.distances()[..., 0] * (view.camera.directions() @ view.camera.forward), DEPTH, 1e-5)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:40])
    with pytest.raises(UserError, match=name):
        view.distances()
