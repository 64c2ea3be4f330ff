"""A page tells no location, and still renders the views of those who have the scene."""

import dataclasses
import functools
import json
import re

import jax
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import Error
from scipy.spatial.transform import Rotation

from plnerf_jax import runs
from plnerf_jax.checks import report
from plnerf_jax.geometry.boxes import as_tuples
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.runs.folder import Record
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system.errors import UserError
from plnerf_jax.training.capture import parameters
from tests import chromium
from tests.helpers import ROOT
from tests.runs.web.test_page import assert_alike, browser, made_up, opened  # noqa: F401
from tests.runs.web.test_start import still_of

PLACES = {  # A turn and a shift, as from a level frame to the geocentric one, or to a map's.
    "here": (Rotation.from_rotvec([0.7, -0.5, 1]).as_matrix(), np.array([4_123_456.789, -1_234_567.891, 4_694_321.5])),
    "there": (Rotation.from_rotvec([-2, 0.3, 0.4]).as_matrix(), np.array([-2_987_654.3, 5_234_567.25, -2_011_223.7])),
    "map": (np.eye(3), np.array([512_345.678, 6_012_345.678, 100])),
}


def moved(camera, place):
    turn, shift = PLACES[place]
    return camera.moved(turn @ camera.camera_to_world + np.outer(shift, [0, 0, 0, 1]))


@functools.cache
def placed(kind, place):
    """`made_up`, with refined poses, as it is when its input lies there."""
    run, (turn, shift) = made_up(kind).unbaked, PLACES[place]
    settings = run.config.with_values({"Training.refine_poses": True, "Training.fit_exposure": True})
    draw = np.random.default_rng(0)
    more = jax.tree.map(
        lambda x: np.float32(draw.normal(0, 0.1, x.shape)), parameters.initial(settings.training, len(run.cameras))
    )
    cameras, centre = [moved(camera, place) for camera in run.cameras], turn @ run.model.space.centre + shift
    run = dataclasses.replace(run, config=settings, cameras=cameras, params=run.params | more)
    return run.in_space(centre=as_tuples(centre), axes=as_tuples(turn.T), box=as_tuples(run.model.space.box + centre))


def numbers_in(run):
    """Of the page's scene, less its encrypted part."""
    scene = json.loads(re.search(r'<script id="scene"[^>]*>(.*?)</script>', runs.web_page(run).text)[1])
    assert "numbers" not in scene.pop("frame", {})
    (scene["exposure"] or {}).pop("turn", None)  # On a regular ring, its candidates tie.
    del scene["check"]["gain"]  # So do the photos that are nearest to the first view.
    scene["shader"] = [float(found) for found in re.findall(r"-?\d+\.\d+(?:e[+-]?\d+)?", scene["shader"])]
    return np.array([leaf for leaf in jax.tree.leaves(scene) if isinstance(leaf, float)])


@pytest.mark.parametrize("kind", ["forward", "unbounded"])
@pytest.mark.slow
def test_a_page_is_the_same_wherever_its_scene_lies(kind):
    here, there = (numbers_in(placed(kind, place)) for place in ("here", "there"))
    assert len(here) > 4000
    np.testing.assert_allclose(here, there, atol=1e-4)


@pytest.mark.slow
def test_a_page_holds_no_path_and_its_still_picture_no_metadata(tmp_path):
    run = survey(tmp_path / "my_street", "here")[0]
    page = runs.web_page(dataclasses.replace(run, folder=tmp_path / "my_run"))
    assert not [name for name in ("my_street", "my_run", tmp_path.name, "0.png", str(ROOT)) if name in page.text]
    assert [name for name, _ in still_of(page).applist] == ["APP0"]  # JFIF's own header. Comments would be listed too.


def survey(folder, place):
    """A scene of opaque photos at that place, with its views as `check --json` prints them."""
    folder.mkdir()
    frames = []
    for i, camera in enumerate(made_up("unbounded").cameras):
        uneven = Rotation.from_rotvec([0, 0, -0.003 * i**2]).as_matrix()  # Or rounding would decide between equal gaps.
        camera = moved(camera.moved(uneven @ camera.camera_to_world), place)
        Image.new("RGB", (camera.width, camera.height), (20 * i, 90, 200)).save(folder / f"{i}.png")
        frames.append({"file_path": f"{i}.png", "transform_matrix": [*camera.camera_to_world.tolist(), [0, 0, 0, 1]]})
    (folder / "transforms.json").write_text(json.dumps({"fl_x": camera.fx, "fl_y": camera.fy, "frames": frames}))
    run = made_up("unbounded").unbaked
    values = {"Data.dir": str(folder), "Data.kind": "unbounded", "Data.holdout": 4, "Training.fit_exposure": False}
    settings = run.config.with_values(values)
    scene = load_scene(settings.data)
    cameras, model = [view.camera for view in scene.views("train")], dataclasses.replace(run.model, space=scene.space)
    params = {name: run.params[name] for name in model.trial()[0]}
    record = Record.of(scene, "")
    run = dataclasses.replace(run, config=settings, cameras=cameras, model=model, params=params, record=record)
    return run, json.loads(json.dumps(report.as_json(scene)))["splits"]


@pytest.mark.slow
def test_a_geocentric_scene_is_trained_in_a_frame_that_does_not_show_where_it_lies(tmp_path):
    here, there = (survey(tmp_path / place, place)[0] for place in ("here", "there"))
    np.testing.assert_allclose(numbers_in(here), numbers_in(there), atol=1e-4)
    assert here.folder.name not in re.search("<title>.*</title>", runs.web_page(here).text)[0]
    bounded = load_scene(dataclasses.replace(here.config.data, kind="bounded")).space
    np.testing.assert_allclose(bounded.axes, here.model.space.axes, atol=1e-6)
    with pytest.raises(UserError, match="geocentric axes"):  # As an earlier release trained it.
        runs.web_page(here.in_space(axes=as_tuples(np.eye(3))).with_up(here.model.space.centre))


def as_camera(view):
    return Camera.from_json({key: value for key, value in view.items() if key != "name"})


@pytest.mark.slow
@pytest.mark.parametrize("place", ["here", "map"])
def test_a_view_from_check_opens_the_page_to_any_other(place, opened, tmp_path):  # noqa: F811
    run, splits = survey(tmp_path / "scene", place)
    held_out = as_camera(splits["test"][1])
    nearby = held_out.moved(held_out.camera_to_world + np.outer([0.01, 0, 0], [0, 0, 0, 1]))
    (tmp_path / "scene").rename(tmp_path / "away")  # A run knows its views without its scene.
    page = opened(run)
    with pytest.raises(Error, match="First render one of the views that check --json prints"):
        chromium.rendered(page, nearby)
    rounded = held_out.moved(held_out.camera_to_world.round(6))
    for camera in (rounded, nearby, as_camera(splits["train"][0])):
        assert_alike(chromium.rendered(page, camera), run.baked().render(camera).rgb)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["forward", "unbounded"])
def test_far_from_the_origin_a_view_takes_its_refined_pose_and_its_exposure(kind, opened):  # noqa: F811
    run = placed(kind, "here")
    page, given = opened(run), run.cameras[3]
    for camera in (given, given.moved(given.camera_to_world + np.outer([0.1, -0.05, 0.02], [0, 0, 0, 1]))):
        assert_alike(chromium.rendered(page, camera), run.baked().render(camera).rgb)
