"""MkDocs hooks, by which the pages that read well in the repository also make a site that needs no network.

The README becomes the first page, each linked source file becomes a page, and equations become MathML.
"""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_TO_SOURCE = re.compile(r"\]\(\.\./([^)#]+)\)")
_LANGUAGES = {".py": "python", ".gin": "python", ".ipynb": "json", ".sh": "bash"}


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    readme = re.sub(r"\]\((?!https:|#)", "](../", readme).replace("](../docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for name in {name for page in files.documentation_pages() for name in _TO_SOURCE.findall(page.content_string)}:
        if (path := ROOT / name).is_file():  # MkDocs reports the link to any other.
            code = f"````{_LANGUAGES.get(path.suffix, 'text')}\n{path.read_text(encoding='utf-8')}````"
            files.append(File.generated(config, f"source/{name}.md", content=f"# `{name}`\n\n{code}\n"))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri.startswith("source/"):
        return markdown
    return _TO_SOURCE.sub(r"](source/\1.md)", markdown.replace("](../README.md", "](index.md"))


def on_page_content(content: str, **_: Any) -> str:
    def mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', mathml, content, flags=re.DOTALL)
