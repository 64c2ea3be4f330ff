"""A ray's density, PDF, CDF and samples under each rule and sampler: a made-up ray, or a pixel of a trained run.

The constant rule ends the ray late. The surrogate misses the CDF by up to 0.29 under it and 0.07 under the linear rule,
and the precise sampler is within 4e-6 under both.
"""

from collections.abc import Sequence

import jax
import numpy as np
from matplotlib.figure import Figure

import plnerf_jax as pl
from experiments import figures
from experiments.figures import COLOURS, FAR, NEAR, RULES
from plnerf_jax import runs
from plnerf_jax.system import cli
from plnerf_jax.system.errors import require

SAMPLERS = {"surrogate": pl.surrogate, "precise": pl.precise}


def trained_ray(run: runs.Run, view: int, pixel: Sequence[int] | None) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and densities of the first pass, from which the renderer draws its fine samples."""
    require(0 <= view < len(run.cameras), f"--view is {view}. Give from 0 to {len(run.cameras) - 1}.")
    camera, space = run.cameras[view], run.model.space
    column, row = pixel or (camera.width // 2, camera.height // 2)
    require(
        0 <= column < camera.width and 0 <= row < camera.height,
        f"--pixel is {column} {row}. Give a column and a row within {camera.width}×{camera.height}.",
    )

    def first_pass(params, occupancy, cameras):
        return run.model.render(params, space.rays(cameras, *map(np.int32, (0, column, row))), None, occupancy)[0]

    found = jax.jit(first_pass)(run.params, run.occupancy, space.camera_table([camera]))
    kept = slice(-2 if run.model.opaque_far else None)
    return np.asarray(found.s[kept]), np.asarray(found.tau[kept])


def plot(s: np.ndarray, tau: np.ndarray) -> Figure:
    x = np.linspace(s[0], s[-1], 4001)
    u = (np.arange(24) + 0.5) / 24
    figure, (density, pdf, cumulative) = figures.panels(3, sharex=True)
    low, high = np.asarray(pl.precise(s, tau, np.array([0.01, 0.99]), pl.linear))
    for i, (name, rule) in enumerate(RULES.items()):
        style = {"color": COLOURS[name], "label": name}
        density.plot(np.repeat(s, 2)[1:-1], np.column_stack(rule(tau)).ravel(), **style)
        ended = np.asarray(pl.cdf(s, tau, x, rule))
        pdf.plot(x, np.gradient(ended, x), **style)
        cumulative.plot(x, ended, **style)
        for j, (label, sampler) in enumerate(SAMPLERS.items()):
            drawn, height = np.asarray(sampler(s, tau, u, rule)), -0.1 * (1 + 2 * i + j)
            miss = np.abs(pl.cdf(s, tau, drawn, rule) - u * ended[-1]).max()
            print(f"{name}, {label}: largest |F(x) - u F(far)| is {miss:.1e}")
            cumulative.plot(drawn, np.full_like(u, height), "|", color=COLOURS[name])
            cumulative.text(0.01, height, label, transform=cumulative.get_yaxis_transform(), va="center", fontsize=8)
    margin = max(high - low, 1e-3) * 0.8
    density.plot(s, tau, "k.", label="nodes")
    density.set(ylabel="density", xlim=(low - margin, high + margin / 2))
    pdf.set(ylabel="PDF", xlabel="distance along the ray")
    cumulative.set(ylabel="CDF, and samples", yticks=(0, 0.5, 1))
    density.legend(frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = figures.parser("ray_distribution", __doc__)
    parser.add_argument("--run")
    parser.add_argument("--view", type=int, default=0, help="a training view")
    parser.add_argument("--pixel", type=int, nargs=2, metavar=("COLUMN", "ROW"), help="by default the middle one")
    flags = parser.parse(argv)
    s = np.linspace(NEAR, FAR, 24)
    ray = s, np.asarray(figures.wall(s - 4, edge=0.03, peak=20))
    if flags.run:
        ray = trained_ray(runs.Run.open(flags.run), flags.view, flags.pixel)
    figures.save(plot(*ray), flags.out)


if __name__ == "__main__":
    cli.run(main)
