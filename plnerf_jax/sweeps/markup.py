"""Tables as Markdown, LaTeX and CSV, with whatever users typed kept as text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from plnerf_jax.comparing.latex import text as latex_text
from plnerf_jax.sweeps.tables import Table


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*|<>&$~#]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])", r"\\\g<0>", " ".join(text.split()))


def markdown(table: Table) -> str:
    rule = ["---" if i < table.text_columns else "---:" for i in range(len(table.heads))]
    heads, *rows = ([markdown_text(cell) for cell in row] for row in (table.heads, *table.rows))
    return f"{markdown_text(table.caption)}\n\n" + "\n".join(f"| {' | '.join(row)} |" for row in (heads, rule, *rows))


def latex(title: str, table: Table) -> str:
    """Needs the booktabs package."""
    heads, *rows = (" & ".join(map(latex_text, row)) + r" \\" for row in (table.heads, *table.rows))
    columns = "l" * table.text_columns + "r" * (len(table.heads) - table.text_columns)
    caption = latex_text(f"{title}. {table.caption}")
    body = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        heads,
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join([r"\begin{table}[h]", r"\centering\small", rf"\caption{{{caption}}}", *body, r"\end{table}"])


def spreadsheet(rows: Iterable[Sequence[object]]) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""

    def inert(cell: object) -> object:
        formula = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@"))
        return f"'{cell}" if formula and not re.fullmatch(r"-[\d.]+(e[+-]?\d+)?", str(cell)) else cell

    text = io.StringIO()
    csv.writer(text).writerows(map(inert, row) for row in rows)
    return text.getvalue()
