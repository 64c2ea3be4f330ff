"""A pixel's error against its number of samples, under each rule and for three ways of placing them.

With even or jittered samples, linear is no better on this wall: a ray that starts in clear air makes the constant rule
a midpoint rule, of second order too. That rule falls to first order where a ray starts or ends inside an object.
The gain comes with resampling, which makes the spacing uneven: at 64 + 64 the error is 0.026 against 0.0009.
"""

from collections.abc import Sequence

import numpy as np

from experiments import figures
from experiments.figures import COLOURS, FAR, NEAR, RULES
from plnerf_jax.system import cli

_PLACINGS = ("evenly spaced", "jittered", "jittered, and half of them resampled")
_RAYS = 256


def error(count: int, placing: str, rule: str) -> float:
    """The root mean square over where the surface lies."""
    random = np.random.default_rng(0)
    surfaces = random.uniform(3.5, 4.5, (_RAYS, 1))

    def stratified(n: int) -> np.ndarray:
        return (np.arange(n) + random.random((_RAYS, n)) * ("jittered" in placing)) / n

    fine = count // 2 if "resampled" in placing else 0
    s = NEAR + (FAR - NEAR) * stratified(count - fine)
    pixels = figures.wall_pixel(s, surfaces, rule, stratified(fine) if fine else None)
    return float(np.sqrt(np.mean((pixels - figures.exact_wall_pixel()) ** 2)))


def main(argv: Sequence[str] | None = None) -> None:
    parser = figures.parser("convergence", __doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=2 ** np.arange(4, 13))
    flags = parser.parse(argv)
    figure, panels = figures.panels(3, sharey=True)
    for axes, placing in zip(panels, _PLACINGS, strict=True):
        for rule in RULES:
            errors = [error(count, placing, rule) for count in flags.counts]
            print(f"{placing}, {rule}:", *(f"{n}: {e:.1e};" for n, e in zip(flags.counts, errors, strict=True)))
            axes.loglog(flags.counts, errors, ".-", color=COLOURS[rule], label=rule)
        axes.set(xlabel=f"samples, {placing}")
    panels[0].set(ylabel="RMS error of the pixel")
    panels[0].legend(frameon=False)
    figures.save(figure, flags.out)


if __name__ == "__main__":
    cli.run(main)
