"""Finished runs on disk, keyed by their settings, so that long jobs resume."""

import fcntl
import hashlib
import json
import os
import platform
import resource
import sys
import tomllib
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from octrl_d3rlpy.files import atomic_path

Json = dict[str, Any]

ROOT = Path(__file__).resolve().parents[2]
RUNS = ROOT / ".runs"
RESULTS = ROOT / "results"
OURS = "octrl-d3rlpy"
_PACKAGES = ("d3rlpy", "torch", "numpy", "scipy", "gymnasium", "stable-baselines3")
# The version of this package that made each run which was read since the last publication.
_versions_read: dict[Path, str] = {}


class Store:
    """One JSON file for each run, written atomically: a run is either whole or absent.

    Args:
        folder: For example ``RUNS / "pendulum"``; made on the first write.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, settings: Json) -> Path:
        key = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
        return self.folder / f"{key[:16]}.json"

    def __contains__(self, settings: Json) -> bool:
        return self.path(settings).is_file()

    def load(self, settings: Json) -> Json:
        """Returns the record of a run: its ``settings``, ``result`` and ``environment``."""
        record = json.loads(self.path(settings).read_text())
        _versions_read[self.path(settings)] = record["environment"]["versions"][OURS]
        return record

    def save(self, settings: Json, result: Json) -> None:
        record = {"settings": settings, "result": result, "environment": environment()}
        with atomic_path(self.path(settings)) as scratch:
            scratch.write_text(json.dumps(record))

    def run(self, settings: Json, compute: Callable[[], Json], rerun: bool = False) -> Json:
        """Returns the stored result, computing it first if it is missing or ``rerun`` is set."""
        if rerun or settings not in self:
            self.save(settings, compute())
        return self.load(settings)["result"]

    def retire(self, settings: Json) -> None:
        """Makes a run missing again; its last record stays beside it, as ``.old``."""
        if settings in self:
            self.path(settings).replace(self.path(settings).with_suffix(".old"))

    @contextmanager
    def claim(self, settings: Json, wait: bool) -> Iterator[int | None]:
        """Keeps other processes off a run; the system frees the claim if its holders die.

        Yields:
            A file descriptor, which a child process shares the claim by inheriting; or None if
            the run is taken and ``wait`` is false.
        """
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.path(settings).with_suffix(".lock").open("w") as lock:
            descriptor: int | None = lock.fileno()
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                descriptor = None
            yield descriptor

    def share_out(self, runs: list[Json], work: Callable[[Json], Json | None]) -> list[Json]:
        """Does the runs that no other process has, then waits for the others.

        Args:
            runs: Their settings.
            work: Gives a run's result, or None if there is nothing to do. It holds the run's claim.

        Returns:
            The runs that raised.
        """
        failed = []
        for wait in (False, True):
            taken = []
            for run in runs:
                with self.claim(run, wait) as claim:
                    try:
                        if claim is None:
                            taken.append(run)
                        elif result := work(run):
                            self.save(run, result)
                            print(run, result, flush=True)
                    except Exception:  # The other runs may take hours, and need not be lost too.
                        traceback.print_exc()
                        failed.append(run)
            runs = taken
        return failed


def environment() -> Json:
    """The hardware and the versions that a measurement was made with."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    versions = {"python": platform.python_version(), OURS: source_version()}
    return {
        "cpu": _field("/proc/cpuinfo", "model name") or platform.machine(),
        "cores": os.cpu_count(),
        "memory_gb": round(memory / 2**30),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": versions | {p: version(p) for p in _PACKAGES},
    }


def environment_of_runs() -> Json:
    """`environment`, with this package's version in the runs that were read since the last call.

    A study that resumes may publish runs of an earlier version.
    """
    found = environment()
    if _versions_read:
        found["versions"][OURS] = " and ".join(sorted(set(_versions_read.values())))
        _versions_read.clear()
    return found


def source_version() -> str:
    """That of the checkout. An editable install keeps the one that it was installed at."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    return project["project"]["version"]


def peak_memory_mb() -> float:
    """The most resident memory this process has held, imports included."""
    # On Linux getrusage would also count the memory of the process that started this one.
    if peak := _field("/proc/self/status", "VmHWM"):
        return int(peak.split()[0]) / 2**10
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def _field(path: str, name: str) -> str | None:
    lines = Path(path).read_text().splitlines() if Path(path).is_file() else []
    return next((line.split(":", 1)[1].strip() for line in lines if line.startswith(name)), None)
