"""An exported page against Python: its size, its pictures, its texture reads and its time in software rendering.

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

# Makes each pixel tell its number of texture reads, in red and green.
COUNTING = r"""{
  const { prototype } = WebGL2RenderingContext, plain = prototype.shaderSource;
  prototype.shaderSource = function (shader, text) {
    if (text.includes("out vec4 pixel")) {
      text = text.replace(/(texelFetch|textureLod)\(/g, "$1Counted(").replace("void main()", "void shade()").replace(
        "precision highp int;",
        `$& int reads = 0;
        #define texelFetchCounted(a, b, c) (reads++, texelFetch(a, b, c))
        #define textureLodCounted(a, b, c) (reads++, textureLod(a, b, c))`,
      ) + "void main() { shade(); pixel.rg = vec2(reads / 255, reads % 255) / 255.0; }";
    }
    plain.call(this, shader, text);
  };
}"""


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("experiments.benchmarks.page", __doc__)
    parser.add_argument("--run", required=True)
    parser.add_argument("--page", metavar="FILE.html", help="the run's page, which is otherwise exported")
    parser.add_argument("--against", metavar="FILE.html", help="another page of the run, which is timed in alternation")
    parser.add_argument(
        "--rounds", type=int, default=3, help="of timing a view 160 pixels wide; 0 does not count or time"
    )
    flags = parser.parse(argv)
    run = runs.Run.open(flags.run)
    text = Path(flags.page).read_text(encoding="utf-8") if flags.page else runs.web_page(run).text
    view = same_scene.load(run, "test").views("test")[0]
    small = view.camera.resized(160, round(160 * view.camera.height / view.camera.width))
    print(f"The page has {len(text.encode()) / 1e6:.1f} MB.")

    with chromium.launched() as browser, tempfile.TemporaryDirectory() as scratch:

        def opened(text: str, script: str = "", one_ray: bool = True):
            page = browser.new_context(offline=True, viewport={"width": 64, "height": 240}).new_page()
            file = Path(scratch, "scene.html")
            file.write_text(
                re.sub(r'"(supersample|minSupersample)": \d+', r'"\1": 1', text) if one_ray else text, "utf-8"
            )
            page.add_init_script(script)
            page.goto(file.as_uri())
            page.wait_for_selector(f"body[data-state={'still' if script else 'resting'}]", timeout=600_000)
            return page

        moving = json.loads(re.search(r'"moving": (\{.*?\})', text)[1])
        page = opened(text, one_ray=False)
        shown, quick = (chromium.rendered(page, view.camera, **settings) for settings in ({}, moving))
        page.close()
        own, baked = (one.roaming().render(view.camera).rgb for one in (run, run.baked()))
        photo = over(view.rgba(), run.model.space.background)
        print(f"It is {psnr(shown, baked):.1f} dB from the baked renderer.")
        for name, picture in {"the run": own, "baked": baked, "the page": shown, "the page, moving": quick}.items():
            print(f"On the photo, {name}: {psnr(picture, photo):.2f} dB")
        if not flags.rounds:
            return

        page = opened(text, COUNTING)
        for name, settings in {"at rest": {}, "moving": moving}.items():
            counts = 255 * chromium.rendered(page, small, **settings)
            print(f"Reads for a pixel, {name}: {(255 * counts[..., 0] + counts[..., 1]).mean():.0f}")
        page.close()

        page = opened(text)
        variants = {"at rest": (page, {}), "moving": (page, moving)}
        if flags.against:
            variants[flags.against] = opened(Path(flags.against).read_text(encoding="utf-8")), {}
        seconds = {name: [] for name in variants}
        for name, (page, settings) in [*variants.items()] * (1 + flags.rounds):  # The first round warms up.
            started = time.perf_counter()
            page.evaluate("async (given) => void (await plnerf.render(...given))", [small.to_json(), settings])
            seconds[name].append(time.perf_counter() - started)
        for name, times in seconds.items():
            print(f"Seconds for {small.width}×{small.height} pixels, {name}: {np.median(times[1:]):.3f}")


if __name__ == "__main__":
    cli.run(main)
