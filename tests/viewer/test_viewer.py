"""With a stand-in for the browser. tests/browser has a real one."""

import contextlib
import dataclasses
import socket
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from PIL import Image

from experiments.benchmarks.viewer_speed import Visitor
from plnerf_jax import runs, view
from plnerf_jax.evaluation import pictures
from plnerf_jax.geometry.cameras import look_at
from plnerf_jax.rendering import images
from plnerf_jax.system.errors import UserError
from plnerf_jax.viewer import Viewer, Watcher, server
from tests.helpers import tiny_config
from tests.viewer.tab import settle


@pytest.fixture
def viewer():
    with contextlib.closing(Viewer(port=0)) as one:
        yield one


@pytest.fixture
def visitor(viewer, trained, tmp_path):
    viewer.show(dataclasses.replace(trained, folder=tmp_path), bake=False)
    (one := Visitor(viewer, 72, 72)).go_to(trained.cameras[2])
    return one


def test_the_picture_is_rough_then_sharp_and_moving_or_resizing_compiles_nothing(viewer, visitor, trained):
    settle(viewer)
    expected = pictures.to_bytes(viewer.state.run.render(trained.cameras[2].resized(72, 72)).rgb)
    np.testing.assert_allclose(visitor.pictures[-1], expected, atol=1)
    assert len(visitor.pictures[0]) < 72 and expected.std() > 5
    programs = images.compiled_pixels.cache_info().misses
    with jax.no_tracing():
        visitor.go_to(trained.cameras[5])
        vars(visitor.camera).update(image_width=10**9, aspect=float("inf"))
        settle(viewer)
    assert visitor.pictures[-1].shape[:2] == (80, 800) and programs == images.compiled_pixels.cache_info().misses


def test_normals_and_median_depth_are_shown_as_eval_draws_them(viewer, visitor, trained):
    camera = trained.cameras[2].resized(72, 72)
    layers = viewer.state.run.layers(camera)
    drawn = {"normals": pictures.normal_picture(layers, camera), "median depth": pictures.median_picture(layers)}
    for name, expected in drawn.items():
        viewer._picture._shown.value = name
        viewer._changed(None)
        settle(viewer)
        assert np.abs(visitor.pictures[-1] - expected.astype(int)).mean() < 1 < expected.std()


def test_a_path_is_saved_in_the_inputs_frame_and_only_in_the_run(viewer, visitor, trained, tmp_path):
    panel = viewer._path
    for camera in trained.cameras[:3]:
        visitor.go_to(camera)
        panel._add(SimpleNamespace(client=visitor))
    panel._seconds.value = 0.3
    panel._save(None)
    panel._save(None)
    for camera, true in zip(
        runs.camera_path(trained, tmp_path / "paths/path_2.json")[::4], trained.cameras[:3], strict=True
    ):
        np.testing.assert_allclose(camera.camera_to_world, true.camera_to_world, atol=1e-5)
        assert camera.fy == pytest.approx(true.fy)
    panel._name.value = "../out"
    viewer.state.later(panel._save)(None)
    viewer.work()
    assert "only letters" in viewer.state.status.value and len(list(tmp_path.rglob("*.json"))) == 2


def test_watching_and_a_fault_in_the_viewer_change_nothing(viewer, scene_dir, trained, tmp_path, caplog):
    watcher, visitor = Watcher(viewer), Visitor(viewer, 16, 16)
    settings = tiny_config(scene_dir)

    def between(progress, stopping):
        if progress.step >= 5:  # Until then the visitor has no place, which is a fault.
            visitor.go_to(trained.cameras[progress.step % 12])
        return watcher(progress, stopping)

    watched, plain = runs.train(settings, tmp_path / "a", between_steps=between), runs.train(settings, tmp_path / "b")
    jax.tree.map(np.testing.assert_array_equal, watched.params, plain.params)
    assert len(visitor.pictures) > 2 and caplog.text.count("The viewer met a fault") == 1


def test_it_listens_on_loopback_opens_no_tunnel_and_names_what_stops_it(viewer, trained, tmp_path, caplog):
    assert viewer.server.get_host() == "127.0.0.1" and "not encrypted" not in caplog.text
    assert type(viewer.server).request_share_url is not server.viser.ViserServer.request_share_url
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(UserError, match="another --port"):
        view.main([f"--run={trained.folder}", f"--port={taken.getsockname()[1]}"])
    (tmp_path / "run.json").write_bytes((trained.folder / "run.json").read_bytes())
    with pytest.raises(UserError, match="no checkpoint yet"):
        view.main([f"--run={tmp_path}", "--port=0"])


@pytest.mark.parametrize("distance", [0.5, 1, 3])
def test_a_saved_path_renders_as_the_viewer_showed_it_at_any_distance(distance, viewer, visitor, trained, tmp_path):
    camera = trained.cameras[0].moved(trained.cameras[0].camera_to_world * [1, 1, 1, distance])
    runs.film([trained], [camera], tmp_path / "frames")
    shown = viewer.state.run.render(camera)
    np.testing.assert_array_equal(Image.open(tmp_path / "frames" / "colour_00000.png"), pictures.to_bytes(shown.rgb))
    assert shown.opacity.max() > 0.8 and trained.seen_from([camera]).render(camera).opacity.max() > 0.8


def test_going_to_a_rolled_camera_keeps_the_orbits_axis_upright(viewer, visitor, trained):
    pose = trained.cameras[0].camera_to_world
    viewer.state.move(visitor, trained.cameras[0].moved(pose[:, [1, 0, 2, 3]] * [1, -1, 1, 1]))
    seen = visitor.camera
    np.testing.assert_allclose(seen.up_direction, [0, 0, 1], atol=1e-6)
    np.testing.assert_allclose(
        trained.model.space.input_pose(look_at(seen.position, seen.look_at, seen.up_direction)), pose, atol=1e-6
    )
