"""A trained run's rendering speed and quality with and without skipping, and how it scales with pixels.

python -m experiments.benchmarks.render_speed --run=RUN --samples 128 64
"""

import dataclasses
import time
import tracemalloc

import jax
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
    parser.add_argument("--samples", type=int, nargs=2, metavar=("COARSE", "FINE"), help="by default the run's")
    parser.add_argument("--split", default="test")
    parser.add_argument("--views", type=int, default=4)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scaling", action="store_true", help="also render ten times the pixels")
    flags = parser.parse(None)
    run = runs.Run.open(flags.run)
    if flags.samples:
        run = dataclasses.replace(
            run, model=run.model.with_renderer(num_coarse=flags.samples[0], num_fine=flags.samples[1])
        )
    views = load_scene(run.config.data).views(flags.split)
    views = views[:: max(1, len(views) // flags.views)][: flags.views]
    photos = [over(view.rgba(), run.model.space.background) for view in views]

    start = time.perf_counter()
    ways = {"dense": run, "skipping": run.skipping()} if not run.model.renderer.skip else {"skipping": run}
    jax.block_until_ready(ways["skipping"].occupancy)
    print(f"Occupancy, made once: {time.perf_counter() - start:.1f} s")
    pictures = {}

    def render(name: str) -> None:
        pictures[name] = [ways[name].render(view.camera).rgb for view in views]

    seconds = timing.alternate({name: lambda name=name: render(name) for name in ways}, flags.rounds)
    rays = sum(view.camera.width * view.camera.height for view in views)
    for name, times in seconds.items():
        psnr = np.mean(list(map(metrics.psnr, pictures[name], photos)))
        gain = np.median(next(iter(seconds.values())) / times)
        print(f"{name}: {rays / np.median(times):,.0f} rays/s, {gain:.1f}×, {psnr:.2f} dB")
    if flags.scaling:
        scaling(ways["skipping"], views[0].camera.resized(256, 256), flags.rounds)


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
