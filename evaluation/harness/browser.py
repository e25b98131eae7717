"""Opens a local page in headless Chromium, which must be on the PATH."""

import os
import shutil
import subprocess
from pathlib import Path

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


def run_chromium(page: Path, *flags: str) -> str:
    """Returns what it prints. It leaves its profile in a folder beside the page."""
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        raise FileNotFoundError("Install Chromium and put it on the PATH.")
    page = page.resolve()
    command = [chromium, *_FLAGS.split(), *flags, f"--user-data-dir={page.parent / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    command.append(page.as_uri())
    return subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
