"""The viewer in Chromium. `make test-browser` runs these, and `make test` does not.

They show a tiny run of a bounded, a forward-facing and an unbounded scene, or each of the runs in
PLNERF_VIEW_RUNS, which is like a PATH.
"""

import contextlib
import io
import os
import re
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from plnerf_jax import runs
from plnerf_jax.system.files import read_json, write_json
from plnerf_jax.viewer import Viewer, Watcher, view
from tests import chromium
from tests.helpers import ROOT, start, tiny_config
from tests.viewer.tab import wait_until

SCREENSHOTS = ROOT / "runs" / "screenshots"
KINDS = ("bounded", "forward", "unbounded")
WIDTH, HEIGHT, PANEL = 360, 640, 400  # The scene's part of the window, and the panel's width beside it.
MIDDLE = WIDTH // 2, HEIGHT // 2

expect.set_options(timeout=120_000)


@pytest.fixture(scope="module")
def browser():
    with chromium.launched() as one:
        yield one


@pytest.fixture
def page(browser):
    """Whatever the page asks of another host is refused, and fails the test."""
    elsewhere, page = [], browser.new_page(viewport={"width": WIDTH + PANEL, "height": HEIGHT})
    page.set_default_timeout(120_000)
    page.route(
        re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: (elsewhere.append(route.request.url), route.abort())
    )
    yield page
    page.close()
    assert not elsewhere


def visit(page, url):
    """Returns the line of status."""
    page.goto(url)
    page.add_style_tag(content=".mantine-Notification-root { display: none }")  # It warns of software WebGL.
    return row(page, "Status").locator("textarea")


def row(page, label):
    return page.locator(f"div:has(> div > p > label:text-is('{label}'))").last


def press(page, name, role="button"):
    page.get_by_role(role, name=name).click()


def choose(page, label, option):
    row(page, label).locator("input").first.click()
    page.get_by_role("option", name=option, exact=True).click()


def drag(page, across, down=0):
    page.mouse.move(100, 500)
    page.mouse.down()
    page.mouse.move(100 + across, 500 + down, steps=2)
    page.mouse.up()


def canvas(page):
    clip = {"x": 0, "y": 0, "width": WIDTH, "height": HEIGHT}
    return np.asarray(Image.open(io.BytesIO(page.screenshot(clip=clip))).convert("RGB"), float)


def settled(page, unlike=255):
    """The canvas, once it has changed and come to rest."""
    seen = [canvas(page)]

    def rested():
        page.wait_for_timeout(500)
        seen.append(canvas(page))
        return np.abs(seen[-1] - seen[-2]).mean() < 0.01 and np.abs(seen[-1] - unlike).mean() > 1

    wait_until(rested)
    return seen[-1]


def facing_forward(scene, folder):
    """A copy with only the training photos that were taken from about where the first was."""
    stored = read_json(shutil.copytree(scene, folder) / "transforms_train.json")
    backs = np.array([frame["transform_matrix"] for frame in stored["frames"]])[:, :3, 2]
    stored["frames"] = [stored["frames"][i] for i in np.argsort(-backs @ backs[0])[:3]]
    write_json(folder / "transforms_train.json", stored)
    return folder


@pytest.fixture(params=os.environ.get("PLNERF_VIEW_RUNS", os.pathsep.join(KINDS)).split(os.pathsep))
def given(request, scene_dir, trained_field, tmp_path):
    """A run that may be written in."""
    kind, folder = request.param, tmp_path / Path(request.param).name
    if kind == "forward":
        scene = facing_forward(scene_dir, tmp_path / "scene")
        return runs.train(tiny_config(scene, "Data.kind = 'forward'", "Training.steps = 150"), folder)
    source = trained_field("FeatureGrid" if kind == "bounded" else "capture").folder if kind in KINDS else kind
    return runs.Run.open(shutil.copytree(source, folder))


def test_flying_inspecting_and_saving_a_path(given, page, caplog):
    name, plot = given.folder.name, page.locator("img[src^=blob]:visible")
    with contextlib.closing(view(given, port=0)) as viewer:
        status = visit(page, viewer.url)
        expect(row(page, "Moving frames").locator("textarea")).to_have_value(re.compile("^baked"), timeout=600_000)
        press(page, "Photos", "tab")
        press(page, "Go to it")
        expect(status).to_have_value(re.compile(r"\d dB"))
        compared = plot.get_attribute("src")
        settled(page)
        page.screenshot(path=SCREENSHOTS / f"{name}_photo.png")

        press(page, "Ray", "tab")
        row(page, "Click a pixel to inspect it").locator("input").check()
        page.mouse.click(*MIDDLE)
        expect(status).to_have_value(re.compile("That ray's opacity"))
        before = plot.get_attribute("src")
        page.get_by_role("slider").press("ArrowRight")
        expect(plot).not_to_have_attribute("src", before)
        before = plot.get_attribute("src")
        row(page, "Click a pixel to inspect it").locator("input").uncheck()
        page.screenshot(path=SCREENSHOTS / f"{name}_ray.png")

        press(page, "Picture", "tab")
        choose(page, "Rule", "constant")  # The keyframes are added while this compiles.
        press(page, "Path", "tab")
        for _ in range(3):
            press(page, "Add a keyframe here")
            drag(page, 25, 10)
            page.wait_for_timeout(500)
        row(page, "Seconds").locator("input").fill("120")
        press(page, "Preview")
        press(page, "Stop")
        expect(page.get_by_role("button", name="Stop")).to_be_disabled(timeout=60_000)
        row(page, "Seconds").locator("input").fill("0.3")
        press(page, "Save")
        expect(status).to_have_value(re.compile("Saved.*quadrature = @constant"))
        for tab, stale in (("Ray", before), ("Photos", compared)):
            press(page, tab, "tab")
            expect(plot).not_to_have_attribute("src", stale)

        press(page, "Picture", "tab")
        colour = settled(page)
        choose(page, "Show", "depth")
        settled(page, unlike=colour)
        page.screenshot(path=SCREENSHOTS / f"{name}_depth.png")
    assert "fault" not in caplog.text
    poses = np.array([camera.camera_to_world for camera in runs.camera_path(given, given.folder / "paths/path.json")])
    assert len(poses) == 9 and np.abs(poses[:, :, 0] @ given.up).max() < 0.01
    assert (np.linalg.norm(np.diff(poses[::4, :, 2], axis=0), axis=1) > 0.02).all()


def test_a_camera_takes_a_click_unless_a_ray_does_and_closing_a_preview_prints_nothing(page, trained_field, tmp_path):
    run = shutil.copytree(trained_field("FeatureGrid").folder, tmp_path / "run")
    process = start("plnerf_jax.view", f"--run={run}", "--port=0")

    def magenta():
        """The columns and rows of the ray's line, which is a dot from where it was chosen."""
        return np.argwhere(np.abs(settled(page) - (255, 0, 255)).max(axis=-1) < 80)[:, ::-1]

    try:
        status = visit(page, next(found[0] for line in process.stdout if (found := re.search(r"http://\S+", line))))
        press(page, "Photos", "tab")
        press(page, "Go to it")
        expect(status).to_have_value(re.compile(r"\d dB"))
        first = settled(page)
        page.mouse.move(*MIDDLE)
        for _ in range(3):  # Backing away brings the first camera into the middle of the view.
            page.mouse.wheel(0, 120)
        settled(page, unlike=first)
        face = MIDDLE[0] + 20, MIDDLE[1]
        press(page, "Ray", "tab")
        (inspecting := row(page, "Click a pixel to inspect it").locator("input")).check()
        page.mouse.click(5, 5)
        expect(status).to_have_value(re.compile("misses the scene's box"))
        expect(page.locator("img[src^=blob]:visible")).to_have_count(0)
        assert len(magenta())
        press(page, "Remove the ray")
        assert not len(magenta())
        page.mouse.click(*face)
        expect(status).to_have_value(re.compile("That ray's opacity"))
        assert np.abs(magenta() - face).max() < 6
        page.screenshot(path=SCREENSHOTS / "cameras.png")
        inspecting.uncheck()
        page.mouse.click(*face)
        expect(status).to_have_value(re.compile(r"\d dB"))

        press(page, "Path", "tab")
        for _ in range(2):
            press(page, "Add a keyframe here")
            drag(page, 60)
        press(page, "Preview")
        expect(page.get_by_role("button", name="Stop")).to_be_enabled()
        page.goto("about:blank")
        page.wait_for_timeout(1000)
        process.send_signal(signal.SIGINT)
        assert not re.search("Traceback|fault|Warning|failed", said := process.communicate(timeout=60)[0]), said
    finally:
        process.kill()
        process.communicate()


def test_a_watched_and_paused_run_ends_like_an_unwatched_one_and_is_not_baked(page, scene_dir, finished, tmp_path):
    with contextlib.closing(Viewer(port=0)) as viewer, ThreadPoolExecutor() as pool:
        watcher, paused = Watcher(viewer), threading.Event()

        def between(progress, stopping):
            """Training is so short that it waits here for the visitor."""
            seconds = watcher(progress, stopping)
            paused.wait(120)
            return seconds

        training = pool.submit(runs.train, tiny_config(scene_dir), tmp_path, between_steps=between)
        visit(page, viewer.url)
        progress, pause = (row(page, label).locator("input") for label in ("Training", "Pause training"))
        pause.check()
        wait_until(lambda: watcher._controls[0].value)
        paused.set()
        first = settled(page)
        paused_at = progress.input_value()
        drag(page, 60)
        settled(page, unlike=first)
        page.screenshot(path=SCREENSHOTS / "training.png")
        assert progress.input_value() == paused_at and not training.done()
        pause.uncheck()
        jax.tree.map(np.testing.assert_array_equal, training.result(120).params, runs.Run.open(finished).params)
    assert not (tmp_path / "baked").exists()
