"""A report's tables as Markdown, LaTeX and CSV, with whatever users typed kept as text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from plnerf_jax.comparing import latex
from plnerf_jax.comparing.sections import Table


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*|<>&$~#]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])", r"\\\g<0>", " ".join(text.split()))


def markdown(table: Table) -> str:
    rule = ["---" if i < table.text_columns else "---:" for i in range(len(table.heads))]
    heads, *rows = ([markdown_text(cell) for cell in row] for row in (table.heads, *table.rows))
    return f"{markdown_text(table.caption)}\n\n" + "\n".join(f"| {' | '.join(row)} |" for row in (heads, rule, *rows))


def typeset(title: str, table: Table) -> str:
    columns = "".join(latex.column_for(row[i] for row in table.rows) for i in range(table.text_columns))
    columns += "r" * (len(table.heads) - table.text_columns)
    rows = [[latex.text(cell) for cell in row] for row in table.rows]
    return latex.table(f"{title}. {table.caption}", columns, table.heads, [rows])


def spreadsheet(rows: Iterable[Sequence[object]]) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""

    def inert(cell: object) -> object:
        formula = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@"))
        return f"'{cell}" if formula and not re.fullmatch(r"-[\d.]+(e[+-]?\d+)?", str(cell)) else cell

    text = io.StringIO()
    csv.writer(text).writerows(map(inert, row) for row in rows)
    return text.getvalue()
