"""What the studies with no training share: a scene known exactly, and a way to save a figure."""

import functools
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import integrate

import plnerf_jax as pl
from plnerf_jax.evaluation.colours import RULE_COLOURS
from plnerf_jax.system import cli
from plnerf_jax.system.files import replacing
from plnerf_jax.volume.lastaxis import merge

RULES = {"constant": pl.constant, "linear": pl.linear}
COLOURS = RULE_COLOURS | {"exact": "black"}
NEAR, FAR = 2.0, 6.0
_SAMPLERS = {"constant": pl.surrogate, "linear": pl.precise}


def wall(depth: np.ndarray, edge: float = 0.01, peak: float = 100.0) -> jax.Array:
    """Density at a depth below a soft surface."""
    return peak * jax.nn.sigmoid(depth / edge)


def stripes(depth: np.ndarray) -> jax.Array:
    """A grey level that changes with depth, as a texture does along a slanted ray."""
    return 0.5 + 0.4 * jax.numpy.sin(6 * depth)


@functools.partial(jax.jit, static_argnames="name")
def wall_pixel(s: np.ndarray, surface: np.ndarray | float, name: str, u: np.ndarray | None = None) -> jax.Array:
    """The grey of rays with nodes `s` that meet the striped wall at the distance `surface`, under a rule.

    With `u`, fine samples are added first: by NeRF's sampler under its rule, and by PL-NeRF's under the linear one.
    """
    if u is not None:
        s = merge(s, _SAMPLERS[name](s, wall(s - surface), u, RULES[name]))
    return pl.composite(s, wall(s - surface), stripes(s - surface)[..., None], RULES[name]).rgb[..., 0]


@functools.cache
def exact_wall_pixel() -> float:
    depth = np.linspace(-2, 2, 400_001)
    tau, grey = np.float64(wall(depth)), np.float64(stripes(depth))
    ending = tau * np.exp(-integrate.cumulative_trapezoid(tau, depth, initial=0))
    return float(integrate.trapezoid(ending * grey, depth))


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
