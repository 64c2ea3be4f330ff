"""The paper's kind of figure: the photo and each method in a row, with zoomed insets below each."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from plnerf_jax.comparing.crops import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = ("#e6194b", "#0082c8", "#3cb44b", "#f58231")
_PANEL, _GAP, _MARGIN = 1.7, 0.04, 0.2  # In inches.
_TEXT: dict[str, Any] = {"fontsize": 9, "parse_math": False}


def drawn(rows: Sequence[Row], methods: Sequence[str]) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle

    titles = [textwrap.fill(title, 26) for title in ("Photo", *methods)]
    heights = [(_PANEL * row.photo.shape[0] / row.photo.shape[1], _inset_height(row)) for row in rows]
    width = _MARGIN + len(titles) * (_PANEL + _GAP)
    top = sum(whole + inset + 3 * _GAP for whole, inset in heights) - _GAP
    height = top + 0.06 + 0.15 * max(title.count("\n") + 1 for title in titles)
    figure = Figure(figsize=(width, height))

    def panel(pixels: np.ndarray, left: float, top: float, down: float, edge: str = "0.8") -> "Axes":
        across = down * pixels.shape[1] / pixels.shape[0]
        axes = figure.add_axes(
            (left / width, (top - down) / height, across / width, down / height), xticks=[], yticks=[]
        )
        axes.imshow(pixels, interpolation="none" if edge in _COLOURS else "antialiased", aspect="auto")
        axes.spines[:].set(color=edge, linewidth=1.2 if edge in _COLOURS else 0.4)
        return axes

    for column, title in enumerate(titles):
        centre = _MARGIN + column * (_PANEL + _GAP) + _PANEL / 2
        figure.text(centre / width, (top + _GAP) / height, title, ha="center", va="bottom", **_TEXT)
    for row, (whole, inset) in zip(rows, heights, strict=True):
        figure.text(
            _MARGIN / 2 / width, (top - whole / 2) / height, row.scene, rotation=90, ha="center", va="center", **_TEXT
        )
        for column, pixels in enumerate([row.photo, *map(row.renders.get, methods)]):
            if pixels is None:
                continue
            axes = panel(pixels, left := _MARGIN + column * (_PANEL + _GAP), top, whole)
            if column:
                backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
                score = f"{row.psnrs[methods[column - 1]]:.2f} dB"
                axes.text(
                    0.98, 0.02, score, transform=axes.transAxes, ha="right", va="bottom", fontsize=7, bbox=backing
                )
            for i, (x, y, across, down) in enumerate(row.boxes):
                colour = _COLOURS[i % len(_COLOURS)]
                axes.add_patch(Rectangle((x - 0.5, y - 0.5), across, down, fill=False, color=colour, linewidth=0.8))
                panel(pixels[y : y + down, x : x + across], left, top - whole - _GAP, inset, colour)
                left += inset * across / down + _GAP
        top -= whole + inset + 3 * _GAP
    return figure


def _inset_height(row: Row) -> float:
    """At which a panel's insets are together as wide as it is, but no taller than that."""
    return min((_PANEL - _GAP * (len(row.boxes) - 1)) / sum(box[2] / box[3] for box in row.boxes), _PANEL)
