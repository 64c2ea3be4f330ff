"""A pixel's error against its number of samples, under each rule."""

from collections.abc import Sequence

import numpy as np

from experiments import figures
from experiments.figures import COLOURS, FAR, NEAR, RULES
from plnerf_jax import cli

COUNTS = 2 ** np.arange(3, 12)


def errors() -> dict[str, np.ndarray]:
    """At each of `COUNTS`, the root mean square over where the surface lies."""
    surfaces, exact = np.random.default_rng(0).uniform(3.5, 4.5, (128, 1)), figures.exact_wall_pixel()
    nodes = [np.tile(np.linspace(NEAR, FAR, count), (len(surfaces), 1)) for count in COUNTS]
    return {
        name: np.array([np.sqrt(np.mean((figures.wall_pixel(s, surfaces, rule) - exact) ** 2)) for s in nodes])
        for name, rule in RULES.items()
    }


def main(argv: Sequence[str] | None = None) -> None:
    flags = figures.parser("convergence", __doc__).parse(argv)
    figure, (axes,) = figures.panels(1)
    for name, error in errors().items():
        order = -np.polyfit(np.log(COUNTS[-4:]), np.log(error[-4:]), 1)[0]
        print(f"{name}: order {order:.2f}; errors", *(f"{n}: {e:.1e}" for n, e in zip(COUNTS, error, strict=True)))
        axes.loglog(COUNTS, error, ".-", color=COLOURS[name], label=f"{name}, order {order:.2f}")
    axes.set(xlabel="samples", ylabel="RMS error of the pixel")
    axes.legend(frameon=False)
    figures.save(figure, flags.out)


if __name__ == "__main__":
    cli.run(main)
