"""A trained run's rendering speed and quality plain and baked, and how it scales with pixels.

python -m experiments.benchmarks.render_speed --run=RUN [--skip]
"""

import time
import tracemalloc

import numpy as np

from experiments.benchmarks import timing
from plnerf_jax import runs
from plnerf_jax.evaluation import metrics
from plnerf_jax.scenes.loading import load_scene
from plnerf_jax.system import cli
from plnerf_jax.volume.compositing import over


def main() -> None:
    parser = cli.Parser("experiments.benchmarks.render_speed", __doc__)
    parser.add_argument("--run", required=True)
    parser.add_argument("--skip", action="store_true", help="also time skipping")
    parser.add_argument("--split", default="test")
    parser.add_argument("--views", type=int, default=4)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scaling", action="store_true", help="also render ten times the pixels")
    flags = parser.parse(None)
    run = runs.Run.open(flags.run)
    views = load_scene(run.config.data).views(flags.split)
    views = views[:: max(1, len(views) // flags.views)][: flags.views]
    photos = [over(view.rgba(), run.model.space.background) for view in views]

    start = time.perf_counter()
    ways = {"plain": run, "baked": run.baked()} | ({"skipping": run.skipping()} if flags.skip else {})
    print(f"Baking or loading the bake: {time.perf_counter() - start:.0f} s, within {timing.peak_gigabytes():.1f} GB")
    pictures = {}

    def render(name: str) -> None:
        pictures[name] = [ways[name].render(view.camera).rgb for view in views]

    seconds = timing.alternate({name: lambda name=name: render(name) for name in ways}, flags.rounds)
    rays = sum(view.camera.width * view.camera.height for view in views)
    for name, times in seconds.items():
        psnr = np.mean(list(map(metrics.psnr, pictures[name], photos)))
        gain = np.median(next(iter(seconds.values())) / times)
        rates = f"{len(views) / np.median(times):.3g} frames/s, {rays / np.median(times):,.0f} rays/s"
        print(f"{name}: {rates}, {gain:.1f}×, {psnr:.2f} dB")
    if flags.scaling:
        scaling(run, views[0].camera.resized(256, 256), flags.rounds)


def scaling(run: runs.Run, camera, rounds: int) -> None:
    cameras = {"small": camera, "large": camera.reduced(10**-0.5)}
    seconds = timing.alternate({name: lambda c=c: run.render(c) for name, c in cameras.items()}, rounds)
    peaks, pixels = [], [c.width * c.height for c in cameras.values()]
    for c in cameras.values():  # The compiled program and its buffers are the same for both.
        tracemalloc.start()
        run.render(c)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    print(
        f"{pixels[1] / pixels[0]:.2f}× the pixels takes {np.median(seconds['large'] / seconds['small']):.2f}× as long"
    )
    print(f"and {np.diff(peaks)[0] / np.diff(pixels)[0]:.1f} bytes for each further pixel; the output has 20.")


if __name__ == "__main__":
    cli.run(main)
