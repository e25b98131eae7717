"""Times are read in any usual layout, and a guess between two layouts is said to be one."""

import numpy as np
import pandas as pd
import pytest
from known_logs import ROLES, lag, values

from octrl_d3rlpy import DataWarning, read_log
from octrl_d3rlpy.data.tabular.time_units import unit_in

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")


def interval(times, label="t", **options):
    """The interval of the one run that these times make."""
    log = lag(len(times)).drop(columns="t").assign(**{label: times})
    dataset = read_log(log, **ROLES | {"time": label} | options)
    np.testing.assert_array_equal(values(dataset), [log[["y", "u"]]])
    return dataset.columns.dt


def spelled(start, layout, step=20, rows=12):
    return list(pd.date_range(start, periods=rows, freq=f"{step}s").strftime(layout))


@pytest.mark.parametrize("start", ["2024-01-10 23:58", "2024-05-31 23:58", "2024-02-28 23:58"])
@pytest.mark.parametrize(
    "layout",
    [
        "%y/%m/%d %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S,000",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %I:%M:%S %p",
        "%a %b %d %H:%M:%S UTC %Y",
        " %m/%d  %H:%M:%S",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
    ],
)
def test_layouts_across_midnight(start, layout):
    assert interval(spelled(start, layout)) == 20


@pytest.mark.parametrize(
    ("times", "dt"),
    [
        (["3/14/2024 11:30:00 PM", "3/15/2024", "3/15/2024 12:30:00 AM"], 1800),
        (["14.03.2024 23:30", "15.03.2024", "15.03.2024 00:30"], 1800),
        (["2024-03-14 23:30:00", "2024-03-14 24:00:00", "2024-03-15 00:30:00"], 1800),
        (["11:58:00 AM", "11:59:00 AM", "12:00:00 PM", "12:01:00 PM"], 60),
        (["23:00:00", "23:30:00", "24:00:00"], 1800),
        (["22:00", "23:00", "24:00"], None),
        (["0 sec", "30 sec", "1 min"], 30),
        (["2024-03-31 01:30:00 CET", "2024-03-31 03:00:00 CEST", "2024-03-31 03:30:00 CEST"], 1800),
        (["59:58.0", "59:59.0", "1:00:00.0"], 1),
        ([20240110000050, 20240110000100, 20240110000110], 10),
    ],
)
def test_stamps(times, dt):
    assert interval(times, **{} if dt else {"time_unit": "h"}) == (dt or 3600)


@pytest.mark.parametrize(
    ("layout", "name"), [("%H%M%S", "hhmmss"), ("%y%m%d%H%M%S", "yymmddhhmmss")]
)
def test_packed_digits_are_a_guess_until_they_are_stated(layout, name):
    times = list(map(int, spelled("2024-01-10 09:58", layout)))
    with pytest.warns(DataWarning, match=f"read as {name}, at a guess"):
        assert interval(times) == 20
    assert interval(times, name.upper()) == interval(times, time_unit=name) == 20


def test_the_order_of_a_date_can_be_stated():
    days = spelled("2024-03-01", "%d/%m/%Y", 86_400, 5)
    with pytest.raises(ValueError, match=r"day or month first\. Set time_unit"):
        interval(days)
    assert interval(days, time_unit="dmy") == 86_400


def test_a_tag_with_few_readings_takes_the_order_of_the_others():
    times = spelled("2024-03-01 20:00", "%d/%m/%Y %H:%M", 3600, 40)
    sensor = pd.DataFrame({"t": times, "y": np.arange(40.0)})
    command = pd.DataFrame({"t": [times[10]], "u": [1.0]})
    with pytest.warns(DataWarning, match="'u' has missing cells.*10 times"):
        assert values(read_log([sensor, command], **ROLES))[0][0, 0] == 10


def test_the_period_in_a_header_is_not_its_unit():
    labels = ["seconds_of_day", "ms_of_day", "sec_of_hour", "seconds_in_day", "time_of_day_ms"]
    assert list(map(unit_in, labels)) == ["s", "ms", "s", "s", "ms"]
    with pytest.warns(DataWarning, match="in doubt"):
        assert interval(5.0 * np.arange(9), "Time of day") == 5


def test_a_clock_in_whole_seconds():
    assert interval(np.floor(1.05 * np.arange(300))) == pytest.approx(1.05, rel=1e-3)
    with pytest.warns(DataWarning, match="taken to be 0.25 s apart"):
        assert interval(np.arange(300) // 4) == 0.25


@pytest.mark.parametrize("lost", [[150], [75, 150, 225], [20, 50, 60, 140, 200, 290]])
def test_lost_rows_are_not_taken_for_a_coarse_clock(lost):
    with pytest.warns(DataWarning, match="split at gaps"):
        assert len(read_log(lag(300, 1).drop(lost), **ROLES).episodes) == len(lost) + 1
