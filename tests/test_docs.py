"""Runs the examples in the README and the manual, and checks their links.

A page's ``python`` blocks share a namespace and a temporary directory, and the ``octrl`` commands
in its shell blocks run in order among them. A command is only parsed if it needs what a test
lacks: a network, or the reader's own files.
"""

import glob
import re
import shlex
from pathlib import Path

import pytest

from octrl_d3rlpy.cli import build_parser, main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^(?:\$ )?(?:\.venv/bin/)?octrl (.*)", re.MULTILINE)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_command(line):
    words = shlex.split(line, comments=True)
    options = vars(build_parser().parse_args(words))
    inputs = options.get("logs", []) + ([options["policy"]] if "policy" in options else [])
    if all(map(glob.glob, inputs)) and not (options.get("download") or options.get("scheduler")):
        assert main(words) == 0, line


@each_page
def test_examples_run(page, workdir):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            padding = "\n" * text.count("\n", 0, block.start(2))  # For true line numbers.
            exec(compile(padding + code, str(page), "exec"), namespace)
        elif language in ("sh", "bash", "shell", "console"):
            for line in COMMAND.findall(code.replace("\\\n", " ")):
                run_command(line)


@each_page
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
