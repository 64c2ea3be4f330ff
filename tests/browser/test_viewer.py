"""The viewer in Chromium. `make test-browser` runs these, and `make test` does not.

They show a small run of a bounded, a forward-facing and an unbounded scene, or each of the runs in
PLNERF_VIEW_RUNS, which is like a PATH.
"""

import io
import os
import re
import shutil
import signal
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from plnerf_jax import runs
from plnerf_jax.scenes import builtin
from plnerf_jax.system.files import read_json, write_json
from tests import chromium
from tests.helpers import ROOT, command, start

SCREENSHOTS = ROOT / "runs" / "screenshots"
KINDS = ("bounded", "forward", "unbounded")
CANVAS = {"x": 0, "y": 0, "width": 1100, "height": 950}
TRAINING = ["--gin_configs=instant.gin", "--steps=600", "--gin_bindings=Training.log_every=10", "--downscale=2"]
AS_USERS_RUN_IT = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0", "XLA_FLAGS": ""}

expect.set_options(timeout=180_000)


@pytest.fixture(scope="module")
def browser():
    with chromium.launched() as one:
        yield one


@pytest.fixture
def visit(browser):
    """Starts a command and opens its viewer. Whatever the page asks of another host is refused, and fails the test."""
    processes, elsewhere, page = [], [], browser.new_page(viewport={"width": 1500, "height": 950})
    page.set_default_timeout(180_000)
    page.route(
        re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: (elsewhere.append(route.request.url), route.abort())
    )

    def opened(module, *flags):
        processes.append(process := start(module, *flags, "--port=0", env=AS_USERS_RUN_IT))
        page.goto(next(found[0] for line in process.stdout if (found := re.search(r"http://\S+", line))))
        page.add_style_tag(content=".mantine-Notification-root { display: none }")  # It warns of software WebGL.
        return page, process

    yield opened
    page.close()
    for process in processes:
        process.kill()
        process.communicate()
    assert not elsewhere


@pytest.fixture(scope="module")
def unwatched(tmp_path_factory):
    command("plnerf_jax.train", *TRAINING, f"--out_dir={(run := tmp_path_factory.mktemp('run'))}", env=AS_USERS_RUN_IT)
    return run


def row(page, label):
    return page.locator(f"div:has(> div > p > label:text-is('{label}'))").last


def canvas(page):
    return np.asarray(Image.open(io.BytesIO(page.screenshot(clip=CANVAS))).convert("RGB"), float)


def settled(page, unlike):
    """The canvas, once it has changed and come to rest."""
    deadline, recent = time.monotonic() + 180, []
    while len(recent) < 3 or np.ptp(recent[-3:], axis=0).mean() > 0.01 or np.abs(recent[-1] - unlike).mean() < 3:
        assert time.monotonic() < deadline
        page.wait_for_timeout(1000)
        recent = [*recent[-2:], canvas(page)]
    return recent[-1]


def drag(page, across):
    page.mouse.move(400, 700)
    page.mouse.down()
    page.mouse.move(400 + across, 700, steps=6)
    page.mouse.up()


def choose(page, label, option):
    row(page, label).locator("input").first.click()
    page.get_by_role("option", name=option, exact=True).click()


@pytest.fixture(scope="module", params=os.environ.get("PLNERF_VIEW_RUNS", os.pathsep.join(KINDS)).split(os.pathsep))
def given(request, tmp_path_factory):
    if request.param not in KINDS:
        return Path(request.param)
    run, scene = tmp_path_factory.mktemp("runs") / request.param, builtin.folder(builtin.NAME)
    if request.param == "forward":
        scene = facing_forward(scene, run.with_name("scene"))
    flags = f"--data_dir={scene}", f"--gin_bindings=Data.kind = {request.param!r}", f"--out_dir={run}"
    command("plnerf_jax.train", *TRAINING, *flags, env=AS_USERS_RUN_IT)
    return run


def facing_forward(scene, folder):
    """A copy with only the training photos that were taken from about where the first was."""
    stored = read_json(shutil.copytree(scene, folder) / "transforms_train.json")
    backs = np.array([frame["transform_matrix"] for frame in stored["frames"]])[:, :3, 2]
    stored["frames"] = [stored["frames"][i] for i in np.argsort(-backs @ backs[0])[:6]]
    write_json(folder / "transforms_train.json", stored)
    return folder


def test_a_setting_reaches_the_comparison_and_loses_no_keyframe_and_the_scene_stays_level(given, visit, tmp_path):
    run = shutil.copytree(given, tmp_path / "run")
    page, _ = visit("plnerf_jax.view", f"--run={run}")
    status, activity = page.locator("textarea").first, row(page, "Renderer").locator("input")
    settled(page, unlike=255)
    page.get_by_role("tab", name="Photos").click()
    page.get_by_role("button", name="Go to it").click()
    expect(status).to_have_value(re.compile(r"\d dB"))
    compared = page.locator("img[src^=blob]:visible")
    before = compared.get_attribute("src")

    page.get_by_role("tab", name="Picture").click()
    row(page, "Fine samples").locator("input").fill("3")
    choose(page, "Rule", "midpoint")
    expect(activity).to_have_value(re.compile("working"))
    page.get_by_role("tab", name="Path").click()
    for _ in range(3):
        page.get_by_role("button", name="Add a keyframe here").click()
        drag(page, 25)
        page.wait_for_timeout(1000)
    row(page, "Seconds").locator("input").fill("0.1")
    page.get_by_role("button", name="Save").click()
    expect(status).to_have_value(re.compile("Saved"))
    expect(activity).to_have_value("ready")
    opened = runs.Run.open(run)
    poses = np.array([camera.camera_to_world for camera in runs.camera_path(opened, run / "paths" / "path.json")])
    assert np.abs(poses[:, :, 0] @ opened.up).max() < 0.01 and np.ptp(poses[:, :, 2] @ opened.up) < 0.01
    assert (np.linalg.norm(np.diff(poses[:, :, 2], axis=0), axis=1) > 0.02).all()
    page.get_by_role("tab", name="Photos").click()
    expect(compared).not_to_have_attribute("src", before)


def test_a_camera_is_clicked_on_its_face_and_a_ray_that_misses_says_so(visit, unwatched):
    page, _ = visit("plnerf_jax.view", f"--run={unwatched}")
    page.get_by_role("tab", name="Photos").click()
    page.get_by_role("button", name="Go to it").click()
    expect(status := page.locator("textarea").first).to_have_value(re.compile(r"\d dB"))
    first = settled(page, unlike=255)
    page.mouse.move(550, 475)
    for _ in range(3):  # Backing away brings the first camera into the middle of the view.
        page.mouse.wheel(0, 120)
    settled(page, unlike=first)
    page.get_by_role("tab", name="Ray").click()
    (inspecting := row(page, "Click a pixel to inspect it").locator("input")).check()
    page.mouse.click(20, 20)
    expect(status).to_have_value(re.compile("misses the scene's box"))
    expect(page.locator("img[src^=blob]:visible")).to_have_count(0)

    def magenta():
        return (np.abs(settled(page, unlike=255) - (255, 0, 255)).max(axis=-1) < 80).sum()

    assert magenta()
    page.get_by_role("button", name="Remove the ray").click()
    assert not magenta()
    page.screenshot(path=SCREENSHOTS / "cameras.png")
    before = canvas(page)
    page.mouse.click(550 + 30, 475)  # On the camera's face, which now takes no click.
    expect(status).to_have_value(re.compile("That ray's opacity"))
    assert np.abs(settled(page, unlike=255) - before).mean() < 1
    inspecting.uncheck()
    page.mouse.click(550 + 30, 475)
    expect(status).to_have_value(re.compile(r"\d dB"))


def test_flying_inspecting_and_saving_a_path(given, visit, tmp_path):
    run = shutil.copytree(given, tmp_path / "run")
    page, process = visit("plnerf_jax.view", f"--run={run}")
    name, status = given.name, page.locator("textarea").first
    page.get_by_role("tab", name="Photos").click()
    first = settled(page, unlike=255)
    page.get_by_role("button", name="Go to it").click()
    expect(status).to_have_value(re.compile(r"\d dB"))
    page.screenshot(path=SCREENSHOTS / f"{name}_photo.png")

    page.get_by_role("tab", name="Path").click()
    for count in (1, 2, 3):
        page.get_by_role("button", name="Add a keyframe here").click()
        expect(status).to_have_value(f"{count} keyframes.")
        drag(page, 40)
        first = settled(page, unlike=first)
    page.screenshot(path=SCREENSHOTS / f"{name}_flight.png")
    row(page, "Seconds").locator("input").fill("120")
    page.get_by_role("button", name="Preview").click()
    page.get_by_role("button", name="Stop").click()
    expect(page.get_by_role("button", name="Stop")).to_be_disabled(timeout=30_000)
    row(page, "Seconds").locator("input").fill("1")
    page.get_by_role("button", name="Preview").click()
    page.get_by_role("button", name="Save").click()
    expect(status).to_have_value(re.compile("Saved"))

    page.get_by_role("tab", name="Ray").click()
    settled(page, unlike=255)  # The preview has ended.
    row(page, "Click a pixel to inspect it").locator("input").check()
    page.mouse.click(*map(int, os.environ.get("PLNERF_VIEW_CLICK", "550,480").split(",")))
    expect(status).to_have_value(re.compile("That ray's opacity"))
    plot = page.locator("img[src^=blob]:visible")
    before = plot.get_attribute("src")
    page.get_by_role("slider").press("ArrowRight")
    expect(plot).not_to_have_attribute("src", before)
    page.screenshot(path=SCREENSHOTS / f"{name}_ray.png")

    page.get_by_role("tab", name="Picture").click()
    colour = canvas(page)
    choose(page, "Show", "depth")
    choose(page, "Rule", "constant")
    expect(status).to_have_value("Renderer.quadrature = @constant")
    settled(page, unlike=colour)
    page.screenshot(path=SCREENSHOTS / f"{name}_depth.png")

    process.send_signal(signal.SIGINT)
    assert "Traceback" not in (said := process.communicate(timeout=30)[0]) and "fault" not in said, said
    video = SCREENSHOTS / f"{name}_path.mp4"
    said = command(
        "plnerf_jax.render", f"--run={run}", f"--path={run}/paths/path.json", f"--out={video}", env=AS_USERS_RUN_IT
    )
    assert "Wrote 30 frames" in said and video.stat().st_size > 1000


def test_a_watched_and_paused_run_ends_like_an_unwatched_one(visit, unwatched, tmp_path):
    page, process = visit("plnerf_jax.train", *TRAINING, "--view", f"--out_dir={tmp_path}")
    progress, pause = (row(page, label).locator("input") for label in ("Training", "Pause training"))
    expect(progress).to_have_value(re.compile(r"step [1-4]\d\d of"))
    pause.check()
    settled(page, unlike=255)
    paused_at = progress.input_value()
    drag(page, 30)
    page.wait_for_timeout(4000)
    page.screenshot(path=SCREENSHOTS / "training.png")
    assert progress.input_value() == paused_at and process.poll() is None
    pause.uncheck()
    assert "Trained 600 steps" in (said := process.communicate(timeout=600)[0]) and "fault" not in said, said
    jax.tree.map(np.testing.assert_array_equal, runs.Run.open(tmp_path).params, runs.Run.open(unwatched).params)
