"""Prints what ``make test-oldest`` installs: each lower bound of pyproject.toml, exactly."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
# What else the tests import. pip picks releases that suit the old packages, and their dependencies.
TOOLS = (
    "gym-electric-motor",
    "hypothesis",
    "imageio",
    "mujoco",
    "pytest",
    "pytest-xdist",
    "stable-baselines3",
    "tclab",
    "xlwt",
)


def declared():
    """The package's requirements, and those of every extra."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"].values()
    return [*project["dependencies"], *(line for extra in extras for line in extra)]


def lowest(requirement):
    found = re.fullmatch(r"([\w.\[\],-]+)>=([\d.]+)(,<[\d.]+)?(;.*)?", requirement)
    if not found:
        raise ValueError(f"Write {requirement!r} in pyproject.toml as NAME>=VERSION.")
    return f"{found[1]}=={found[2]}{found[4] or ''}"


if __name__ == "__main__":
    # An old torch from PyPI brings gigabytes of CUDA, so the Makefile installs the pinned one.
    bounds = [lowest(line) for line in declared() if not line.startswith("torch>")]
    print(*bounds, *TOOLS, sep="\n")
