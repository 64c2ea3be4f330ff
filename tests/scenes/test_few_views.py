import dataclasses
import json

import numpy as np
import pytest
from PIL import Image

from plnerf_jax import config, runs
from plnerf_jax.checks.checking import checked_scene
from plnerf_jax.runs import loop, same_scene
from plnerf_jax.scenes.settings import Data
from plnerf_jax.system.errors import UserError
from tests.helpers import ring_of_cameras, tiny_config
from tests.scenes.captures import load


@pytest.fixture(scope="module")
def twenty(tmp_path_factory):
    """As many photos as Fern has, in two folders that both have a `same.png`."""
    folder, frames = tmp_path_factory.mktemp("twenty"), []
    for i, camera in enumerate(ring_of_cameras(20)):
        name = f"{'ab'[i > 10]}/{'same' if i in (10, 19) else f'{i:02d}'}.png"
        (folder / name).parent.mkdir(exist_ok=True)
        Image.new("RGB", (32, 24), (i, 0, 0)).save(folder / name)
        frames.append({"file_path": name, "transform_matrix": camera.camera_to_world.tolist()})
    (folder / "transforms.json").write_text(json.dumps({"fl_x": 44.8, "frames": frames}))
    return folder


def numbers(scene, split="train"):
    return [int(view.rgba()[0, 0, 0]) for view in scene.views(split)]


@pytest.mark.parametrize(
    ("wanted", "photos"),
    [
        (3, [1, 10, 19]),  # These three are Fern's in the few-view papers.
        (6, [1, 4, 7, 12, 15, 19]),
        (9, [1, 3, 5, 7, 10, 12, 14, 17, 19]),
        (1, [1]),
        (("12", "a/03.png", "05.png", "./b/same", "03"), [3, 5, 12, 19]),
    ],
)
def test_the_chosen_photos_train_and_all_else_stays(twenty, wanted, photos):
    whole, few = load(twenty), load(twenty, train_views=wanted)
    assert numbers(few) == photos and numbers(few, "test") == [0, 8, 16] and few.space == whole.space


def test_the_checked_bounds_are_those_of_all_the_photos(scene_dir):
    whole, few = (checked_scene(Data(str(scene_dir), train_views=names)) for names in (None, ["r_0", "r_1"]))
    assert few.space == whole.space and [view.name for view in few.views("train")] == ["train/r_0.png", "train/r_1.png"]
    assert len(few.views("val")) == 1


def test_validation_and_left_out_photos_give_way_to_their_neighbours(twenty):
    assert numbers(load(twenty, validation=8), "val") == [5, 14]
    nine = load(twenty, train_views=9, validation=8)
    assert numbers(nine) == numbers(load(twenty, train_views=9)) and numbers(nine, "val") == [4, 13]
    assert nine.space == load(twenty, validation=8).space
    assert numbers(load(twenty, train_views=3, leave_out=("a/same.png",))) == [1, 9, 19]


def test_a_misposed_photo_is_replaced_by_a_sound_one(twenty):
    settings = tiny_config(
        twenty, "Data.train_views = 3", "Data.leave_out_misposed = True", "Data.check_cameras = True"
    )
    scene = dataclasses.replace(load(twenty, train_views=3), misposed=("a/same.png", "a/09.png"))
    settings, scene = loop._without_misposed(settings, scene)
    assert numbers(scene) == [1, 11, 19] == numbers(load(twenty, train_views=3, leave_out=settings.data.leave_out))


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"train_views": 18}, "only 17 training photos"),
        ({"train_views": 0}, "Give 1 or more"),
        ({"train_views": []}, "Give 1 or more"),
        ({"train_views": ["012"]}, "matches no photo. Did you mean .*12"),
        ({"train_views": [""]}, "matches no photo"),
        ({"train_views": ["same"]}, "matches a/same.png, b/same.png. Give its folder"),
        ({"train_views": ["08"]}, "is a test view.*Data.holdout"),
        ({"train_views": ["01", "02"], "leave_out": ("a/01.png",)}, "both have a/01.png"),
        ({"train_views": 17, "validation": 8}, "leaves no photo for Data.validation"),
    ],
)
def test_a_bad_choice_is_refused_with_its_remedy(twenty, settings, said):
    with pytest.raises(UserError, match=said):
        load(twenty, **settings)


def test_gin_takes_a_number_or_a_list_of_names():
    def value(text):
        return config.load(["blender_linear.gin"], [f"Data.train_views = {text}"]).data.train_views

    assert (value("3"), value("['a', 'b']"), value("None")) == (3, ("a", "b"), None)
    for text in ("2.5", "[1, 2]", "'a'", "True"):
        with pytest.raises(UserError, match="Give a whole number or"):
            value(text)


def test_a_run_keeps_its_views(twenty, scene_dir, tmp_path, no_training):
    run = runs.train(tiny_config(twenty, "Data.train_views = ['02', '12']"), tmp_path)
    cameras = [view.camera.camera_to_world for view in same_scene.load(runs.Run.open(tmp_path), "test").views("train")]
    np.testing.assert_allclose(cameras, [ring_of_cameras(20)[i].camera_to_world for i in (2, 12)], atol=1e-6)
    assert same_scene.elsewhere(run.config.data, str(twenty)).train_views == ("02", "12")
    assert same_scene.elsewhere(run.config.data, str(scene_dir)).train_views is None
    with pytest.raises(UserError, match=r"Data\.train_views was"):
        runs.train(tiny_config(twenty, "Data.train_views = 2"), tmp_path)
