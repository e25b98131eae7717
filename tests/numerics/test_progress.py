"""The status line, on a clock that the test moves."""

import io
import queue
import threading
from contextlib import redirect_stderr

import pytest

from octrl_d3rlpy import OCTRLConfig, open_shards
from octrl_d3rlpy.cli import main
from octrl_d3rlpy.numerics import progress as module
from octrl_d3rlpy.numerics.progress import progress, showing_progress, stage

COLUMNS = {"state": ["x", "v"], "action": "u", "reward": "r", "time": "t", "episode": "run"}


class Screen(io.StringIO):
    """Standard error, and the clock."""

    is_terminal, now = True, 0.0

    def __init__(self):
        super().__init__()
        self._looks = queue.SimpleQueue()

    def isatty(self):
        return self.is_terminal

    def clock(self):
        self._looks.put(now := self.now)
        return now

    def at(self, seconds):
        """What shows once the line has seen this time. Its second look follows its writing."""
        self.now = seconds
        for _ in range(2):
            while self._looks.get(timeout=60) != seconds:
                pass
        return self.shown

    @property
    def shown(self):
        row = ""
        for text in self.getvalue().split("\r"):
            row = text + row[len(text) :]
        return row.rstrip()


@pytest.fixture
def screen(monkeypatch):
    screen = Screen()
    for name, value in {"monotonic": screen.clock, "_TICK": 1e-3, "_DELAY": 3.0}.items():
        monkeypatch.setattr(module, name, value)
    return screen


@pytest.fixture
def named(monkeypatch):
    """The stages that were open to view, in order."""
    seen, enter = [], module._Line.__init__

    class Stages(list):
        def append(self, own):
            seen.append(own)
            super().append(own)

    def recording(line, first, stream):
        enter(line, first, stream)
        seen.append(first)
        line.stages = Stages(line.stages)

    monkeypatch.setattr(module._Line, "__init__", recording)
    return seen


def is_ticking():
    return any(thread.name == "octrl-progress" for thread in threading.enumerate())


def test_one_line_appears_late_ticks_and_names_the_innermost_stage(screen):
    with redirect_stderr(screen), stage("Fitting"):
        assert screen.at(2) == ""
        assert screen.at(4) == "[0:04] Fitting"
        for step in (bar := progress(1000, "Solving")):
            bar.set_postfix_str("5% short", False)
            if step == 7:
                assert screen.at(65) == "[1:05] Solving: 7 of 1,000, 5% short"
                break
        assert screen.at(66) == "[1:06] Fitting"
        with stage("Long " * 40):
            assert len(screen.at(67)) == 79
    assert screen.shown == "" and "\n" not in screen.getvalue() and not is_ticking()


def test_a_file_gets_a_line_now_and_then(screen):
    screen.is_terminal = False
    with redirect_stderr(screen):
        for step in progress(70, "Solving"):
            screen.at(step + 1)
    lines = ["[0:03] Solving: 2 of 70", "[0:33] Solving: 32 of 70", "[1:03] Solving: 62 of 70"]
    assert screen.getvalue() == "\n".join(lines) + "\n"


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_clears_it(screen, error):
    with redirect_stderr(screen), pytest.raises(error), stage("Fitting"):
        for _ in progress(3, "Solving"):
            assert screen.at(5)
            raise error
    assert screen.shown == "" and not is_ticking()


@pytest.mark.filterwarnings("error")
def test_the_work_goes_on_without_standard_error(screen, monkeypatch):
    monkeypatch.setattr(module, "_DELAY", 0)
    screen.close()
    for stream in (screen, None):
        with redirect_stderr(stream):
            assert list(progress(3, "Solving")) == [0, 1, 2]


def test_it_can_be_switched_off(monkeypatch, capsys):
    monkeypatch.setattr(module, "_DELAY", 0)
    with showing_progress(False):
        assert list(progress(3, "Quiet")) == [0, 1, 2]
    list(progress(3, "Loud"))
    shown = capsys.readouterr().err
    assert "Loud" in shown and "Quiet" not in shown


@pytest.mark.parametrize("shown", [True, False])
def test_each_way_to_fit_names_its_stages_unless_it_is_told_not_to(spring_data, named, shown):
    algo = OCTRLConfig(effort=0).create()
    calls = (algo.fit, spring_data), (algo.partial_fit, spring_data), (algo.with_reward, "-s0**2")
    for call, argument in calls:
        named.clear()
        call(argument, show_progress=shown)
        assert ("Solving for the policy" in map(str, named)) if shown else not named


def test_shards_count_their_rows(spring, named, tmp_path):
    spring.table().to_parquet(tmp_path / "0.parquet")
    open_shards(tmp_path, **COLUMNS, progress=False)
    assert not named
    open_shards(tmp_path, **COLUMNS)
    assert "Reading the shards' rows (checking): 630 of 630" in map(str, named)


@pytest.mark.parametrize("flag", ["", "--quiet"])
def test_the_command_can_be_quiet(spring, named, workdir, flag):
    spring.table().to_csv("log.csv", index=False)
    command = f"fit log.csv --state x,v --action u --reward r --time t --episode run {flag}"
    assert main([*command.split(), "--effort", "0"]) == 0
    assert bool(named) != bool(flag)
