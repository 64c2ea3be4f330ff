"""Chromium with software rendering, and with no way to the network."""

import contextlib
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
FLAGS += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--enable-unsafe-swiftshader"]


@contextlib.contextmanager
def launched():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not found:
        pytest.skip("needs Chromium on the PATH, which `make chromium` installs on Debian")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=FLAGS)


def rendered(page, camera, **settings):
    """What an exported page's `plnerf.render` gives for this camera, as colours from 0 to 1."""
    script = """async ([view, settings]) => {
        const { data } = await plnerf.render(view, settings);
        return Array.from(data, (byte) => byte.toString(16).padStart(2, "0")).join("");
    }"""
    data = np.frombuffer(bytes.fromhex(page.evaluate(script, [camera.to_json(), settings])), np.uint8)
    return data.reshape(camera.height, camera.width, 4)[..., :3] / 255
