"""The pins, the lower bounds and the Pythons that the README names agree."""

import re

import pytest
from oldest import ROOT, declared, lowest
from packaging.requirements import Requirement

README = (ROOT / "README.md").read_text(encoding="utf-8")
FIRST, LAST = map(int, re.search(r"with Python 3\.(\d+) to 3\.(\d+)", README).groups())


def applying(lines, minor):
    found = (Requirement(line) for line in lines if line[:1].isalpha())
    python = {"python_version": f"3.{minor}"}
    return {r.name: r.specifier for r in found if not r.marker or r.marker.evaluate(python)}


@pytest.mark.parametrize("minor", range(FIRST, LAST + 1))
def test_every_requirement_has_a_pin_within_its_bounds(minor):
    files = (ROOT / name for name in ("requirements.txt", "requirements-dev.txt"))
    pins = applying([line for file in files for line in file.read_text().splitlines()], minor)
    for name, bounds in applying(declared(), minor).items():
        assert str(pins[name]).removeprefix("==") in bounds, name
    # They share an import name, and pygame has no wheel from 3.14.
    assert pins.keys() & {"pygame", "pygame-ce"} == {"pygame" if minor < 14 else "pygame-ce"}


def test_the_oldest_releases_are_the_lower_bounds():
    for line in declared():
        stated, exact = Requirement(line), Requirement(lowest(line))
        (bound,) = (part.version for part in stated.specifier if part.operator == ">=")
        assert (exact.name, exact.extras, exact.marker) == (
            stated.name,
            stated.extras,
            stated.marker,
        )
        assert exact.specifier == f"=={bound}"
    with pytest.raises(ValueError, match="NAME>=VERSION"):
        lowest("numpy")
