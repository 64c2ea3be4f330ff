"""The viewer's use of a baked run. The quick tests have a stand-in for it, whose every pixel is black."""

import contextlib
import dataclasses
import shlex
import shutil
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from experiments.benchmarks.viewer_speed import Visitor
from plnerf_jax import render, runs, view
from plnerf_jax.evaluation import pictures
from plnerf_jax.rendering.images import Layers
from plnerf_jax.system.errors import UserError
from plnerf_jax.viewer import Viewer, Watcher, baking, progressive
from tests.viewer.tab import Tab, settle, wait_until


class Black(runs.Run):
    is_baked = True

    def layers(self, camera, supersample=True, photo=None):
        zeros = np.zeros((camera.height, camera.width))
        return Layers(np.dstack([zeros] * 3), zeros + 1, zeros + 1, zeros + 1)


@pytest.fixture
def bake(monkeypatch):
    """`Run.baked` goes on until `done` is set, and then raises `error` if there is one."""
    control = SimpleNamespace(done=threading.Event(), error=None, begun=0, ended=0, calls=0)

    def baked(run, progress):
        control.begun += 1
        try:
            while not control.done.wait(0.005):
                progress("Finding surfaces", 0.25)
                control.calls += 1
        finally:
            control.ended += 1
        if control.error:
            raise control.error
        return Black(**{field.name: getattr(run, field.name) for field in dataclasses.fields(run)})

    monkeypatch.setattr(runs.Run, "baked", baked)
    return control


@pytest.fixture
def viewer(bake, trained):
    with contextlib.closing(Viewer(port=0)) as one:
        one.show(trained)
        one.work()
        wait_until(lambda: "Finding surfaces: 25%" in one.state.moving_frames.value)
        yield one


def pictures_from(viewer, visitor, camera):
    """Whether each picture on the way to a sharp one was baked, and the last."""
    visitor.pictures.clear()
    visitor.go_to(camera)
    settle(viewer)
    return [not picture.any() for picture in visitor.pictures], visitor.pictures[-1]


def test_moving_frames_are_plain_until_the_bake_is_ready_and_a_still_view_always_is(viewer, bake, trained):
    visitor = Visitor(viewer, 72, 72)
    baked, plain = pictures_from(viewer, visitor, trained.cameras[2])
    assert not any(baked) and len(visitor.pictures[0]) < 72
    bake.done.set()
    wait_until(lambda: viewer.state.moving_frames.value == baking.READY)
    pictures_from(viewer, visitor, trained.cameras[5])
    baked, still = pictures_from(viewer, visitor, trained.cameras[2])
    assert baked == [True, False] and visitor.pictures[0].shape == still.shape
    np.testing.assert_allclose(still, plain, atol=1)


@pytest.mark.parametrize(("overhead", "seconds"), [(0.01, 0.06), (0.08, 0.16)])
def test_a_moving_frame_fills_its_time_and_does_not_shrink_for_a_calls_overhead(
    overhead, seconds, trained, monkeypatch
):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progressive, "time", clock)

    def render(run, camera):
        clock.now += overhead + camera.width * camera.height / 1e5
        return Black.layers(run, camera)

    renderer = progressive.ProgressiveRenderer(render)
    for camera in 8 * trained.cameras:
        picture = renderer.advance(trained, camera.resized(800, 800))
    assert picture.opacity.size == pytest.approx((seconds - overhead) * 1e5, rel=0.1)


def test_baking_waits_while_the_view_moves(viewer, bake, trained):
    visitor = Visitor(viewer, 16, 16)
    pictures_from(viewer, visitor, trained.cameras[0])
    counts = []
    for camera in trained.cameras[1:]:
        visitor.go_to(camera)
        viewer.work()
        counts.append(bake.calls)
    assert counts[-1] - counts[0] <= 1
    wait_until(lambda: bake.calls > counts[-1] + 2)


def test_showing_another_run_or_closing_ends_the_baking(viewer, bake, trained, caplog):
    viewer.show(dataclasses.replace(trained, step=1))
    viewer.work()
    wait_until(lambda: (bake.begun, bake.ended) == (2, 1))
    viewer.close()
    assert bake.ended == 2 and not caplog.text


@pytest.mark.parametrize("error", [UserError("The disk is full."), MemoryError("The disk is full.\nAnd more.")])
def test_a_bake_that_fails_leaves_the_plain_viewer_and_one_line(error, viewer, bake, trained, caplog):
    bake.error = error
    bake.done.set()
    wait_until(lambda: caplog.messages)
    assert not any(pictures_from(viewer, Visitor(viewer, 16, 16), trained.cameras[2])[0])
    for said in (viewer.state.moving_frames.value, *caplog.messages):
        assert "failed" in said and said.endswith("The disk is full.")
    assert len(caplog.messages) == bake.begun == 1


def test_a_run_that_is_training_is_not_baked(bake, trained):
    with contextlib.closing(Viewer(port=0)) as viewer:
        progress = SimpleNamespace(run=lambda: trained, step=1, loss=1.0, psnr=10.0)
        Watcher(viewer)(progress, lambda: False)
        viewer.work()
    assert viewer.state and not bake.begun and not viewer.state.moving_frames.visible


@pytest.mark.slow
def test_with_the_flag_every_frame_is_baked_and_every_control_works(trained, tmp_path, monkeypatch, caplog):
    folder, camera = shutil.copytree(trained.folder, tmp_path / "run"), trained.cameras[2]

    def serve(viewer):
        tab, state = Tab(viewer, camera), viewer.state
        tab.set("Click a pixel to inspect it")
        tab.click(0.5, 0.5)
        settle(viewer)
        assert "That ray's opacity" in state.status.value and viewer._ray._study.cdf[-1] > 0.5
        tab.set("Remove the ray")
        for one in trained.cameras[:2]:
            tab.go_to(one)
            tab.set("Add a keyframe here")
        tab.close()
        for label, value in (("Rule", "constant"), ("Step in voxels", 2.5), ("Quantiles", 2), ("Seconds", 0.1)):
            tab.control(label).value = value
        tab.control("Save").value = True
        visitor = Visitor(viewer, 24, 24)
        visitor.go_to(camera)
        settle(viewer)
        bindings = ["Renderer.quadrature = @constant", "baked.step = 2.5", "baked.quantiles = 2"]
        expected = runs.Run.open(folder).baked().with_bindings(bindings).roaming().render(camera, supersample=False)
        np.testing.assert_allclose(visitor.pictures[-1], pictures.to_bytes(expected.rgb), atol=1)
        flags = shlex.split(state.status.value.partition("plnerf_jax.render")[2])
        assert {"--baked", *(f"--gin_bindings={line}" for line in bindings)} <= {*flags}
        render.main([*flags, f"--out={tmp_path / 'frames'}"])

    monkeypatch.setattr(Viewer, "serve", serve)
    view.main([f"--run={folder}", "--baked", "--port=0"])
    assert (tmp_path / "frames" / "colour_00002.png").exists() and "fault" not in caplog.text
