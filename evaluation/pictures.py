"""Runs the tutorial, and keeps its plot and the top of its report in docs/images.

``python -m evaluation.pictures`` needs Chromium on the PATH.
"""

import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from octrl_d3rlpy.files import atomic_path

from .harness.browser import run_chromium
from .harness.pages import run_examples
from .harness.store import ROOT


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        run_examples(ROOT / "docs" / "tutorial.md")
        flags = "--window-size=1000,760", "--hide-scrollbars", "--screenshot=report.png"
        run_chromium(Path("heater.html"), *flags)
        for name in ("heater.png", "report.png"):
            with atomic_path(ROOT / "docs" / "images" / name) as scratch:
                shutil.copyfile(name, scratch)


if __name__ == "__main__":
    main()
