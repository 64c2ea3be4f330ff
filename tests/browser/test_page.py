"""The exported page in Chromium, as its reader meets it. tests/runs/web/test_page.py holds its pictures to Python's."""

import contextlib
import http.server
import re
import threading
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import Error

from plnerf_jax.runs.web import start
from plnerf_jax.runs.web.frame import local_pose
from plnerf_jax.runs.web.page import Page
from tests import chromium
from tests.browser import pages
from tests.browser.pages import picture, rest, shows_the_still
from tests.runs.web.test_page import made_up

# It takes 0.3 s to link, in the background or else ahead of all later work. `blocked` lists the calls that would wait.
SLOW_DRIVER = """
window.blocked = [];
let linkedAt = 0;
const busy = () => performance.now() < linkedAt;
wrap("linkProgram", (plain, program) => { plain(program); linkedAt = performance.now() + 300; });
wrap("getExtension", (plain, name) => !/parallel/.test(name) ? plain(name) : parallel && { COMPLETION_STATUS_KHR: 1 });
wrap("getSyncParameter", (plain, ...given) => !parallel && busy() ? 0 : plain(...given));
for (const name of ["getProgramParameter", "getShaderParameter", "getUniformLocation", "getError", "readPixels"]) {
  wrap(name, (plain, ...given) => {
    if (name === "getProgramParameter" && given[1] === 1) return !busy();
    if (busy()) blocked.push(name);
    return plain(...given);
  });
}
"""
# It gets the hash's primes wrong, as one that kept too few of their bits would.
WRONG_DRIVER = r"""
wrap("shaderSource", (plain, shader, text) => plain(shader, text.replace(/\b(\d{9,10})u/g, (_, n) => `${n - 346}u`)));
"""


@pytest.fixture(scope="module")
def browser():
    with chromium.launched() as one:
        yield one


@pytest.fixture(scope="module", params=pages.KINDS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def opened(browser, tmp_path_factory):
    """Opens a page's text from disk. A fault in its script, or a request for anything else, fails the test."""

    @contextlib.contextmanager
    def open_it(text, script="", **options):
        file, faults = tmp_path_factory.mktemp("page") / "scene.html", []
        file.write_text(text, encoding="utf-8")
        with browser.new_context(viewport=pages.WINDOW, offline=True, has_touch=True, **options) as context:
            page = context.new_page()
            page.set_default_timeout(60_000)
            page.on("pageerror", faults.append)
            page.on("request", lambda request: request.url.endswith("scene.html") or faults.append(request.url))
            page.add_init_script(pages.SPY + script)
            page.goto(file.as_uri())
            yield page
        assert faults == []

    return open_it


@pytest.fixture(scope="module")
def shared(opened, kind):
    with opened(pages.text_of(kind)) as page:
        yield page


@pytest.fixture
def page(shared):
    """The one page of its kind, at its first view."""
    rest(shared)
    yield shared
    shared.evaluate("window.stalled = false")
    shared.set_viewport_size(pages.WINDOW)
    for button in ("#depth", "#compare"):
        if shared.get_attribute(button, "aria-pressed") == "true":
            shared.click(button)
    shared.click("#reset")


def drag(page, x, y, button="left"):
    page.mouse.move(170, 40)
    page.mouse.down(button=button)
    page.mouse.move(170 + x, 40 + y)
    page.mouse.up(button=button)


def pinch(page, before, after):
    session = page.context.new_cdp_session(page)
    for kind, gap in (("touchStart", before), ("touchMove", after), ("touchEnd", 0)):
        points = [{"x": 170 + side * gap, "y": 40} for side in (-1, 1) if gap]
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    session.detach()


def camera(page):
    """The pose that was last drawn, and the tangents of the view's left, top, right and bottom edges."""
    rest(page)
    pose, (fx, fy, cx, cy), width, height = page.evaluate(
        "[drawn.pose, drawn.intrinsics, picture.width, picture.height]"
    )
    return np.reshape(pose, (4, 3)).T, np.array([-cx / fx, -cy / fy, (width - cx) / fx, (height - cy) / fy])


def test_mouse_fingers_and_keys_move_the_picture_and_a_title_stays_text(page):
    first = before = picture(page)
    assert page.title() == pages.TITLE == page.text_content("h1") and first.std() > 5
    assert not page.is_visible("#notice") and not shows_the_still(page)
    moves = [lambda: drag(page, 30, 10), lambda: drag(page, 30, 10, "right"), lambda: page.mouse.wheel(0, -300)]
    moves += [lambda: pinch(page, 20, 30)]
    moves += [lambda key=key: page.press("#picture", key) for key in ("ArrowLeft", "Shift+ArrowUp", "-", "d", "d")]
    moves += [lambda: (page.press("#picture", " "), rest(page, "playing"), page.click("#play"))]
    for move in moves:
        move()
        now = picture(page)
        assert now.shape != before.shape or np.abs(now - before).mean() > 0.2
        before = now
    page.press("#picture", "r")
    np.testing.assert_array_equal(picture(page), first)


def test_no_move_leaves_the_scene_or_turns_it_over(page, kind):
    run, (first, edges) = made_up(kind), camera(page)
    photos = np.array([local_pose(run.model.space, one)[:, 3] for one in run.cameras])
    size = np.linalg.norm(photos - photos.mean(axis=0), axis=1).max()
    moves = [lambda: pinch(page, 2, 160), lambda: drag(page, 9000, 7000, "right"), lambda: drag(page, 900, 4000)]
    moves += [lambda: pinch(page, 160, 2), lambda: drag(page, -9000, -7000, "right"), lambda: drag(page, -700, -4000)]
    for move in moves:
        move(), move()
        pose, seen = camera(page)
        if kind == "forward":
            assert np.linalg.norm(pose[:, 3] - photos.mean(axis=0)) < 1.5 * size and pose[:, 1] @ first[:, 1] > 0.95
            assert np.abs(seen).max() < 1.15 * edges.max()
        else:
            assert np.linalg.norm(pose[:, 3]) < (14 if kind == "bounded" else 7) and pose[:, 1] @ run.up > -1e-6
            assert kind == "bounded" or pose[:, 2] @ run.up > 0  # It does not look up from under the ground.


def test_the_first_view_faces_the_subject_and_is_whole_in_any_window(page, kind):
    first = start.start_of(made_up(kind).roaming()).camera
    whole = np.array([first.cx / first.fx, first.cy / first.fy])
    for width, height in ((700, 160), (150, 420)):
        page.set_viewport_size({"width": width, "height": height})
        pose, edges = camera(page)
        np.testing.assert_allclose(edges[:2], -edges[2:])
        shares = edges[2:] / whole
        assert shares.min() == pytest.approx(1, abs=0.02) and (kind != "forward" or shares.max() < 1.02)
        np.testing.assert_allclose(pose[:, 2], [0, 0, 1] if kind == "forward" else pose[:, 3] / 4, atol=1e-3)
        canvas, stage = (page.locator(name).bounding_box() for name in ("#picture", "#stage"))
        assert canvas["width"] <= stage["width"] <= width and canvas["height"] <= stage["height"] < height


def test_it_says_when_it_is_sharpening_what_depth_means_and_what_each_control_is(page):
    assert not any(map(page.is_visible, ("#sharpening", "#key", "#divider", "#explanation")))
    page.evaluate("window.stalled = true")
    page.click("#depth")
    page.get_by_text("Sharpening").wait_for()
    page.evaluate("window.stalled = false")
    page.click("#compare")
    rest(page)
    near, far = map(float, re.findall(r"[\d.]+", page.inner_text("#key")))
    assert 0 < near < far and page.is_visible("#key") and not page.is_visible("#sharpening")
    controls = page.locator("button:visible, input:visible, canvas").all()
    assert len(controls) == 6
    for control in controls:
        box = control.bounding_box()
        assert min(box["width"], box["height"]) >= 44 and (control.inner_text() or control.get_attribute("aria-label"))


def test_the_split_shows_one_method_on_each_side_with_equal_reads(page):
    page.evaluate("window.given = {}")
    page.click("#compare")
    seen = {}
    for percent in (0, 100, 47):
        page.locator("#divider").fill(str(percent))
        seen[percent] = picture(page)
    at = round(0.47 * seen[47].shape[1])
    differs = np.abs(seen[0] - seen[100]).max(axis=(0, 2)) > 0
    assert differs[: at - 2].any() and differs[at + 2 :].any() and page.inner_text("#explanation").count(". ") == 1
    assert page.evaluate("[given.stepVoxels.size, given.quantiles.size, given.exact.size]") == [1, 1, 2]
    np.testing.assert_array_equal(seen[47][:, : at - 2], seen[100][:, : at - 2])
    np.testing.assert_array_equal(seen[47][:, at + 2 :], seen[0][:, at + 2 :])


def test_a_lost_context_is_restored(page, kind):
    pages.assert_survives_losing_its_context(page, made_up(kind).cameras[0], restored=kind != "forward")


def test_a_device_that_draws_wrongly_is_told_so_and_keeps_the_still_picture(opened, kind):
    with opened(pages.text_of(kind), WRONG_DRIVER) as page:
        rest(page, "still")
        assert "draws the scene wrongly" in page.inner_text("#notice") and shows_the_still(page)
        page.get_by_text("Show it anyway").click()
        rest(page)
        assert "draws the scene wrongly" in page.inner_text("#notice") and not shows_the_still(page)
        page.get_by_text("Show the still picture").click()
        rest(page, "still")
        assert shows_the_still(page)


def test_compiling_does_not_block_the_page(opened, kind):
    with opened(pages.text_of(kind), f"const parallel = {'null' if kind == 'forward' else 1};{SLOW_DRIVER}") as page:
        rest(page)
        assert page.evaluate("blocked") == []


def test_without_javascript_or_webgl2_the_still_picture_stays_with_the_reason(opened, kind):
    text = pages.text_of(kind)
    with opened(text, java_script_enabled=False) as page:
        assert page.is_visible("#still") and not page.is_visible("#picture") and not page.is_visible("#play")
        assert re.fullmatch(r"This is a still picture.* JavaScript on\. .* for that\.\s*", page.inner_text("#notice"))
    with opened(text[:-100], java_script_enabled=False) as page:
        assert "cut short" in page.inner_text("#notice")
    with opened(Page(text, "")._repr_html_(), "HTMLCanvasElement.prototype.getContext = () => null") as page:
        cell = page.frames[1]
        assert "it has no WebGL2" in cell.wait_for_selector("[data-state=failed] #message").inner_text()
        assert shows_the_still(cell)


def test_a_file_that_was_cut_short_or_damaged_says_so(opened, kind):
    text, view = pages.text_of(kind), made_up(kind).cameras[0]
    marks = ("<title>", "<style>", 'id="message"', ";base64,", "data-table", '"scene"', "class Page", "begin();\n\n}")
    block = text.index("data-table") + 60
    with opened("") as page:
        file = Path(page.url.removeprefix("file://"))

        def load(changed):
            file.write_text(changed, encoding="utf-8")
            page.reload()
            rest(page, "failed")
            return page.inner_text("body")

        for end in (text.index(mark) + 12 for mark in marks):
            assert "This file was cut short" in load(text[:end])
            assert end < text.index("<footer>") or shows_the_still(page)
        with pytest.raises(Error, match="cut short"):
            chromium.rendered(page, view)
        assert "This file is damaged" in load(text[:block] + "AAAAAAAA" + text[block + 8 :]) and shows_the_still(page)


def test_the_still_picture_shows_before_the_data_and_a_broken_download_says_so(browser, kind):
    text, enough = pages.text_of(kind).encode(), threading.Event()

    class Stalling(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Length", str(len(text)))
            self.end_headers()
            self.wfile.write(text[: text.index(b"data-table") + 100])
            enough.wait(120)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Stalling) as server, browser.new_page() as page:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            page.clock.install()
            page.goto(f"http://127.0.0.1:{server.server_port}", wait_until="commit")
            page.wait_for_selector("#play")
            page.evaluate("still.decode()")
            assert shows_the_still(page) and page.inner_text("#notice").strip() == "Loading the scene…"
        finally:
            enough.set()
            server.shutdown()
        page.clock.run_for(10_000)
        page.get_by_text("may be cut short").wait_for()
