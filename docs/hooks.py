"""MkDocs hooks: the site takes in the files beside docs/, and shows formulas with no script."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).resolve().parent.parent
_PAGES = ("README.md", "CONTRIBUTING.md", "CHANGELOG.md")
_FORMULA = re.compile(r'<(div|span) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> None:
    for path in [*(_ROOT / name for name in _PAGES), *(_ROOT / "results").rglob("*.png")]:
        place = path.relative_to(_ROOT).as_posix()
        files.append(File.generated(config, place, abs_src_path=str(path)))


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Links are written for the repository. In the site, docs/ is the root."""
    return markdown.replace("](docs/" if page.file.src_uri in _PAGES else "](../", "](")


def on_page_content(content: str, **_: Any) -> str:
    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _FORMULA.sub(mathml, content)
