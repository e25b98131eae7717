"""MkDocs hooks: the site takes in the files beside docs/, and shows formulas with no script."""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).resolve().parent.parent
_BESIDE = ("*.md", "evaluation/**/*.md", "results/**/*.png")
_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
_FORMULA = re.compile(r'<(div|span) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> None:
    for path in (path for pattern in _BESIDE for path in _ROOT.glob(pattern)):
        place = path.relative_to(_ROOT).as_posix()
        files.append(File.generated(config, place, abs_src_path=str(path)))


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Links are written for the repository. In the site, docs/ is the root."""
    place = page.file.src_uri
    folder = posixpath.dirname(place) if (_ROOT / place).is_file() else "docs"

    def in_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[0])).removeprefix("docs/")
        return posixpath.relpath(target, posixpath.dirname(place) or ".")

    return _LINK.sub(in_site, markdown)


def on_page_content(content: str, **_: Any) -> str:
    def mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _FORMULA.sub(mathml, content)
