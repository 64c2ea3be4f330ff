"""`Data.extras`: finding each photo's map, reading it at the photo's size, and handing it to a loss."""

import dataclasses
import shutil

import jax
import numpy as np
import pytest
from PIL import Image

from plnerf_jax import config, runs
from plnerf_jax.scenes import extras
from plnerf_jax.scenes.capture import Frame, Source
from plnerf_jax.scenes.loading import load_scene, with_absolute_paths
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system.errors import UserError
from plnerf_jax.training import Training, checking
from plnerf_jax.training.batches import Pixels, bytes_for
from plnerf_jax.training.pools import Pools
from tests.helpers import ring_of_cameras, tiny_config
from tests.training.test_step import parts

ROW, COLUMN = np.indices((24, 24))


def label_at(photo, column, row):
    return 1000 * photo + 10 * (column % 2) + row // 12


def feature_at(photo, column, row):
    return np.stack([photo + 0 * row, column + 0.5, row + 0.5], axis=-1)


@pytest.fixture
def scene(scene_dir, tmp_path):
    """The tiny scene, with 16-bit labels and features for its training photos."""
    folder = shutil.copytree(scene_dir, tmp_path / "scene")
    for name in ("labels", "features"):
        (folder / name / "train").mkdir(parents=True)
    for i in range(12):
        Image.fromarray(label_at(i, COLUMN, ROW).astype(np.uint16)).save(folder / f"labels/train/r_{i}.png")
        np.save(folder / f"features/train/r_{i}.npy", feature_at(i, COLUMN, ROW))
    return folder


def views_of(scene, **settings):
    return load_scene(Data(str(scene), extras={"label": "labels", "feature": "features"}, **settings)).views("train")


@pytest.mark.parametrize(
    ("photos", "maps"),
    [
        ("images/A.JPG images/b.JPG", "m/a.png m/b.JPG.png"),
        ("train/r_1.png train/r_10.png test/r_1.png", "m/train/r_1.npy m/train/r_10.npy m/test/r_1.npy"),
        ("train/rgb/0.png test/rgb/0.png", "train/m/0.png test/m/0.png"),
        ("train/r_1.png train/r_10.png test/r_1.png", "m/train_r_1.png m/train_r_10.png m/test_r_1.png"),
        ("train/r_1.png test/r_1.png", "m/r_1.png"),
        ("front.jpg back.jpg", "m/front_label.png m/back_label.png"),
        ("rgb/rgb_7.png rgb/rgb_70.png", "m/class_007.png m/class_070.png"),
        ("left/1.png right/1.png", "m/left/1.png m/right/1.png"),
        ("m/1.png m/2.png", "m/1_label.png m/2_label.png"),
    ],
)
def test_maps_are_matched_by_name_as_people_save_them(photos, maps, tmp_path):
    root = tmp_path / "test"  # A scene's own name says nothing of a split.
    for name in (*photos.split(), *maps.split()):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    frames = [
        Frame(name, None, Source.of(root / name), "test" if name.startswith("test") else None)
        for name in photos.split()
    ]
    found, expected = extras.Maps({"x": "m"}, root, frames), [root / name for name in maps.split()]
    assert found.files("x", frames[: len(expected)]) == expected
    expected[0].unlink()
    with pytest.raises(UserError, match=f"has no map for {frames[0].name}. Save"):
        extras.Maps({"x": "m"}, root, frames).files("x", frames[: len(expected)])


def test_every_kind_of_file_keeps_its_values_and_lies_as_its_photo(tmp_path):
    labels, exif = np.arange(24, dtype=np.uint8).reshape(4, 6), Image.Exif()
    exif[274] = 6  # It is shown turned clockwise.
    Image.new("RGB", (6, 4)).save(tmp_path / "photo.jpg", exif=exif)
    frame = Frame("photo.jpg", ring_of_cameras(1, width=6, height=4)[0], Source.of(tmp_path / "photo.jpg"))
    palette = Image.fromarray(labels).convert("P")
    palette.putpalette([255 - i for i in range(72)])
    palette.save(tmp_path / "palette.png")
    Image.fromarray(np.rot90(labels, -1)).save(tmp_path / "upright.png")
    np.save(tmp_path / "batch.npy", labels[None].astype(np.int64))
    np.savez(tmp_path / "zipped.npz", labels)
    for name in ("palette.png", "upright.png", "batch.npy", "zipped.npz"):
        np.testing.assert_array_equal(extras.read(tmp_path / name, frame, (6, 4), False), np.int32(labels), strict=True)
    np.save(tmp_path / "torch.npy", np.float16([labels / 2, labels]))
    expected = np.float16(np.stack([labels / 2, labels], axis=-1))
    np.testing.assert_array_equal(extras.read(tmp_path / "torch.npy", frame, (6, 4), False), expected, strict=True)
    np.save(tmp_path / "floats.npy", 1.0 * labels)
    assert np.isin(extras.read(tmp_path / "floats.npy", frame, (3, 2), False), labels).all()


def test_a_batch_has_its_pixels_values_at_every_scale_even_when_photos_take_turns(scene):
    pixels = Pixels(views_of(scene), scales=(1, 2))
    assert bytes_for(pixels.views, False, False) == sum(x.nbytes for x in jax.tree.leaves(pixels.pool.per_pixel))
    pixels.pools = Pools(pixels.pool, 12, room=2 * 5 * 20 * (24**2 + 12**2), place=jax.device_put)
    batch = pixels.draw(1, Training(batch_size=400, steps=48))
    scale, photo = np.divmod(batch.view, 12)
    assert pixels.pools.at_once == len({*photo}) == 5 and {*scale} == {0, 1}
    column, row = ((x + 0.5) * (1 + scale) for x in (batch.column, batch.row))
    labels = label_at(photo, column.astype(int), row.astype(int)).astype(np.int32)
    np.testing.assert_array_equal(batch.extras["label"], labels, strict=True)
    np.testing.assert_allclose(batch.extras["feature"], feature_at(photo, column - 0.5, row - 0.5), rtol=1e-6)


def test_maps_follow_downscale_and_count_in_the_fingerprint(scene):
    assert views_of(scene, downscale=3)[2].extra("feature")[1, 0].tolist() == pytest.approx([2, 1.5, 4.5])
    before = Pixels(views_of(scene)).fingerprint()
    Image.fromarray(np.zeros((24, 24), np.uint8)).save(scene / "labels/train/r_3.png")
    assert Pixels(views_of(scene)).fingerprint() != before


@pytest.mark.parametrize(
    ("stored", "said"),
    [
        (None, "has no map for train/r_5.png"),
        *((np.zeros(shape), r"r_5.npy has the shape .* to \(24, 24\)") for shape in [(12, 12), (48, 48), (24, 23), 5]),
        (np.zeros((24, 24, 2)), "r_5.png has 2 float32 for each pixel, and that of train/r_0.png has 3 float32"),
        (np.full((24, 24), "a"), "must hold one array of numbers"),
    ],
)
def test_a_bad_map_is_refused_before_training(stored, said, scene, tmp_path, no_training):
    file = scene / "features/train/r_5.npy"
    file.unlink() if stored is None else np.save(file, stored)
    with pytest.raises(UserError, match=said):
        runs.train(tiny_config(scene, "Data.extras = {'feature': 'features'}"), tmp_path / "run")


def test_a_folder_outside_the_scene_is_stored_by_its_whole_path(scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.move(scene / "labels", "mine")
    settings = tiny_config(scene, "Data.extras = {'label': 'mine', 'feature': 'features', 'lost': 'nowhere'}")
    assert config.load([], [settings.to_gin()]).data == settings.data
    data = with_absolute_paths(settings.data)
    monkeypatch.chdir(scene / "train")
    assert data.extras["feature"] == "features" and (view := load_scene(data).views("train")[3]).extra("label").any()
    with pytest.raises(UserError, match="'nowhere', which is neither in"):
        view.extra("lost")


def test_a_loss_is_tried_with_the_maps_types_and_told_of_one_that_is_not_there(scene):
    model, training, pixels = parts(tiny_config(scene, "Data.extras = {'label': 'labels', 'feature': 'features'}"))

    def by_label(inputs):
        return jax.numpy.arange(5.0)[inputs.pixels.extras["label"]] * inputs.pixels.extras["feature"][:, 2]

    checking.check(model, dataclasses.replace(training, losses=[by_label]), pixels)
    with pytest.raises(UserError, match="'normal' of its pixels, and Data.extras has only 'feature', 'label'"):
        checking.check(model, Training(losses=[lambda inputs: inputs.pixels.extras["normal"]]), pixels)


def test_maps_that_no_loss_reads_draw_a_warning(scene_dir, caplog):
    tiny_config(scene_dir, "Data.extras = {'label': 'labels'}").warned(None)
    assert "Data.extras = {'label': 'labels'} has no effect, because no loss" in caplog.text
