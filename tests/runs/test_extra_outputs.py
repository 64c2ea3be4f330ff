"""A ray's photo and a field's extras, in training batches and in all that a run writes or shows."""

import contextlib
import dataclasses
import json
import shutil

import jax
import numpy as np
import pytest
from PIL import Image

from experiments.benchmarks.viewer_speed import Visitor
from plnerf_jax import runs, training
from plnerf_jax.evaluation import pictures
from plnerf_jax.rendering import Model
from plnerf_jax.rendering.images import Layers
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system.errors import UserError
from plnerf_jax.viewer import Viewer
from tests.helpers import tiny_config
from tests.rendering.test_extras import telling


@pytest.fixture(scope="module")
def run(trained):
    return dataclasses.replace(trained, model=dataclasses.replace(trained.model, field=telling(trained.model.field)))


def photo_in(one, photo):
    """The photo that a field was told of, from its composited extras."""
    assert (one > 0.3).any()
    (found,) = np.unique(np.round(photo[one > 0.3] / one[one > 0.3], 2))
    return found


def test_training_counts_and_numbers_the_photos_and_not_their_scales(scene_dir, no_training, tmp_path):
    settings = tiny_config(scene_dir, "Data.scales = (1, 2)", "Data.train_views = 3")
    scene = load_scene(settings.data)
    model, pixels = Model(settings.field, settings.renderer, scene.space), training.Pixels(scene.views("train"), (1, 2))
    drawn, overview = pixels.draw(0, settings.training), pixels.overview(scene.space, 0)
    photo = jax.jit(lambda: training.ray_batch(drawn, 0, overview, model, settings.training).rays.photo)()
    assert [scene.views("train")[i].name for i in photo.tolist()] == [pixels.views[i].name for i in drawn.view]
    assert drawn.view.max() > 2 and model.field.training_photos == 3
    assert runs.Run.open(runs.train(settings, tmp_path).folder).model.field.training_photos == 3


@pytest.mark.slow
def test_only_a_training_camera_has_a_photo_at_any_size(run):
    def told(camera, run=run, **options):
        extras = run.layers(camera, **options).extras
        return photo_in(extras["one"], extras["photo"])

    camera = run.cameras[4]
    moved = camera.moved(camera.camera_to_world + np.eye(4)[3] * 1e-3)
    assert (told(camera), told(camera.reduced(2)), told(moved), told(moved, photo=2)) == (4, 4, -1, 2)
    finer = dataclasses.replace(run, model=run.model.with_renderer(min_supersample=2))
    layers = finer.layers(camera)
    np.testing.assert_allclose(layers.extras["rgb"] + 1 - layers.opacity[..., None], layers.rgb, atol=1e-5)
    assert told(camera, finer) == 4
    with pytest.raises(UserError, match="Give -1 to 11"):
        run.render(camera, photo=12)


@pytest.mark.slow
def test_an_accelerators_blocks_give_the_same_extras(run, monkeypatch):
    expected = run.layers(run.cameras[1]).extras
    monkeypatch.setenv("PLNERF_CARD", "T4")
    found = dataclasses.replace(run, model=run.model.with_renderer(block_size=100)).layers(run.cameras[1]).extras
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), found, expected)


@pytest.mark.slow
def test_photos_from_a_tripod_are_scored_each_as_itself(scene_dir, no_training, tmp_path):
    scene = shutil.copytree(scene_dir, tmp_path / "scene")
    splits = {split: json.loads((scene / f"transforms_{split}.json").read_text()) for split in ("train", "test")}
    poses = [frame["transform_matrix"] for frame in splits["train"]["frames"]]
    for split, stored in splits.items():
        for index, frame in enumerate(stored["frames"]):
            frame["transform_matrix"] = poses[index // 2]
        (scene / f"transforms_{split}.json").write_text(json.dumps(stored))
    run = runs.train(tiny_config(scene), tmp_path / "run")
    run = dataclasses.replace(run, model=dataclasses.replace(run.model, field=telling(run.model.field)))
    for split, expected in (("train", [*range(12)]), ("test", [-1, -1])):
        rows = runs.evaluate(run, split, out_dir=tmp_path / split)["views"]
        stems = [tmp_path / split / row["image"].removesuffix(".png") for row in rows]
        assert [photo_in(*(np.load(f"{x}_extra_{name}.npy") for name in ("one", "photo"))) for x in stems] == expected


@pytest.mark.slow
def test_eval_writes_the_extras_and_replaces_only_its_own(run, trained, tmp_path):
    (foreign := tmp_path / "000_r_0_extra_view.npy").touch()
    with pytest.raises(UserError, match=f"{foreign.name}, which eval did not write"):
        runs.evaluate(run, out_dir=tmp_path)
    foreign.rename(mine := tmp_path / "000_r_0_extra_mine.npy")
    assert runs.evaluate(run, out_dir=tmp_path)["extras"] == ["one", "photo", "rgb", "view"]
    rgb, one = (np.load(tmp_path / f"000_r_0_extra_{name}.npy") for name in ("rgb", "one"))
    plain, shown = (np.asarray(Image.open(tmp_path / f"000_r_0{end}.png"), int) for end in ("", "_extra_rgb"))
    np.testing.assert_allclose(255 * (rgb + 1 - one[..., None]), plain, atol=0.6)
    np.testing.assert_allclose(shown, plain, atol=1)
    runs.evaluate(trained, out_dir=tmp_path)
    assert list(tmp_path.glob("*_extra_*")) == [mine]


@pytest.mark.slow
def test_render_films_the_extras(run, trained, tmp_path):
    frames = runs.film([run, run], run.cameras[:2], tmp_path / "a.gif", labels=["", ""], save_extras=True)
    assert Image.open(tmp_path / "a_extra_view.gif").n_frames == 2
    expected = np.hstack([run.roaming().layers(run.cameras[1]).extras["view"]] * 2)
    np.testing.assert_allclose(np.load(frames / "extra_view_00001.npy"), expected, atol=1e-6)
    with pytest.raises(UserError, match="--save_extras needs"):
        runs.film([trained], run.cameras[:1], tmp_path / "a.gif", save_extras=True)
    assert not list(runs.film([trained], run.cameras[:1], tmp_path / "a.gif").glob("extra_*"))


@pytest.mark.slow
def test_the_viewer_shows_them(run, tmp_path):
    with contextlib.closing(Viewer(port=0)) as viewer:
        viewer.show(dataclasses.replace(run, folder=tmp_path), bake=False)
        (visitor := Visitor(viewer, 72, 72)).go_to(run.cameras[2])
        viewer._picture._shown.value = "extra: view"
        while viewer.work():
            pass
        expected = pictures.extra_picture(viewer.state.run.layers(run.cameras[2].resized(72, 72)), "view")
    assert np.abs(visitor.pictures[-1] - expected.astype(int)).mean() < 1 < expected.std()


@pytest.mark.parametrize("channels", [(), (1,), (2,), (3,), (20,), (70,)])
def test_a_picture_tells_values_apart_and_leaves_empty_rays_white(channels):
    values = np.zeros((1, 5, *channels), np.float32)
    np.atleast_3d(values)[0, 1:3, 0], np.atleast_3d(values)[0, 3:, -1] = 0.9, 0.2
    opacity = np.array([[0.0, 1, 1, 1, 1]])
    layers = Layers(np.zeros((1, 5, 3)), opacity, opacity, opacity, {"x": values})
    empty, first, same, other, _ = pictures.extra_picture(layers, "x")[0].astype(int)
    assert (empty == 255).all() and (first == same).all() and np.abs(first - other).max() > 100
    assert (pictures.extra_picture(layers._replace(opacity=0 * opacity), "x") == 255).all()
