import shutil

import numpy as np
import pytest
from PIL import Image

from plnerf_jax.system.errors import UserError
from tests.scenes import captures, layouts
from tests.scenes.captures import NAMES, PHOTOS, assert_is_the_capture, edit_json, load, views_of


@pytest.mark.parametrize("write", layouts.WRITERS)
def test_each_layout_gives_the_capture(write, tmp_path):
    before = sorted(write(tmp_path).rglob("*"))
    scene = load(tmp_path)
    assert_is_the_capture(scene)
    assert [len(scene.views(split)) for split in ("train", "test")] == [7, 2]
    assert load(tmp_path, format=scene.format).format == scene.format and sorted(tmp_path.rglob("*")) == before
    if write in (layouts.sdfstudio, layouts.scannet, layouts.replica):
        view = views_of(scene)[3]
        np.testing.assert_allclose(view.distances()[..., 0] * (view.camera.directions() @ view.camera.forward), 5, 1e-5)


@pytest.mark.parametrize("write", layouts.WRITERS)
@pytest.mark.parametrize("text", ["", "[]", "1 2 x", '{"train": 3, "frames": [4], "camera": {}}'])
def test_a_damaged_camera_file_is_named(write, text, tmp_path):
    paths = [path for path in sorted(write(tmp_path).rglob("*")) if path.suffix in (".txt", ".json", ".npz")]
    paths = [path for path in paths if path.stem[-1] not in "12345678"]
    assert paths
    for path in paths:
        whole = path.read_bytes()
        path.write_text(text)
        try:
            said = " ".join(load(tmp_path).notes)
        except UserError as error:
            said = str(error)
        assert path.name in said
        path.write_bytes(whole)


def test_a_depth_sensor_with_its_own_lens_is_mapped_to_the_photo(tmp_path):
    Image.fromarray(np.uint16(5000 + 10 * np.indices((20, 20))[1])).save(layouts.scannet(tmp_path) / "depth/0.png")
    camera, distances = (view := views_of(load(tmp_path))[0]).camera, view.distances()[..., 0]
    column = 9.5 + 20 * (np.arange(32) + 0.5 - 16) / 44.8
    np.testing.assert_allclose((distances * (camera.directions() @ camera.forward))[7], 5 + column / 100, rtol=1e-5)


def test_semantic_nerfs_replica(tmp_path):
    captures.write_photos(tmp_path / "rgb", [f"rgb_{i}.png" for i in range(9)])
    layouts.save(tmp_path / "traj_w_c.txt", np.reshape(layouts.POSES, (9, 16)))
    camera = views_of(load(tmp_path))[4].camera
    assert (camera.fx, camera.cx) == (16, 16)
    np.testing.assert_allclose(camera.camera_to_world, captures.CAMERAS[4].camera_to_world)


def lose_in_json(stand_in):
    def lose(folder):
        edit_json(
            captures.transforms(folder) / "transforms.json", lambda m: m["frames"][4].update(transform_matrix=stand_in)
        )

    return lose


def lose_in_llff(folder):
    rows = np.load(captures.llff(folder) / "poses_bounds.npy")
    rows[4] = np.nan
    np.save(folder / "poses_bounds.npy", rows)


def lose_in_npz(folder):
    np.savez(
        folder / "cameras.npz",
        **dict(np.load(captures.dtu(folder) / "cameras.npz")) | {"world_mat_4": np.zeros((4, 4))},
    )


def lose_in_colmap(folder):
    path = captures.colmap_text(folder) / "sparse/0/images.txt"
    lines = path.read_text().splitlines()
    path.write_text("\n".join("38 nan nan nan nan 0 0 0 4 004.png" if "004.png" in line else line for line in lines))


def lose_as_c_prints_it(folder):
    lose_in_json([[1234.5] * 4] * 4)(folder)
    (folder / "transforms.json").write_text(
        "// Poses\n" + (folder / "transforms.json").read_text().replace("1234.5", "-nan")
    )


@pytest.mark.parametrize(
    "lose",
    [
        *map(lose_in_json, (None, [], "lost", [[np.nan] * 4] * 4, [[0] * 4] * 4, [[-1] * 4] * 4, [[None] * 4] * 4)),
        lose_in_json(np.eye(4).tolist()),
        lose_in_json(np.column_stack([np.eye(3), [1e9] * 3]).tolist()),
        lose_in_json(captures.CAMERAS[3].camera_to_world.tolist()),
        *(lose_in_llff, lose_in_npz, lose_in_colmap, lose_as_c_prints_it),
        lambda folder: layouts.save(layouts.scannet(folder) / "pose/4.txt", np.full((4, 4), -np.inf)),
        lambda folder: (layouts.scannet(folder) / "pose/4.txt").write_text("-1.#INF -nan(ind) 0 0\n" * 4),
        lambda folder: (layouts.nsvf(folder) / "pose/0_0004.txt").unlink(),
    ],
)
def test_a_lost_pose_is_skipped_and_named_whatever_stands_in(lose, tmp_path):
    lose(tmp_path)
    scene = load(tmp_path)
    assert_is_the_capture(scene, [0, 1, 2, 3, 5, 6, 7, 8])
    assert len(scene.notes) == 1 and "lost" in scene.notes[0] and "4.png" in scene.notes[0]


@pytest.mark.parametrize("first", [0, 4])
def test_a_camera_that_defines_the_frame_is_kept(first, tmp_path):
    def move(meta):
        to_first = np.linalg.inv(meta["frames"][first]["transform_matrix"])
        for frame in meta["frames"]:
            frame["transform_matrix"] = (to_first @ frame["transform_matrix"]).round(9).tolist()

    edit_json(captures.transforms(tmp_path) / "transforms.json", move)
    assert len(views_of(scene := load(tmp_path))) == 9 and not scene.notes


def test_poses_that_describe_no_capture_are_named(tmp_path):
    path = captures.transforms(tmp_path) / "transforms.json"
    edit_json(path, lambda meta: [frame.update(transform_matrix=np.eye(4).tolist()) for frame in meta["frames"]])
    assert "Every camera has the same pose" in load(tmp_path).notes[0]
    edit_json(path, lambda meta: [frame.update(transform_matrix=None) for frame in meta["frames"]])
    with pytest.raises(UserError, match="no view with both.*9 views whose pose is lost"):
        load(tmp_path)


def rewrite(path, change):
    path.write_text(change(path.read_text()))


def on_windows(folder, model):
    (folder / "images").rename(folder / "left")
    (folder / "images").mkdir()
    (folder / "left").rename(folder / "images" / "left")
    rewrite(model / "images.txt", lambda text: text.replace(" 4 0", " 4 left\\0"))


def before_undistortion(folder, model):
    (folder / "images").rename(folder / "input")
    (folder / "distorted").mkdir()
    model.parent.rename(folder / "distorted" / "sparse")


def smaller_model_first(folder, model):
    shutil.copytree(model, model.with_name("1"))
    rewrite(model / "images.txt", lambda text: "\n".join(text.splitlines()[:7]))


@pytest.mark.parametrize(
    "change",
    [
        on_windows,
        before_undistortion,
        smaller_model_first,
        lambda _, model: (model / "points3D.txt").rename(model / "points3D.ply"),
        lambda _, model: rewrite(model / "images.txt", lambda text: text.replace("16 12 1\n", "")),
        lambda _, model: rewrite(model / "images.txt", lambda text: text.replace(" ", "\t ").replace("\n", "\n\n")),
        lambda _, model: rewrite(model / "cameras.txt", str.lower),
    ],
)
def test_colmap_folders_as_others_leave_them(change, tmp_path):
    change(captures.colmap_text(tmp_path), tmp_path / "sparse" / "0")
    assert_is_the_capture(load(tmp_path))


def test_a_binary_model_without_points(tmp_path):
    (captures.colmap_binary(tmp_path) / "sparse" / "points3D.bin").unlink()
    assert_is_the_capture(load(tmp_path))


def test_the_model_can_be_chosen_and_an_earlier_run_keeps_its_own(tmp_path):
    smaller_model_first(captures.colmap_text(tmp_path), tmp_path / "sparse" / "0")
    assert f"Read the model in {tmp_path / 'sparse' / '1'}" in load(tmp_path).notes[0]
    assert len(views_of(load(tmp_path, model="sparse/0"))) == len(views_of(load(tmp_path, revision=1))) == 3
    with pytest.raises(UserError, match="Data.model.*sparse/0, sparse/1"):
        load(tmp_path, model="sparse/2")


def test_of_several_formats_the_one_that_fits_the_photos_is_read(tmp_path):
    captures.colmap_text(captures.transforms(tmp_path))
    assert (load(tmp_path).format, load(tmp_path, format="colmap").format) == ("transforms", "colmap")
    edit_json(tmp_path / "transforms.json", lambda meta: meta.update(w=64))
    assert_is_the_capture(scene := load(tmp_path))
    assert "as 'colmap', which fits its photos. It also holds 'transforms'" in scene.notes[0]
    for name, message in {"colmpa": "Did you mean colmap", "llff": "needs poses_bounds.npy.*'colmap'"}.items():
        with pytest.raises(UserError, match=message):
            load(tmp_path, format=name)


def test_llff_rows_pair_with_the_photos_that_colmap_registered(tmp_path):
    captures.colmap_text(captures.llff(tmp_path))
    shutil.copy(tmp_path / "images" / "000.png", tmp_path / "images" / "003b.png")
    assert_is_the_capture(scene := load(tmp_path))
    assert scene.format == "llff" and "003b.png" in scene.notes[0]


@pytest.mark.parametrize(
    ("write", "names"), [(captures.llff, [f"image{n}" for n in NAMES]), (captures.transforms, NAMES)]
)
def test_a_shipped_reduction_is_read_if_it_has_the_size_asked_for(write, names, tmp_path):
    (write(tmp_path) / "images_4").mkdir()
    for name, photo in zip(names, PHOTOS, strict=True):
        Image.fromarray(photo[::4, ::4]).save(tmp_path / "images_4" / name)

    def shipped(**settings):
        view = views_of(load(tmp_path, **settings))[5]
        assert view.camera.fx / view.camera.width == pytest.approx(44.8 / 32)
        return np.array_equal(view.rgba()[..., :3], PHOTOS[5, ::4, ::4])

    assert shipped(downscale=4) and shipped(llff_factor=4) == (write is captures.llff)
    assert not shipped(downscale=4, revision=1) and not shipped(downscale=2)
    (tmp_path / "images_4" / names[0]).unlink()
    assert not shipped(downscale=4)


def test_listed_splits_are_kept_beside_a_colmap_model_of_more_photos(tmp_path):
    lists = {"train_filenames": [f"/elsewhere/{name}" for name in NAMES[:2]], "test_filenames": NAMES[8:]}
    edit_json(captures.colmap_text(captures.transforms(tmp_path)) / "transforms.json", lambda meta: meta.update(lists))
    assert [len(views) for views in load(tmp_path).splits.values()] == [2, 1]


def test_as_many_photos_as_cameras_pair_by_order_whatever_their_numbers(tmp_path):
    shutil.rmtree(layouts.neus(tmp_path) / "image")
    captures.write_photos(tmp_path / "image", [f"{2 * i:03d}.png" for i in range(9)])
    assert_is_the_capture(load(tmp_path))
