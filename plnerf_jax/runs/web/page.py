"""Putting the page together as one file, with the still picture ahead of the large data."""

import dataclasses
import html
import json
import string

import numpy as np

from plnerf_jax.runs.web.description import Description, read

_SCRIPTS = "vectors frame cameras tables voxels shading renderer device controls comparison page"
# Follows each block, so that the bar moves while a large page is still arriving.
_ARRIVED = '<script>document.getElementById("progress").value++</script>'
_MOST_INLINE_BYTES = 1e6


@dataclasses.dataclass(frozen=True)
class Page:
    """A page's text. A notebook displays a small page, and the still picture of a large one."""

    text: str = dataclasses.field(repr=False)
    still: str = dataclasses.field(repr=False)  # A data URL.

    def _repr_html_(self) -> str:
        if len(self.text) <= _MOST_INLINE_BYTES:
            return f'<iframe srcdoc="{html.escape(self.text)}" width="100%" height="600" style="border: 0"></iframe>'
        return (
            f'<img src="{self.still}" alt="A still picture of the scene"><p>The page has {len(self.text) / 1e6:.1f} MB,'
            ' which is too much to keep in a notebook. Write it with <code>runs.export_page(run, "scene.html")</code>,'
            " and open that file in a browser.</p>"
        )


def page(description: Description, title: str, still: str) -> Page:
    blocks = [
        f'<script type="application/octet-stream" data-table="{name}">{block}</script>{_ARRIVED}'
        for name, texts in description.blocks.items()
        for block in texts
    ]
    text = string.Template(read("page.html")).substitute(
        arrival=read("script/arrival.js"),
        stalling=read("script/stalling.js"),
        title=html.escape(title),
        style=read("page.css"),
        still=still,
        steps=2 * len(blocks),  # Each arrives, and is then unpacked.
        blocks="\n".join(blocks),
        scene=json.dumps(description.scene, default=np.ndarray.tolist).replace("<", "\\u003c"),
        script="\n".join(read(f"script/{name}.js") for name in _SCRIPTS.split()),
    )
    return Page(text, still)
