"""Runs the tutorial, and keeps its plot and the top of its report in docs/images.

``python -m evaluation.pictures`` needs Chromium on the PATH.
"""

import os
import shutil
import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path

from octrl_d3rlpy.files import atomic_path

from .harness.pages import run_examples
from .harness.store import ROOT


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        run_examples(ROOT / "docs" / "tutorial.md")
        flags = ["--headless", "--window-size=1000,760", "--hide-scrollbars", "--user-data-dir=."]
        flags += ["--disable-background-networking", *["--no-sandbox"] * (os.geteuid() == 0)]
        page = Path("heater.html").resolve().as_uri()
        subprocess.run(["chromium", *flags, "--screenshot=report.png", page], check=True)
        for name in ("heater.png", "report.png"):
            with atomic_path(ROOT / "docs" / "images" / name) as scratch:
                shutil.copyfile(name, scratch)


if __name__ == "__main__":
    main()
