"""The grazing-angle conflict: rays at different angles need the same wall to be in different places.

A rule reads a ray's colour at a mean depth below the surface. Where that is not the exact depth, a field can only
make up for it by moving its wall, and the amount differs with the angle.

At a spacing of 1/16 and before any resampling, head-on rays read their colour 0.009 too deep under the constant rule,
and a wall moved outwards to suit them stops light that should skim past. The linear rule's conflict is as large
(0.012) but inwards, so it adds no haze.
"""

from collections.abc import Sequence

import numpy as np

import plnerf_jax as pl
from experiments import figures
from experiments.figures import COLOURS, RULES
from plnerf_jax.system import cli


def depth_read(angle: float, spacing: float, rule: pl.Rule) -> float:
    """The mean depth at which rays at `angle` degrees from the normal end, over all shifts of their samples."""
    s = np.arange(-2, 2, spacing) + spacing * (np.arange(32)[:, None] + 0.5) / 32
    depth = s * np.cos(np.radians(angle))
    return float(pl.composite(s, figures.wall(depth), depth[..., None], rule).rgb.mean())


def wanted_offsets(angles: Sequence[float], spacing: float, rule: pl.Rule) -> np.ndarray:
    """How far outwards each angle wants the wall moved. The exact depth is the linear rule's at tiny spacing."""
    return np.array([depth_read(angle, spacing, rule) - depth_read(angle, 5e-4, pl.linear) for angle in angles])


def main(argv: Sequence[str] | None = None) -> None:
    parser = figures.parser("grazing", __doc__)
    parser.add_argument("--spacing", type=float, default=4 / 64)
    flags = parser.parse(argv)
    angles, heights = np.linspace(0, 85, 18), np.linspace(0, 0.12, 100)

    def skimming(offset: float) -> np.ndarray:
        return -np.expm1(-0.5 * figures.wall(offset - heights))

    figure, (wanted, skimmed) = figures.panels(2)
    for name, rule in RULES.items():
        offsets = wanted_offsets(angles, flags.spacing, rule)
        print(f"{name}: head-on rays want the wall moved by {offsets[0]:+.4f}, and rays at 85° by {offsets[-1]:+.4f}")
        wanted.plot(angles, offsets, color=COLOURS[name], label=name)
        skimmed.plot(heights, skimming(offsets[0]), color=COLOURS[name], label=name)
    wanted.axhline(0, color=COLOURS["exact"], linestyle=":")
    skimmed.plot(heights, skimming(0), color=COLOURS["exact"], linestyle=":", label="exact")
    wanted.set(xlabel="angle from the normal (°)", ylabel="offset of the wall that the ray wants")
    skimmed.set(
        xlabel="height of a ray that skims it for 0.5", ylabel="light stopped by a wall\nthat suits head-on rays"
    )
    skimmed.legend(frameon=False)
    figures.save(figure, flags.out)


if __name__ == "__main__":
    cli.run(main)
