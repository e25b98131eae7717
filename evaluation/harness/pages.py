"""The manual's pages as programs and as templates: their examples, and their generated blocks."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from octrl_d3rlpy.cli import build_parser, main
from octrl_d3rlpy.files import atomic_path

#: A fenced block: its language, and its text.
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r"^(?:\$ )?(?:\.venv/bin/)?octrl (.*)", re.MULTILINE)


def run_examples(page: Path) -> dict[str, Any]:
    """Runs the ``python`` blocks and the ``octrl`` commands in order, and returns the namespace.

    A command that needs a network or a cluster is parsed and not run.
    """
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        language, code = block.groups()
        if language == "python":
            padding = "\n" * text.count("\n", 0, block.start(2))  # For true line numbers.
            exec(compile(padding + code, str(page), "exec"), namespace)
        elif language in ("sh", "bash", "shell", "console"):
            for line in _COMMAND.findall(code.replace("\\\n", " ")):
                words = shlex.split(line, comments=True)
                options = vars(build_parser().parse_args(words))
                if not (options.get("download") or options.get("scheduler")) and main(words):
                    raise RuntimeError(f"This command of {page.name} failed: octrl {line}")
    return namespace


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(cells)} |" for cells in [header, *rows])
    return "\n".join([head, "|" + "---|" * len(header), *body])


def tally(values: Iterable[str]) -> str:
    """As in "2 good, 1 uncertain"."""
    return ", ".join(f"{count} {value}" for value, count in sorted(Counter(values).items()))


def fill_blocks(page: str, blocks: dict[str, str]) -> str:
    """Replaces what lies between ``<!-- name:start -->`` and ``<!-- name:end -->``."""

    def fill(match: re.Match[str]) -> str:
        name = match[1]
        if name not in blocks:
            return match[0]
        return f"<!-- {name}:start -->\n\n{blocks[name]}\n\n<!-- {name}:end -->"

    return re.sub(r"<!-- ([\w-]+):start -->.*?<!-- \1:end -->", fill, page, flags=re.DOTALL)


def write_blocks(path: Path, blocks: dict[str, str]) -> None:
    """`fill_blocks` on a file, which must have the markers of every block."""
    text = path.read_text(encoding="utf-8")
    for name in blocks:
        if not re.search(f"<!-- {name}:start -->.*<!-- {name}:end -->", text, re.DOTALL):
            raise ValueError(f"{path} lacks the start and end markers of {name!r}. Put them back.")
    with atomic_path(path) as scratch:
        scratch.write_text(fill_blocks(text, blocks), encoding="utf-8")
