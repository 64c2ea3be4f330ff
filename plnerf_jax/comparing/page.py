"""The report as one HTML page that needs no other file."""

import base64
import io
from collections.abc import Sequence
from html import escape

import numpy as np
from PIL import Image, ImageDraw

from plnerf_jax.comparing.crops import has_pictures, most_different
from plnerf_jax.comparing.entries import Entry, picture
from plnerf_jax.comparing.plots import Plot
from plnerf_jax.comparing.sections import Section, Table
from plnerf_jax.runs.scoring.record import Score

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 96em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc }
.wide { overflow-x: auto; margin-bottom: 1.5em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25em .7em; text-align: right; border-bottom: 1px solid #e4e4e4; overflow-wrap: normal }
td { white-space: nowrap }
td.long { white-space: normal; min-width: 20em }
th { border-bottom-color: #888; vertical-align: bottom }
.name { text-align: left }
.note, figcaption { color: #555; font-size: .9em; margin: .4em 0 }
.failed { color: #a01818 }
.crops { display: flex; flex-wrap: wrap; gap: .6em; margin-bottom: 1em }
figure { margin: 0; width: 160px }
figure img { width: 100%; image-rendering: pixelated; outline: 1px solid #ddd }
img { max-width: 100%; vertical-align: top }
"""
_CROPPED_VIEWS = 2


def page(
    title: str,
    notes: Sequence[str],
    troubles: Sequence[str],
    sections: Sequence[Section],
    plots: Sequence[Plot],
    entries: Sequence[Entry],
) -> str:
    def plotted(section: Section | None) -> list[str]:
        return [_image(plot.png, plot.description, plot.width) for plot in plots if plot.section is section]

    parts = [f"<h1>{escape(title)}</h1>", *(f'<p class="note">{escape(note)}</p>' for note in notes)]
    parts += [*(f'<p class="failed">{escape(trouble)}</p>' for trouble in troubles), *plotted(None)]
    for section in sections:
        parts += [f"<h2>{escape(section.title)}</h2>", *map(_table, section.tables), *plotted(section)]
        first: dict[str, Entry] = {}
        for entry in entries:
            if entry.figures and entry.scene == section.scene and entry.run.is_dir():
                first.setdefault(entry.method, entry)
        parts += _crops(first) if first else []
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    return f'<!doctype html>\n<html lang="en">{head}<style>{_STYLE}</style>\n' + "\n".join(parts) + "\n</html>\n"


def _table(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        kinds = [f' class="name{" long" * (len(c) > 40)}"' * (i < table.text_columns) for i, c in enumerate(cells)]
        return "<tr>" + "".join(f"<{tag}{k}>{escape(c)}</{tag}>" for k, c in zip(kinds, cells, strict=True)) + "</tr>"

    rows = "\n".join([row("th", table.heads), *(row("td", cells) for cells in table.rows)])
    return f'<p class="note">{escape(table.caption)}</p><div class="wide"><table>{rows}</table></div>'


def _crops(cells: dict[str, Entry]) -> list[str]:
    main = {name: entry.score for name, entry in cells.items()}
    parts = _compared("Crops where the renders differ most. A method is shown by its first seed.", main)
    for test in next(iter(cells.values())).further:
        parts += _compared(f"At {test}.", {name: e.further[test] for name, e in cells.items() if test in e.further})
    return parts


def _compared(caption: str, cells: dict[str, Score]) -> list[str]:
    scores = list(cells.values())
    if not all(map(has_pictures, scores)):
        return []
    scored = [{(row["name"], row["scale"]): row for row in score.views} for score in scores]
    names = [name for name in scored[0] if all(name in rows for rows in scored)]
    parts = [f'<p class="note">{escape(caption)}</p>'] if names else []
    for name in names[:: max(1, len(names) // _CROPPED_VIEWS)][:_CROPPED_VIEWS]:
        photo = picture(scores[0], scored[0][name], "_photo")
        renders = [
            picture(score, rows[name]).resize(photo.size, Image.Resampling.NEAREST)
            for score, rows in zip(scores, scored, strict=True)
        ]
        compared = [np.asarray(image) for image in (renders if len(renders) > 1 else [photo, *renders])]
        ((left, top, side, _),) = most_different(compared, max(1, min(photo.size) // 3))
        box = left, top, left + side, top + side
        whole = photo.copy()
        ImageDraw.Draw(whole).rectangle(box, outline="red", width=1 + max(photo.size) // 300)
        whole.thumbnail((320, 320))
        shown = [(name[0], whole), ("photo", photo.crop(box)), *zip(cells, (r.crop(box) for r in renders), strict=True)]
        parts.append(f'<div class="crops">{"".join(_figure(*pair) for pair in shown)}</div>')
    return parts


def _figure(caption: str, image: Image.Image) -> str:
    data = io.BytesIO()
    image.save(data, "png")
    return f"<figure>{_image(data.getvalue(), caption, 160)}<figcaption>{escape(caption)}</figcaption></figure>"


def _image(png: bytes, description: str, width: int) -> str:
    data = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" width="{width}" src="data:image/png;base64,{data}">'
