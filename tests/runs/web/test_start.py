"""The page's first view and its still picture. tests/browser/test_page.py tries them in a browser."""

import base64
import dataclasses
import io
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

from plnerf_jax import config, runs
from plnerf_jax.evaluation.metrics import psnr
from plnerf_jax.geometry.cameras import look_at
from plnerf_jax.geometry.space import Space
from plnerf_jax.rendering import Model
from plnerf_jax.runs.web import start, still
from plnerf_jax.runs.web.page import Page
from tests.helpers import Balls, ring_of_cameras

UP = np.array([0, 0, 1.0])


def still_of(page):
    assert page.text.index(page.still) < page.text.index("data-table")
    return Image.open(io.BytesIO(base64.b64decode(page.still.partition(",")[2])))


def ball_seen_by(cameras, space):
    settings = config.load("blender_linear.gin", ["Renderer.num_coarse = 32", "Renderer.num_fine = 8"])
    model = Model(Balls(), settings.renderer, space)
    params = jax.tree.map(lambda shape: np.ones(shape.shape, np.float32), model.trial()[0])
    return runs.Run(Path("ball"), settings, cameras, model, params, None, 0, 0.0).with_up(UP)


@pytest.mark.slow
def test_an_object_is_whole_and_in_the_middle_though_every_photo_cuts_it():
    askew = [one.moved(look_at(one.centre, 0.5 * UP, UP)) for one in ring_of_cameras()]
    run = ball_seen_by([dataclasses.replace(one, fx=90.0, fy=90.0) for one in askew], Space(isolated=True))
    assert all(run.render(camera).opacity[-1].max() > 0.9 for camera in run.cameras)
    picture = run.render(start.start_of(run).camera, supersample=False)
    solid = picture.opacity > 0.5
    assert solid.sum() == solid[1:-1, 1:-1].sum() > 0.3 * solid.size
    np.testing.assert_allclose(np.argwhere(solid).mean(axis=0), (11.5, 15.5), atol=0.3)
    address = still.as_address(picture)
    assert psnr(np.asarray(still_of(Page(f"{address} data-table", address))) / 255, picture.rgb.clip(0, 1)) > 22


@pytest.mark.slow
def test_a_walk_starts_at_what_most_photos_show_and_not_at_the_first_photo():
    centres = [np.array([x, -4, 0.5]) for x in np.linspace(-1, 1, 7)]
    targets = [2 * centre for centre in centres[:3]] + [np.zeros(3)] * 4
    cameras = [ring_of_cameras()[0].moved(look_at(*pair, UP)) for pair in zip(centres, targets, strict=True)]
    first = start.start_of(ball_seen_by(cameras, Space()))
    assert np.linalg.norm(first.camera.centre + first.distance * first.camera.forward) < 0.8


def test_a_notebook_holds_a_small_page_and_only_the_still_picture_of_a_large_one():
    small, large = (Page("<p>" * count, "data:,still")._repr_html_() for count in (1000, 10**6))
    assert small.count("&lt;p&gt;") == 1000
    assert len(large) < 1000 and 'src="data:,still"' in large and "3.0 MB" in large and "export_page" in large
