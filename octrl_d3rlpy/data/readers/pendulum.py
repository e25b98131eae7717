"""d3rlpy's two Pendulum datasets, on which the paper reports."""

import hashlib
import os
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple
from urllib.request import urlopen

from d3rlpy.dataset import load_v1
from d3rlpy.datasets import DATA_DIRECTORY, PENDULUM_RANDOM_URL, PENDULUM_URL

from ...files import PathLike, atomic_path, require_writable
from ..episodes import LogDataset

# The most bytes that are read or downloaded: a budget of memory. Each published file has 2.8 MB.
_MAX_BYTES = 2**24


class Published(NamedTuple):
    file: str
    url: str
    sha256: str


DATASETS = {
    "random": Published(
        "pendulum_random_v1.1.0.h5",
        PENDULUM_RANDOM_URL,
        "44026262ce9a6b9fbede7b226b7b851ec0e3cd94963e636de57df4867ec128f0",
    ),
    "replay": Published(
        "pendulum_replay_v1.1.0.h5",
        PENDULUM_URL,
        "954e206aba035c63907ff84e4b656444d56cca33716a7c76aef4d84878b377aa",
    ),
}


def load_pendulum(
    name: str = "random", folder: PathLike | None = None, download: bool = False
) -> LogDataset:
    """Loads one of d3rlpy's two Pendulum datasets, after verifying its checksum.

    Args:
        name: ``"random"`` or ``"replay"``.
        folder: Holds the file; by default ``$OCTRL_DATA``, or else ``./d3rlpy_data``.
        download: Whether to fetch a missing file from d3rlpy's address.

    Raises:
        FileNotFoundError: The file is missing, and ``download`` is false.

    Examples:
        >>> replay = load_pendulum("replay", download=True)  # doctest: +SKIP
    """
    with find_pendulum(name, folder, download).open("rb") as file:
        return LogDataset(load_v1(file))


def find_pendulum(name: str, folder: PathLike | None = None, download: bool = False) -> Path:
    """Returns the path of a Pendulum dataset whose checksum is right.

    Args:
        name: ``"random"`` or ``"replay"``.
        folder: Where to look. By default ``$OCTRL_DATA``, then ``./d3rlpy_data``.
        download: Fetch a missing file from d3rlpy's address into the first of those folders.

    Raises:
        FileNotFoundError: The file is absent and ``download`` is false.
        ConnectionError: The download failed.
        ValueError: The file is not the published one.
    """
    paths = pendulum_paths(name, folder)
    published = DATASETS[name]
    for path in paths:
        if path.is_file():
            with path.open("rb") as file:
                _verify(file.read(_MAX_BYTES), published, str(path), "Delete or replace it.")
            return path
    if not download:
        raise FileNotFoundError(
            f"{published.file} is not in {' or '.join(str(path.parent) for path in paths)}. "
            "Set OCTRL_DATA to the folder that holds it, or ask for the download."
        )
    require_writable(paths[0])
    by_hand = f"Get the file another way and put it in {paths[0].parent}."
    try:
        with urlopen(published.url, timeout=30) as response:
            content = response.read(_MAX_BYTES)
    except (OSError, HTTPException) as error:
        raise ConnectionError(f"Could not download {published.url} ({error}). {by_hand}") from error
    _verify(content, published, published.url, by_hand)
    with atomic_path(paths[0]) as scratch:
        scratch.write_bytes(content)
    return paths[0]


def pendulum_paths(name: str, folder: PathLike | None = None) -> list[Path]:
    """Returns the places where `find_pendulum` looks, in order."""
    if name not in DATASETS:
        raise ValueError(f"There is no Pendulum dataset {name!r}. Choose 'random' or 'replay'.")
    folders = [folder] if folder else [os.environ.get("OCTRL_DATA"), DATA_DIRECTORY]
    return [Path(place).expanduser() / DATASETS[name].file for place in folders if place]


def _verify(content: bytes, published: Published, origin: str, fix: str) -> None:
    digest = hashlib.sha256(content).hexdigest()
    if digest != published.sha256:
        raise ValueError(
            f"{origin} is damaged or is not d3rlpy's {published.file}: its SHA-256 checksum is "
            f"{digest}, not {published.sha256}. {fix}"
        )
