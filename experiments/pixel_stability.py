"""How one pixel of a fixed scene varies as its samples shift, and as the camera backs away along its ray.

With 64 + 16 samples its deviation is 0.011 under NeRF's rule and sampler, and 0.0005 under PL-NeRF's. With each sample
jittered, it is 0.025 and 0.004.
"""

from collections.abc import Sequence

import numpy as np

from experiments import figures
from experiments.figures import COLOURS, FAR, NEAR, RULES
from plnerf_jax.system import cli

_RAYS = 1000


def main(argv: Sequence[str] | None = None) -> None:
    parser = figures.parser("pixel_stability", __doc__)
    parser.add_argument("--samples", type=int, nargs=2, default=(64, 16), metavar=("COARSE", "FINE"))
    flags = parser.parse(argv)
    coarse, fine = flags.samples
    s, spacing = np.linspace(NEAR, FAR, coarse, retstep=True)
    s, u = np.tile(s, (_RAYS, 1)), np.tile(np.arange(fine) + 0.5, (_RAYS, 1)) / fine
    ramp, still = np.linspace(0, 1, _RAYS)[:, None], np.full((_RAYS, 1), 4.0)
    random = np.random.default_rng(0)
    jittered = s + spacing * random.random(s.shape), still, u + random.uniform(-0.5, 0.5, u.shape) / fine
    changes = {
        "shift of all samples (spacings)": (2 * ramp, s + 2 * ramp * spacing, still, u),
        "the camera's distance": (3.8 + 0.4 * ramp, s, 3.8 + 0.4 * ramp, u),
        "draws, with each sample jittered": (np.arange(_RAYS), *jittered),
    }
    exact = figures.exact_wall_pixel()
    figure, panels = figures.panels(3, sharey=True)
    for axes, (change, (x, nodes, surface, draws)) in zip(panels, changes.items(), strict=True):
        for name in RULES:
            pixels = figures.wall_pixel(nodes, surface, name, draws)
            print(f"{change}, {name}: bias {pixels.mean() - exact:+.4f}, deviation {pixels.std():.4f}")
            axes.plot(x, pixels, ".", markersize=2, color=COLOURS[name], label=name)
        axes.axhline(exact, color=COLOURS["exact"], linestyle=":", label="exact")
        axes.set(xlabel=change)
    panels[0].set(ylabel="the pixel's grey")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", frameon=False, markerscale=4)
    figures.save(figure, flags.out)


if __name__ == "__main__":
    cli.run(main)
