"""Why there is no quadratic rule: through three nodes, density goes negative, and without bound as two draw close.

More light then leaves than came in, and resampling puts nodes close together on purpose.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Polynomial

import plnerf_jax as pl
from experiments import figures
from experiments.figures import COLOURS
from plnerf_jax.system import cli

_TAU = np.array([0.5, 0.5, 4.0])


def nodes(gap: float) -> np.ndarray:
    return np.array([0.0, 1.0 - gap, 1.0])


def parabola(gap: float) -> Polynomial:
    return Polynomial.fit(nodes(gap), _TAU, 2).convert()


def transmittances(gap: float) -> dict[str, float]:
    """The light left at the middle node."""
    return {
        "quadratic": float(np.exp(-parabola(gap).integ()(nodes(gap)[1]))),
        "linear": float(1 - pl.weights(nodes(gap), _TAU, pl.linear)[0]),
    }


def main(argv: Sequence[str] | None = None) -> None:
    flags = figures.parser("quadratic", __doc__).parse(argv)
    colours, x, gaps = COLOURS | {"quadratic": "C3"}, np.linspace(0, 1, 200), np.geomspace(0.03, 0.5, 60)
    figure, (density, light) = figures.panels(2)
    density.plot(x, parabola(0.1)(x), color=colours["quadratic"], label="quadratic")
    density.plot(nodes(0.1), _TAU, "o-", color=colours["linear"], label="linear")
    density.axhline(0, color="black", linestyle=":")
    density.set(xlabel="distance along the ray", ylabel="density")
    density.legend(frameon=False)
    for name in ("quadratic", "linear"):
        left = [transmittances(gap)[name] for gap in gaps]
        print(f"{name}: at a gap of {gaps[0]}, transmittance is {left[0]:.3g}")
        light.semilogy(gaps, left, color=colours[name])
    light.axhline(1, color="black", linestyle=":")
    light.set(xlabel="gap between the last two nodes", ylabel="transmittance at the middle node")
    figures.save(figure, flags.out)


if __name__ == "__main__":
    cli.run(main)
