"""The paper's kind of figure: the photo and each method in a row, with zoomed insets below each."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from plnerf_jax.comparing.crops import Row
from plnerf_jax.comparing.drawing import LINE, lines_of, styled, wrapped

_COLOURS = ("#e6194b", "#0082c8", "#3cb44b", "#f58231")
_PANEL, _GAP = 1.7, 0.04  # In inches.
_MOST_ACROSS = 5  # Methods. More go on below, beside the photo again.


@styled()
def drawn(rows: Sequence[Row], methods: Sequence[str]) -> Figure:
    across = math.ceil(len(methods) / math.ceil(len(methods) / _MOST_ACROSS))
    bands = [methods[i : i + across] for i in range(0, len(methods), across)]
    titles = [[wrapped(title, _PANEL - 2 * _GAP) for title in ("Photo", *band)] for band in bands]
    heights = [(_PANEL * row.photo.shape[0] / row.photo.shape[1], _inset_height(row)) for row in rows]
    scenes = [wrapped(row.scene, sum(both)) for row, both in zip(rows, heights, strict=True)]
    margin = _GAP + (LINE * lines_of(scenes) + _GAP if len({*scenes}) > 1 else 0)
    width = margin + (1 + across) * (_PANEL + _GAP)
    top = height = sum(LINE * lines_of(some) + _GAP + sum(sum(both) + 3 * _GAP for both in heights) for some in titles)
    figure = Figure(figsize=(width, height))

    def panel(pixels: np.ndarray, left: float, top: float, down: float, edge: str = "0.8") -> Axes:
        across = down * pixels.shape[1] / pixels.shape[0]
        axes = figure.add_axes(
            (left / width, (top - down) / height, across / width, down / height), xticks=[], yticks=[]
        )
        axes.imshow(pixels, interpolation="none" if edge in _COLOURS else "antialiased", aspect="auto")
        axes.spines[:].set(visible=True, color=edge, linewidth=1.2 if edge in _COLOURS else 0.4)
        return axes

    def render(row: Row, method: str | None, left: float, top: float, whole: float, inset: float) -> None:
        pixels = row.photo if method is None else row.renders[method]
        axes = panel(pixels, left, top, whole)
        if method is not None and math.isfinite(psnr := row.psnrs[method]):
            style = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
            axes.text(
                0.98, 0.02, f"{psnr:.2f} dB", transform=axes.transAxes, ha="right", va="bottom", size=7, bbox=style
            )
        for i, (x, y, across, down) in enumerate(row.boxes):
            colour = _COLOURS[i % len(_COLOURS)]
            axes.add_patch(Rectangle((x - 0.5, y - 0.5), across, down, fill=False, color=colour, linewidth=0.8))
            panel(pixels[y : y + down, x : x + across], left, top - whole - _GAP, inset, colour)
            left += inset * across / down + _GAP

    lefts = [margin + column * (_PANEL + _GAP) for column in range(1 + across)]
    for band, some in zip(bands, titles, strict=True):
        top -= LINE * lines_of(some) + 2 * _GAP
        for left, title in zip(lefts, some, strict=False):
            figure.text((left + _PANEL / 2) / width, (top + _GAP) / height, title, ha="center", va="bottom")
        for row, scene, (whole, inset) in zip(rows, scenes, heights, strict=True):
            if len({*scenes}) > 1:
                middle = (top - (whole + inset) / 2) / height
                figure.text(margin / 2 / width, middle, scene, rotation=90, ha="center", va="center")
            for left, method in zip(lefts, [None, *band], strict=False):
                if method is None or method in row.renders:
                    render(row, method, left, top, whole, inset)
            top -= whole + inset + 3 * _GAP
        top += _GAP
    return figure


def _inset_height(row: Row) -> float:
    """At which a panel's insets are together as wide as it is, but no taller than that."""
    return min((_PANEL - _GAP * (len(row.boxes) - 1)) / sum(box[2] / box[3] for box in row.boxes), _PANEL)
