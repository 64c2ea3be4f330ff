"""How one pixel of a fixed scene varies as its samples shift, and as the camera backs away along its ray."""

from collections.abc import Sequence

import numpy as np

from experiments import figures
from experiments.figures import COLOURS, FAR, NEAR, RULES
from plnerf_jax import cli


def main(argv: Sequence[str] | None = None) -> None:
    parser = figures.parser("pixel_stability", __doc__)
    parser.add_argument("--samples", type=int, default=64)
    flags = parser.parse(argv)
    s, spacing = np.linspace(NEAR, FAR, flags.samples, retstep=True)
    shifts, distances = np.linspace(0, 2, 201), np.linspace(3.8, 4.2, 401)
    jitter = np.random.default_rng(0).random((4096, flags.samples))
    exact = figures.exact_wall_pixel()

    figure, (shifted, moved, jittered) = figures.panels(3, sharey=True)
    for name, rule in RULES.items():
        style = {"color": COLOURS[name], "label": name}
        shifted.plot(shifts, figures.wall_pixel(s + spacing * shifts[:, None], 4.0, rule), **style)
        moved.plot(distances, figures.wall_pixel(np.tile(s, (len(distances), 1)), distances[:, None], rule), **style)
        pixels = figures.wall_pixel(s + spacing * jitter, 4.0, rule)
        jittered.hist(pixels, 50, orientation="horizontal", alpha=0.7, **style)
        print(f"{name}: under jitter, bias {pixels.mean() - exact:+.4f} and deviation {pixels.std():.4f}")
    for axes in (shifted, moved, jittered):
        axes.axhline(exact, color=COLOURS["exact"], linestyle=":", label="exact")
    shifted.set(xlabel="shift of all samples (spacings)", ylabel="the pixel's grey")
    moved.set(xlabel="the camera's distance")
    jittered.set(xlabel="draws, with each sample jittered")
    jittered.legend(frameon=False)
    figures.save(figure, flags.out)


if __name__ == "__main__":
    cli.run(main)
