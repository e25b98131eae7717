"""Logs of real machines, in the folders beside ``OCTRL_DATA``, split for free runs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat

from ..harness.data import data_folder


@dataclass(frozen=True)
class Recording:
    """A pair of logs, with the roles of their columns.

    Attributes:
        title: For the table.
        load: Reads a log as published, and says how many of its rows make one of ``dt``.
        files: What to load for training, and for the test.
        dt: Seconds a row.
        measured: The sensors.
        action: The actions.
    """

    title: str
    load: Callable[[str], tuple[pd.DataFrame, int]]
    files: tuple[str, str]
    dt: float
    measured: tuple[str, ...]
    action: tuple[str, ...]

    def split(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The training and the test log, each with a column ``time``."""
        return self._read(self.files[0]), self._read(self.files[1])

    def _read(self, file: str) -> pd.DataFrame:
        """As `read_log` resamples: the reading that starts an interval, and its mean action."""
        rows, stride = self.load(file)
        rows = rows[: len(rows) // stride * stride]
        blocks = rows.groupby(np.arange(len(rows)) // stride)
        frame = blocks[list(self.measured)].first().join(blocks[list(self.action)].mean())
        return frame.assign(time=self.dt * np.arange(len(frame)))


def _find(folder: str, file: str) -> Path:
    path = data_folder(folder) / file
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing. evaluation/README.md gives its source.")
    return path


def _tclab(run: str) -> tuple[pd.DataFrame, int]:
    rows = pd.read_csv(_find("tclab", f"{run}.txt")).iloc[:, 1:5]
    names = ["heater1", "heater2", "temperature1", "temperature2"]
    return rows.set_axis(names, axis=1), {"run_1s": 3, "run_3s": 1}[run]


def _cascaded_tanks(part: str) -> tuple[pd.DataFrame, int]:
    rows = pd.read_csv(_find("cascaded_tanks", "dataBenchmark.csv"))
    return pd.DataFrame({"pump": rows[f"u{part}"], "level": rows[f"y{part}"]}), 1


def _emps(name: str) -> tuple[pd.DataFrame, int]:
    arrays = loadmat(_find("emps", f"{name}.mat"))
    return pd.DataFrame({"voltage": arrays["vir"][:, 0], "position": 1e3 * arrays["qm"][:, 0]}), 10


def _double_pendulum(run: str) -> tuple[pd.DataFrame, int]:
    return pd.read_csv(_find("double_pendulum", f"{run}.csv")), 4


_heaters = partial(
    Recording, dt=3, measured=("temperature1", "temperature2"), action=("heater1", "heater2")
)
RECORDINGS = {
    "tclab-1s": _heaters("TCLab, `run_1s` to `run_3s`, K", _tclab, ("run_1s", "run_3s")),
    "tclab-3s": _heaters("TCLab, `run_3s` to `run_1s`, K", _tclab, ("run_3s", "run_1s")),
    "cascaded-tanks": Recording(
        "cascaded tanks, V", _cascaded_tanks, ("Est", "Val"), 4, ("level",), ("pump",)
    ),
    "emps": Recording(
        "EMPS, mm", _emps, ("DATA_EMPS", "DATA_EMPS_PULSES"), 0.01, ("position",), ("voltage",)
    ),
    "double-pendulum": Recording(
        "double pendulum, rad",
        _double_pendulum,
        ("060245", "060440"),
        0.02,
        ("pos1", "pos2"),
        ("tau1", "tau2"),
    ),
}
