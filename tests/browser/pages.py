"""Tiny exported pages, and what their tests in each browser share."""

import functools
import io

import numpy as np
from PIL import Image

from plnerf_jax import runs
from tests import chromium
from tests.runs.web.test_page import made_up

KINDS = ("bounded", "forward", "unbounded")
TITLE = '</title></script><img src=x onerror="throw 1"> $scene'
WINDOW = {"width": 340, "height": 200}
# Keeps the last camera in `drawn` and each setting's values in `given`, and holds the GPU up while `stalled` is true.
SPY = """
window.drawn = {};
window.given = {};
window.stalled = false;
window.wrap = (name, wrapper) => {
  const plain = WebGL2RenderingContext.prototype[name];
  WebGL2RenderingContext.prototype[name] = function (...given) { return wrapper(plain.bind(this), ...given); };
};
wrap("getUniformLocation", (plain, program, name) => {
  const location = plain(program, name);
  return location && Object.assign(location, { name });
});
wrap("uniformMatrix4x3fv", (plain, at, turned, values) => plain(at, turned, (drawn[at.name] = values)));
wrap("uniform4f", (plain, at, ...values) => plain(at, ...(drawn[at.name] = values)));
for (const name of ["uniform1f", "uniform1i"]) {
  wrap(name, (plain, at, value) => (plain(at, value), (window.given[at?.name] ??= new Set()).add(value)));
}
wrap("getSyncParameter", (plain, ...given) => stalled ? WebGL2RenderingContext.UNSIGNALED : plain(...given));
"""


@functools.cache
def text_of(kind):
    return runs.web_page(made_up(kind), TITLE).text


def rest(page, state="resting"):
    """Waits for the page to reach this state, or to give up."""
    script = """async (state) => {
        const deadline = performance.now() + 60_000;
        const ends = [state, "failed", ...(state === "still" ? ["resting"] : [])];
        await new Promise(requestAnimationFrame);
        do await new Promise(requestAnimationFrame);
        while (!ends.includes(document.body.dataset.state) && performance.now() < deadline);
        return document.body.dataset.state;
    }"""
    assert page.evaluate(script, state) == state, page.evaluate("document.body.innerText")


def notice(page):
    return page.evaluate("notice.hidden ? '' : notice.innerText.trim()")


def picture(page):
    """The canvas as the reader sees it once it rests, without what lies over it."""
    rest(page)
    bare = """() => {
        window.bare = document.head.appendChild(document.createElement("style"));
        bare.textContent = "#split, .tag, #notice { display: none } #picture { outline: none }";
        const { x, y, width, height } = picture.getBoundingClientRect();
        return { x, y, width, height };
    }"""
    shot = page.screenshot(clip=page.evaluate(bare))
    page.evaluate("bare.remove()")
    return np.asarray(Image.open(io.BytesIO(shot)).convert("RGB"), float)


def shows_the_still(page):
    return page.evaluate("""() => {
        const seen = (element) => element.checkVisibility({ opacityProperty: true, visibilityProperty: true });
        return still.naturalWidth > 0 && seen(still) && !seen(picture);
    }""")


def assert_survives_losing_its_context(page, camera, restored):
    """With a `plnerf.render` under way. The browser may restore the context, or never do so."""
    before, expected = picture(page), chromium.rendered(page, camera)
    lose = """async (view) => {
        window.stalled = true;
        window.pending = plnerf.render(view);
        await new Promise((resume) => setTimeout(resume, 50));
        window.losing = document.querySelector("canvas").getContext("webgl2").getExtension("WEBGL_lose_context");
        losing.loseContext();
        window.stalled = false;
    }"""
    page.evaluate(lose, camera.to_json())
    rest(page, "lost")
    assert "Restoring" in notice(page) and shows_the_still(page)
    if restored:
        page.evaluate("losing.restoreContext()")
    found = np.reshape(page.evaluate("async () => [...(await pending).data]"), (camera.height, camera.width, 4))
    np.testing.assert_array_equal(found[..., :3] / 255, expected)
    np.testing.assert_array_equal(picture(page), before)
    assert not shows_the_still(page) and not notice(page)
