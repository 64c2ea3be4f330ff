"""An exported page against Python: its size, its pictures, its table reads and its time in software rendering.

It needs the `test` extra and Chromium.
"""

import json
import re
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from plnerf_jax import runs
from plnerf_jax.evaluation.metrics import psnr
from plnerf_jax.runs import same_scene
from plnerf_jax.system import cli
from plnerf_jax.volume.compositing import over
from tests import chromium

# Edits of the shader. The first makes it do all the work for every ray that meets the box.
WITHOUT_EXITS = {
    r"HIDDEN = [\d.]+": "HIDDEN = 1e30",
    r"SPENT = [\de.-]+": "SPENT = -1.0",
    r"EMPTY = [\d.]+": "EMPTY = -1.0",
}
COUNTING = {
    r"vec4 blended\(([^{]*)\{": r"int reads = 0; vec4 blended(\1{ reads += 4;",
    r"void main\(\)(.*)": r"void shade()\1 void main() { shade(); pixel.rg = vec2(reads / 255, reads % 255) / 255.0; }",
}


def edited(text: str, edits: dict[str, str]) -> str:
    stored = re.search(r'<script id="scene"[^>]*>(.*?)</script>', text)[1]
    scene = json.loads(stored)
    for pattern, replacement in edits.items():
        scene["shader"], count = re.subn(pattern, replacement, scene["shader"], flags=re.DOTALL)
        assert count == 1, pattern
    return text.replace(stored, json.dumps(scene))


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("experiments.benchmarks.page", __doc__)
    parser.add_argument("--run", required=True)
    parser.add_argument(
        "--rounds", type=int, default=3, help="of timing a view 160 pixels wide; 0 counts and times nothing"
    )
    flags = parser.parse(argv)
    run = runs.Run.open(flags.run).roaming()
    text, view = runs.web_page(run).text, same_scene.load(run, "test").views("test")[0]
    small = view.camera.resized(160, round(160 * view.camera.height / view.camera.width))
    print(f"The page has {len(text) / 1e6:.1f} MB.")

    with chromium.launched() as browser, tempfile.TemporaryDirectory() as scratch:

        def opened(edits: dict[str, str], one_ray: bool = True):
            page, file = (
                browser.new_context(offline=True, viewport={"width": 64, "height": 240}).new_page(),
                Path(scratch, "a.html"),
            )
            plain = re.sub(r'"(supersample|minSupersample)": \d+', r'"\1": 1', edited(text, edits))
            file.write_text(plain if one_ray else text)
            page.goto(file.as_uri())
            page.wait_for_selector("body[data-state=resting]", timeout=600_000)
            return page

        shown, ours = chromium.rendered(opened({}, one_ray=False), view.camera), run.render(view.camera).rgb
        photo = over(view.rgba(), run.model.space.background)
        print(
            f"{psnr(shown, ours):.1f} dB from ours. On the photo: {psnr(shown, photo):.2f} and {psnr(ours, photo):.2f}."
        )
        if not flags.rounds:
            return
        variants = {"without early exits": WITHOUT_EXITS, "as exported": {}}
        pages, seconds = {name: opened(edits) for name, edits in variants.items()}, {name: [] for name in variants}
        for name in [*variants] * flags.rounds:
            started = time.perf_counter()
            chromium.rendered(pages[name], small)
            seconds[name].append((time.perf_counter() - started) * 1280 * 720 / (small.width * small.height))
        for name, edits in variants.items():
            counts = 255 * chromium.rendered(opened(edits | COUNTING), small.reduced(2))
            reads = (255 * counts[..., 0] + counts[..., 1]).mean()
            print(f"{name}: {reads:.0f} reads a pixel, and {np.median(seconds[name]):.1f} s scaled to 720p.")


if __name__ == "__main__":
    cli.run(main)
