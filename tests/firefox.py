"""Debian's Firefox on a virtual display, with software rendering and with no way to the network.

Playwright drives only its own build of Firefox, so this speaks WebDriver BiDi, and copies a few of Playwright's calls.
"""

import base64
import contextlib
import itertools
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from websockets.sync.client import connect

PREFERENCES = {"network.dns.disabled": True, "network.proxy.type": 0, "webgl.force-enabled": True}
ENVIRONMENT = {"MOZ_DISABLE_NONLOCAL_CONNECTIONS": "1", "LIBGL_ALWAYS_SOFTWARE": "1"}


class Tab:
    def __init__(self, socket):
        self.socket, self.ids = socket, itertools.count()
        self.ask("session.new", capabilities={})
        self.context = self.ask("browsingContext.create", type="tab")["context"]

    def ask(self, method, **params):
        self.socket.send(json.dumps({"id": next(self.ids), "method": method, "params": params}))
        answer = json.loads(self.socket.recv(timeout=600))
        assert answer["type"] == "success", answer
        return answer["result"]

    def add_init_script(self, script):
        self.ask("script.addPreloadScript", functionDeclaration=f"() => {{ {script} }}")

    def set_viewport_size(self, size):
        self.ask("browsingContext.setViewport", context=self.context, viewport=size)

    def goto(self, url):
        self.ask("browsingContext.navigate", context=self.context, url=url, wait="complete")

    def evaluate(self, script, argument=None):
        """The value of an expression, or of a function at this argument."""
        value = f"await (typeof given === 'function' ? given({json.dumps(argument)}) : given)"
        expression = f"(async (given) => JSON.stringify(({value}) ?? null))({script})"
        answer = self.ask("script.evaluate", expression=expression, target={"context": self.context}, awaitPromise=True)
        assert answer["type"] == "success", answer["exceptionDetails"]["text"]
        return json.loads(answer["result"]["value"])

    def screenshot(self, clip=None):
        box = {"clip": {"type": "box", **clip}} if clip else {}
        return base64.b64decode(self.ask("browsingContext.captureScreenshot", context=self.context, **box)["data"])

    def drag(self, *points):
        first, *rest = ({"type": "pointerMove", "x": x, "y": y} for x, y in points)
        moves = [first, {"type": "pointerDown", "button": 0}, *rest, {"type": "pointerUp", "button": 0}]
        self.ask(
            "input.performActions", context=self.context, actions=[{"type": "pointer", "id": "", "actions": moves}]
        )


@contextlib.contextmanager
def _running(command, **options):
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextlib.contextmanager
def launched():
    """A tab of a new Firefox."""
    if not (shutil.which("firefox-esr") and shutil.which("Xvfb")):
        pytest.skip("needs firefox-esr and Xvfb on the PATH, which `make firefox` installs on Debian")
    with contextlib.ExitStack() as stack:
        home = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        lines = (f'user_pref("{name}", {json.dumps(value)});\n' for name, value in PREFERENCES.items())
        Path(home, "user.js").write_text("".join(lines))
        screen = stack.enter_context(_running(["Xvfb", "-displayfd", "1", "-nolisten", "tcp"], stdout=subprocess.PIPE))
        env = os.environ | ENVIRONMENT | {"HOME": home, "DISPLAY": f":{screen.stdout.readline().strip()}"}
        command = ["firefox-esr", "--headless", "--profile", home, "--remote-debugging-port=0"]
        firefox = stack.enter_context(_running(command, env=env, stderr=subprocess.PIPE))
        address = next(found[0] for line in firefox.stderr if (found := re.search(r"ws://127\.0\.0\.1:\d+", line)))
        yield Tab(stack.enter_context(connect(f"{address}/session", max_size=None)))
