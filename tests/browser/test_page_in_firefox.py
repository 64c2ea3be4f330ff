"""The exported page in Firefox, whose WebGL has another compiler and another driver than Chromium's."""

import numpy as np
import pytest

from plnerf_jax.evaluation.metrics import psnr
from tests import chromium, firefox
from tests.browser import pages
from tests.runs.web.test_page import made_up


@pytest.fixture(scope="module")
def tab():
    with firefox.launched() as one:
        one.set_viewport_size(pages.WINDOW)
        one.add_init_script(pages.SPY)
        yield one


@pytest.mark.parametrize("kind", pages.KINDS)
def test_it_draws_as_python_does_and_moves_and_recovers(kind, tab, tmp_path):
    def load(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        tab.goto((tmp_path / name).as_uri())

    text, camera = pages.text_of(kind), made_up(kind).cameras[0]
    load("cut.html", text[: text.index("data-table") + 100])
    assert "cut short" in pages.notice(tab) and pages.shows_the_still(tab)
    load("whole.html", text)
    first = pages.picture(tab)
    assert first.std() > 5 and not pages.notice(tab)
    # Mesa rounds a filtered voxel to 8 bits, as a GPU may. With GALLIVM_PERF=no_aos_sampling it does not.
    assert psnr(chromium.rendered(tab, camera), made_up(kind).roaming().render(camera).rgb) > 42
    tab.drag((170, 40), (200, 50))
    assert np.abs(pages.picture(tab) - first).mean() > 0.2
    pages.assert_survives_losing_its_context(tab, camera, restored=True)
    tab.evaluate("compare.click()")
    pages.rest(tab)
    assert tab.evaluate("divider.checkVisibility()")
