"""What every plot and figure shares: a style, text that fits its room, and the bytes of a file."""

import functools
import io
import textwrap
from collections.abc import Iterable, Sequence

import matplotlib.style
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from plnerf_jax.comparing.files import MADE_BY

_POINTS = 9
LINE = 0.16  # The height of a line of text, in inches.
_STYLE = {
    "font.size": _POINTS,
    "axes.titlesize": _POINTS,
    "figure.labelsize": _POINTS,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "0.92",
    "text.parse_math": False,  # Names are the user's, and stay text.
    "pdf.fonttype": 42,  # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
}

# A context, or a decorator, under which figures are both made and saved. It overrules the user's matplotlibrc.
styled = functools.partial(matplotlib.style.context, ["default", _STYLE])


def inches(text: str) -> float:
    """The width of its longest line, with an allowance for hinting."""
    font = FontProperties(size=_POINTS)
    return max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in text.split("\n")) / 69


def lines_of(texts: Iterable[str]) -> int:
    """The most lines that one of them has."""
    return max(text.count("\n") + 1 for text in texts)


def wrapped(text: str, room: float) -> str:
    """All of the text, in lines of at most so many inches. Names that were cut short could look alike."""
    columns = max(len(text), 1)
    while (width := inches(lines := textwrap.fill(text, columns))) > room and columns > 1:
        columns = max(1, min(columns - 1, int(columns * room / width) + 1))
    return lines


@styled()
def png(figure: Figure, dpi: int) -> bytes:
    figure.savefig(data := io.BytesIO(), format="png", dpi=dpi, metadata={"Software": MADE_BY})
    return data.getvalue()


@styled()
def pdf(pages: Sequence[Figure]) -> bytes:
    with PdfPages(data := io.BytesIO(), metadata={"Creator": MADE_BY, "CreationDate": None}) as document:
        for figure in pages:
            document.savefig(figure, dpi=300)
    return data.getvalue()
