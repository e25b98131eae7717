"""The manual's commands read the public logs as an independent reader does.

The logs lie beside ``OCTRL_DATA``. Without them the commands are only parsed.
"""

import os
import re
import shlex
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from known_logs import values
from scipy.io import loadmat

from octrl_d3rlpy.cli import build_parser
from octrl_d3rlpy.commands.common import read_logs

PAGE = (Path(__file__).parents[3] / "docs" / "data.md").read_text(encoding="utf-8")
COMMANDS = {line.split()[0]: line for line in re.findall(r"\| `([\w/.]+ --[^`]*)` \|", PAGE)}
DATA = Path(os.environ.get("OCTRL_DATA", "d3rlpy_data")).resolve().parent


def text(*columns):
    return lambda path: np.loadtxt(path, delimiter=",", skiprows=1, usecols=columns)


def emps(path):
    return np.hstack([loadmat(path)[name] for name in ("t", "qm", "vir")])


def workbook(path):
    sheet = ElementTree.fromstring(zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml"))
    return np.array([float(v.text) for v in sheet.iterfind(".//{*}v")]).reshape(-1, 3)[:, [0, 2, 1]]


# The interval, and how to load the time, the first sensor and the first action.
LOGS = {
    "tclab/run_1s.txt": (1, text(0, 3, 1)),
    "tclab/run_3s.txt": (3, text(0, 3, 1)),
    "tclab/step_test.xlsx": (1, workbook),
    "cascaded_tanks/dataBenchmark.csv": (4, lambda p: np.c_[4 * np.arange(1024), text(2, 0)(p)]),
    "emps/DATA_EMPS.mat": (0.001, emps),
    "emps/DATA_EMPS_PULSES.mat": (0.001, emps),
    "hardware_pendulum": (0.005, lambda path: text(0, 1, 3)(path / "direct_collocation.csv")),
    "double_pendulum": (0.005, lambda path: text(0, 1, 5)(path / "060245.csv")),
    "px4/quadrotor_model.csv": (0.01, lambda path: text(1, 13, 2)(path) / [1e6, 1, 1]),
}


@pytest.mark.filterwarnings("ignore::octrl_d3rlpy.DataWarning")
@pytest.mark.parametrize("name", LOGS)
def test_the_documented_command(name):
    arguments = build_parser().parse_args(["fit", *shlex.split(COMMANDS[name])])
    assert arguments.logs == [name] and arguments.action
    if (DATA / name).exists():
        dataset, (dt, load) = read_logs([str(DATA / name)], arguments), LOGS[name]
        assert dataset.columns.dt == pytest.approx(dt, rel=0.01)
        rows, (t, sensor, action) = values(dataset)[0], load(DATA / name).T
        assert len(rows) == pytest.approx(np.ptp(t) / dt, rel=0.01)
        times = t[0] + dataset.columns.dt * np.arange(len(rows))
        for found, logged in ((rows[:, 0], sensor), (rows[:, len(dataset.columns.state)], action)):
            assert np.median(np.abs(found - np.interp(times, t, logged))) < 0.01 * np.ptp(logged)
