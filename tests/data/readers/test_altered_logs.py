"""No change to a log is misread in silence, and no damage gives any exception but ours."""

import random
import re
import traceback
import warnings

import numpy as np
import pytest
from known_logs import FORMS, ROLES, lag, values

from octrl_d3rlpy import DataWarning, read_log
from octrl_d3rlpy.data.inspection.survey import survey

LOG = lag(24, hold=4)
# What may take the place of a number in a text, and the value that this has, if it has one.
CELLS = {
    "0x1F": 31,
    "1e2": 100,
    "-.5": -0.5,
    "+7": 7,
    '"8': 8,
    "12abc": None,
    "1\x002": None,
    "": None,
}
CELLS |= dict.fromkeys(["1.2.3", "1 2", "3-4", "1/2", "--1", "9e", "ERR", "\n", "7;7", "1:2"])
SPLICES = [b'"', b"\0", b"\n", b",", b"=", b":", b"{", b"[", b"\xff" * 4, b"9" * 30, b" ", b"-"]


def written(name, log, folder):
    folder.mkdir()
    return ROLES | (FORMS[name](log, folder) or {})


def assert_ours(error):
    """A library's own ValueError names no file and no fix."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    assert "octrl_d3rlpy" in last.filename and last.line.startswith("raise"), error


def silent_reading(folder, options):
    """The rows and their interval; None if the log is refused, or gives a warning."""
    with warnings.catch_warnings(action="error", category=DataWarning):
        try:
            dataset = read_log(folder, **options)
        except DataWarning:
            return None
        except ValueError as error:
            return assert_ours(error)
    return np.vstack(values(dataset)), dataset.columns.dt


def assert_one_of(found, logs, change):
    if found is not None:
        rows, dt = found
        candidates = (log[["y", "u"]] for log in logs)
        assert any(c.shape == rows.shape and np.allclose(c, rows) for c in candidates), change
        assert dt == pytest.approx(0.05), change


def with_y(row, value):
    return LOG.assign(y=LOG.y.mask(LOG.index == row, value))


@pytest.mark.parametrize("name", FORMS)
def test_a_log_altered_in_one_place_reads_as_it_says_or_is_reported(name, tmp_path, seed=0):
    rng = random.Random(f"{name}{seed}")
    row = rng.randrange(5, 20)
    options = written(name, with_y(row, 77.25), tmp_path / "value")
    found = silent_reading(tmp_path / "value", options)
    assert found is not None
    assert_one_of(found, [with_y(row, 77.25)], "a value")

    change, altered = rng.choice(
        [("no value", with_y(row, np.nan)), ("no row", LOG.drop(row).reset_index(drop=True))]
    )
    found = silent_reading(tmp_path / "rows", written(name, altered, tmp_path / "rows"))
    # Without times, nothing shows that a row is missing.
    assert_one_of(found, [LOG] if options["time"] else [altered], change)

    for path in sorted((tmp_path / "value").iterdir()):
        content, mark = path.read_bytes(), rb"77[.,]25"
        if len(re.findall(mark, content)) == 1 and path.suffix != ".xls":
            for cell in rng.sample(sorted(CELLS), 3):
                path.write_bytes(re.sub(mark, cell.encode(), content))
                logs = [] if CELLS[cell] is None else [with_y(row, CELLS[cell])]
                assert_one_of(silent_reading(path.parent, options), logs, cell)


def damaged(content, rng):
    at = rng.randrange(min(len(content), rng.choice([300, len(content)])))
    return rng.choice(
        [
            content[:at] + bytes([rng.randrange(256)]) + content[at + 1 :],
            content[:at] + (splice := rng.choice(SPLICES)) + content[at + len(splice) :],
            content[:at] + splice + content[at:],
            content[:at] + content[at + rng.randrange(1, 40) :],
            content[:at],
        ]
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FORMS)
def test_damage_gives_no_other_exception_than_ours(name, tmp_path, seed=0, count=4):
    rng, options = random.Random(f"{name}{seed}"), written(name, LOG, tmp_path / "log")
    path = min((tmp_path / "log").iterdir())
    content = path.read_bytes()
    for k in range(count):
        path.write_bytes(damaged(content, rng))
        try:
            read_log(path.parent, **options) if k % 2 else survey([str(path)], {}, 1000)
        except ValueError as error:
            assert_ours(error)
