"""What clicks do, however late the worker comes to them."""

import contextlib
import dataclasses
import warnings
from unittest import mock

import numpy as np
import pytest

import plnerf_jax as pl
from plnerf_jax import runs
from plnerf_jax.viewer import Viewer, inspector
from tests.viewer.tab import Tab, settle, wait_until


@pytest.fixture
def viewer(trained, tmp_path):
    with contextlib.closing(Viewer(port=0)) as one:
        one.show(dataclasses.replace(trained, folder=tmp_path), bake=False)
        yield one


@pytest.fixture
def tab(viewer, trained):
    with contextlib.closing(Tab(viewer, trained.cameras[2])) as one:
        settle(viewer)
        yield one


@pytest.fixture
def inspected(tab, monkeypatch):
    monkeypatch.setattr(inspector, "inspect_ray", spy := mock.Mock())
    tab.set("Click a pixel to inspect it")
    return spy


def assert_ray(inspected, camera, x, y):
    _, seen, column, row, _ = inspected.call_args.args
    np.testing.assert_allclose(seen.centre, camera.centre, atol=1e-5)
    expected = camera.through(np.array([[x * camera.width, y * camera.height]]))
    np.testing.assert_allclose(seen.through(np.array([[column, row]]) + 0.5), expected, atol=1e-5)


def place(viewer, tab):
    return viewer.state.camera_of(tab.client, 32).centre


def test_a_click_on_a_cameras_icon_chooses_the_ray_or_else_goes_to_the_camera(viewer, tab, inspected, trained):
    tab.click(0.25, 0.75, icon=7)
    settle(viewer)
    assert_ray(inspected, trained.cameras[2], 0.25, 0.75)
    np.testing.assert_allclose(place(viewer, tab), trained.cameras[2].centre, atol=1e-5)
    tab.set("Click a pixel to inspect it", False)
    tab.click(0.5, 0.5, icon=7)
    settle(viewer)
    np.testing.assert_allclose(place(viewer, tab), trained.cameras[7].centre, atol=1e-5)
    assert inspected.call_count == 1


def test_the_ray_is_of_the_picture_that_was_clicked_though_the_view_moves_meanwhile(viewer, tab, inspected, trained):
    tab.click(0.25, 0.75)
    tab.go_to(trained.cameras[5])
    settle(viewer)
    assert_ray(inspected, trained.cameras[2], 0.25, 0.75)
    tab.go_to(trained.cameras[8])  # Its picture has not come by the time of the click.
    tab.click(0.5, 0.1)
    settle(viewer)
    assert_ray(inspected, trained.cameras[5], 0.5, 0.1)


def test_the_last_of_a_click_and_a_removal_holds(viewer, tab, inspected, trained):
    tab.click(0.1, 0.1)
    tab.set("Remove the ray")
    tab.click(0.25, 0.75)
    settle(viewer)
    assert_ray(inspected, trained.cameras[2], 0.25, 0.75)
    assert viewer._ray._line


def test_the_plots_follow_the_rule_and_the_run_even_with_clicks_turned_off(viewer, tab, inspected, trained):
    tab.click(0.5, 0.5)
    settle(viewer)
    tab.set("Click a pixel to inspect it", False)
    tab.close()  # So that no picture is compiled.
    tab.control("Rule").value = "midpoint"
    settle(viewer)
    assert inspected.call_args.args[0].model.renderer.quadrature is pl.midpoint
    viewer.show(dataclasses.replace(trained, step=10**6), bake=False)
    settle(viewer)
    viewer.work()
    assert inspected.call_args.args[0].step == 10**6 and inspected.call_count == 3


@pytest.fixture
def previewing(viewer, tab, trained):
    for camera in trained.cameras[:2]:
        tab.go_to(camera)
        tab.set("Add a keyframe here")
    tab.set("Seconds", 120)
    tab.set("Preview")
    wait_until(viewer.work)
    assert viewer.work() and not tab.control("Stop").disabled
    np.testing.assert_allclose(place(viewer, tab), trained.cameras[0].centre, atol=0.5)


@pytest.mark.parametrize("button", ["Stop", "Go to it"])
def test_a_preview_can_be_stopped(button, viewer, tab, previewing):
    tab.set(button)
    wait_until(lambda: not viewer.work())
    assert tab.control("Stop").disabled


def test_closing_the_tab_during_a_previews_frame_ends_it_without_a_warning(
    viewer, tab, previewing, trained, monkeypatch, caplog
):
    layers = runs.Run.layers
    monkeypatch.setattr(runs.Run, "layers", lambda *given, **more: tab.close() or layers(*given, **more))
    viewer.show(trained, bake=False)
    with warnings.catch_warnings(record=True) as shown:
        wait_until(lambda: not viewer.work())
    assert not shown and not caplog.text and not viewer.server.get_clients()


def test_a_saved_path_is_level_with_the_runs_own_up(viewer, tab, trained, tmp_path):
    viewer.state.run = viewer.state.run.with_up((0.6, 0, 0.8))
    viewer.state.up = np.array(trained.model.space.axes) @ (0.6, 0, 0.8)
    for camera in trained.cameras[:3]:
        viewer.state.move(tab.client, camera)
        tab.set("Add a keyframe here")
    tab.set("Save")
    wait_until(lambda: not viewer.work() and "Saved" in viewer.state.status.value)
    path = runs.camera_path(trained, tmp_path / "paths" / "path.json")
    assert max(abs(camera.camera_to_world[:, 0] @ (0.6, 0, 0.8)) for camera in path) < 1e-6
