"""Runs stored by released versions. Never make these again: a change that breaks them needs a migration.

Each format's folder has a scene, and for each field a run stopped at step 10 of 20. `expected.npz` has its
render of the first training camera at that step, and after resuming to the end. The `FeatureGrid` run is from
c8d3b81, and has its renders in a file of its own. The folders named after a release have such runs of the same scene.
"""

import contextlib
import dataclasses
import json
import shutil

import numpy as np
import pytest

from plnerf_jax import config, runs
from plnerf_jax.geometry import Space
from plnerf_jax.runs import folder
from plnerf_jax.runs.photos import training_pixels
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.training import Pixels
from tests.helpers import ROOT, TINY, slow, tiny_config
from tests.scenes.captures import load
from tests.training import host_drawing

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("field", ["nerf", *slow("mipnerf", "diver", "grid", "feature_grid")])
def test_a_format_1_run_opens_renders_and_resumes_alike(field, tmp_path):
    """A resumed run need not draw the rays that its release would have, so here it is handed those."""
    stored = FIXTURES / "format_1"
    expected = {**np.load(stored / "expected.npz"), **np.load(stored / "expected_feature_grid.npz")}
    run = runs.Run.open(shutil.copytree(stored / field, tmp_path / "run"))
    np.testing.assert_allclose(np.dstack(run.render(run.cameras[0])), expected[f"{field}_10"], atol=1e-3)
    data = dataclasses.replace(run.config.data, dir=str(stored / "scene"))
    with host_drawing.in_place_of_the_devices(Pixels(load_scene(data).views("train")), run.config.training):
        run = runs.train(dataclasses.replace(run.config, data=data), run.folder)
    np.testing.assert_allclose(np.dstack(run.render(run.cameras[0])), expected[f"{field}_20"], atol=1e-2)


@pytest.mark.parametrize(
    "name", ["00eed5f/nerf", *slow("00eed5f/instant", "00eed5f/instant_capture", "276511d/hash_grid")]
)
def test_a_later_releases_run_opens_renders_and_resumes_alike(name, tmp_path):
    stored = FIXTURES / name
    expected = np.load(stored.parent / "expected.npz")
    run = runs.Run.open(shutil.copytree(stored, tmp_path / "run"))
    np.testing.assert_allclose(np.dstack(run.render(run.cameras[0])), expected[f"{stored.name}_10"], atol=1e-3)
    data = dataclasses.replace(run.config.data, dir=str(FIXTURES / "format_1" / "scene"))
    with contextlib.ExitStack() as stack:
        if name.startswith("276511d"):
            pixels = training_pixels(run.config, load_scene(data).views("train"))
            stack.enter_context(host_drawing.in_place_of_the_devices(pixels, run.config.training))
        run = runs.train(dataclasses.replace(run.config, data=data), run.folder)
    np.testing.assert_allclose(np.dstack(run.render(run.cameras[0])), expected[f"{stored.name}_20"], atol=1e-2)


def test_a_data_set_prepared_by_version_1_opens(tmp_path, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", str(shutil.copytree(FIXTURES / "format_1" / "tfds", tmp_path / "tfds")))
    # The fixture's scene, stored under a hosted scene's name. An address of no protocol can download nothing.
    prepared, plain = load("tfds:blender/chair", download_url="none"), load(FIXTURES / "format_1" / "scene")
    for a, b in zip(prepared.views("train"), plain.views("train"), strict=True):
        assert a.camera.to_json() == b.camera.to_json()
        np.testing.assert_array_equal(np.dstack([a.rgba(), a.distances()]), np.dstack([b.rgba(), b.distances()]))


def stamped(run, number):
    (run / "run.json").write_text(
        json.dumps(json.loads((FIXTURES / "format_1" / "nerf" / "run.json").read_text()) | {"format": number})
    )


def test_a_depth_run_from_before_the_centred_bins_resumes_by_its_preset_as_it_began(scene_dir, tmp_path):
    settings = tiny_config(scene_dir, preset="depth_constant.gin")
    old = dataclasses.replace(
        settings, training=dataclasses.replace(settings.training, depth_centred=False)
    ).with_values({"Data.revision": 1})
    (tmp_path / "config.gin").write_text(old.to_gin().replace("Training.depth_centred = False\n", ""))
    stamped(tmp_path, 1)
    assert settings.training.depth_centred and folder.as_it_began(tmp_path, settings) == old
    folder.write(tmp_path, old, folder.Record("", Space(), []))
    assert folder.as_it_began(tmp_path, settings) == old


def test_a_small_llff_run_from_when_it_had_noise_resumes_by_its_preset(tmp_path):
    settings = tiny_config(tmp_path, preset="llff_linear.gin")
    old = tiny_config(tmp_path, "Renderer.noise = 1.0", preset="llff_linear.gin")
    (tmp_path / "config.gin").write_text(old.to_gin())
    stamped(tmp_path, 2)
    assert folder.as_it_began(tmp_path, settings) == settings
    stamped(tmp_path, 1)
    assert settings.renderer.noise == 0 and config.load("llff_linear.gin").renderer.noise == 1
    assert folder.as_it_began(tmp_path, settings) == old


def test_a_run_from_before_shipped_reductions_keeps_its_own_by_its_preset_or_its_config(tmp_path):
    settings = tiny_config(tmp_path)
    old = dataclasses.replace(settings, data=dataclasses.replace(settings.data, revision=1))
    (tmp_path / "config.gin").write_text(old.to_gin().replace("Data.revision = 1\n", ""))
    stamped(tmp_path, 1)
    assert folder.as_it_began(tmp_path, settings) == old == config.load(tmp_path / "config.gin")
    assert config.load(FIXTURES / "format_1" / "nerf" / "config.gin").data.revision == 1
    folder.write(tmp_path, settings, folder.Record("", Space(), []))
    assert folder.as_it_began(tmp_path, settings) == settings == config.load(tmp_path / "config.gin")


@pytest.mark.parametrize("stamp", [None, 1, 2])
def test_a_line_that_is_deleted_from_a_config_gin_gives_the_default(stamp, tmp_path):
    text = (FIXTURES / "00eed5f" / "instant" / "config.gin").read_text()
    for line in ("Renderer.noise = 0.0\n", "Data.revision = 4\n"):
        assert line in text
        text = text.replace(line, "")
    (tmp_path / "config.gin").write_text(text)
    if stamp:
        stamped(tmp_path, stamp)
    found = config.load(tmp_path / "config.gin")
    assert (found.renderer.noise, found.data.revision) == (0, 1 if stamp == 1 else config.Config().data.revision)


def test_a_new_run_is_stamped_and_a_copy_of_an_old_file_keeps_its_old_names(untrained, tmp_path):
    assert json.loads((untrained / "run.json").read_text())["format"] == 2
    text = (FIXTURES / "format_1" / "grid" / "config.gin").read_text()
    (tmp_path / "copy.gin").write_text(text.replace("Grid.start_opacity = -2.0", "Grid.start_opacity = -4.0"))
    assert config.load(tmp_path / "copy.gin").field.start_density == -4


def test_a_capture_of_00eed5f_resumes_by_its_preset_as_it_began():
    stored = FIXTURES / "00eed5f" / "instant_capture"
    began = folder.as_it_began(stored, tiny_config("scene", preset="instant_capture.gin"))
    assert (began.training.planarity_revision, began.training.planarity_weight) == (1, 0.008)
    found = folder.as_fitted(stored, config.load(["instant_capture.gin", TINY]))
    folder.check_same_settings(stored, folder.as_it_began(stored, found))
