"""Where the studies find other people's data."""

import os
from pathlib import Path


def data_folder(name: str) -> Path:
    """The folder of this name beside ``OCTRL_DATA``; it may not exist."""
    return Path(os.environ.get("OCTRL_DATA", "d3rlpy_data")).resolve().parent / name
