"""What the studies with no training share: a scene known exactly, and a way to save a figure."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import integrate, special

import plnerf_jax as pl
from plnerf_jax import cli
from plnerf_jax.files import replacing

RULES = {"constant": pl.constant, "linear": pl.linear}
COLOURS = {"constant": "C1", "linear": "C0", "exact": "black"}
NEAR, FAR = 2.0, 6.0


def wall(depth: np.ndarray, edge: float = 0.03, peak: float = 20.0) -> np.ndarray:
    """Opacity at a depth below a soft surface."""
    return peak * special.expit(depth / edge)


def stripes(depth: np.ndarray) -> np.ndarray:
    """A grey level that changes with depth, as a texture does along a slanted ray."""
    return 0.5 + 0.4 * np.sin(6 * depth)


def wall_pixel(s: np.ndarray, surface: np.ndarray | float, rule: pl.Rule) -> np.ndarray:
    """The grey of rays with nodes `s` that meet the striped wall at the distance `surface`."""
    depth = s - surface
    return np.asarray(pl.composite(s, wall(depth), stripes(depth)[..., None], rule).rgb)[..., 0]


def exact_wall_pixel() -> float:
    depth = np.linspace(-2, 2, 400_001)
    ending = wall(depth) * np.exp(-integrate.cumulative_trapezoid(wall(depth), depth, initial=0))
    return float(integrate.trapezoid(ending * stripes(depth), depth))


def parser(name: str, description: str | None) -> cli.Parser:
    found = cli.Parser(f"experiments.{name}", description)
    found.add_argument("--out", type=Path, default=Path("runs", "figures", f"{name}.png"))
    return found


def panels(count: int, height: float = 3.0, **options: bool) -> tuple[Figure, Sequence]:
    figure = Figure(figsize=(4.2 * count, height), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, **options)[0]


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=100)
    print(f"Wrote {path}")
