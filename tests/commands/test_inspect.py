"""`octrl inspect` says what a log holds, and its command fits it."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from known_logs import FORMS, lag, ticks, values
from known_systems import python
from PIL import Image

from octrl_d3rlpy import read_log
from octrl_d3rlpy.cli import build_parser, main
from octrl_d3rlpy.commands.common import read_logs


@pytest.fixture
def inspect(capsys, tmp_path):
    def inspect(log, *options):
        if isinstance(log, pd.DataFrame):
            log.to_csv(tmp_path / "log.csv", index=False)
            log = tmp_path / "log.csv"
        assert main(["inspect", str(log), *options]) == 0
        out = capsys.readouterr().out
        return json.loads(out) if "--json" in options else out

    return inspect


def read_as_suggested(facts):
    arguments = build_parser().parse_args(shlex.split(facts["command"])[1:])
    return read_logs(arguments.logs, arguments)


def roles(facts):
    return {column["name"]: column["role"] for column in facts["columns"]}


def loop(rows=1500):
    """A lag under dithered PI control."""
    rng = np.random.default_rng(0)
    wish, y, integral, log = rng.uniform(20, 60, rows).repeat(100), 40.0, 40.0, []
    for k in range(rows):
        integral += 0.3 * (wish[k] - y)
        log.append((k / 2, y, wish[k], integral + 3 * (wish[k] - y) + rng.normal(0, 5)))
        y += (log[-1][3] - y) / 10
    return pd.DataFrame(log, columns=["t", "y", "sp", "u"])


# In these forms nothing shows the unit, the interval, or which clock is whose.
@pytest.mark.parametrize(
    "name", sorted(FORMS.keys() - {"stated_unit", "tuples", "clock_for_each_signal"})
)
@pytest.mark.slow
def test_the_suggested_command_reads_each_form(name, inspect, tmp_path):
    FORMS[name](lag(400), tmp_path)
    facts = inspect(tmp_path, "--json")
    assert (facts["dt"], facts["runs"], facts["steps"], facts["gaps"]) == (0.05, 1, 399, 0)
    assert facts["excitation"]["is_enough"] and not facts["warnings"]
    np.testing.assert_allclose(values(read_as_suggested(facts))[0], lag(400)[["y", "u"]])


def test_the_suggested_command_fits(inspect, tmp_path, capsys):
    FORMS["tuples"](lag(400), tmp_path)
    command = inspect(tmp_path / "log.csv").splitlines()[-1]
    assert main([*shlex.split(command)[1:], "--output", str(tmp_path / "policy.d3")]) == 0
    assert "Fitted 399 transitions" in capsys.readouterr().out


@pytest.mark.parametrize(
    "names", [["t", "y", "sp", "u"], ["k1", "k2", "k3", "k4"], ["Zeit", "it's $1", "if", "a b"]]
)
def test_roles_are_found_by_name_or_by_behaviour(inspect, names):
    facts = inspect(loop().set_axis(names, axis=1), "--json")
    assert list(roles(facts).values()) == ["sensor", "setpoint", "action"]
    rewards = read_as_suggested(facts).episodes[0].rewards[:, 0]
    np.testing.assert_allclose(rewards, -((loop().y - loop().sp) ** 2))


def test_given_roles_win(inspect):
    facts = inspect(loop(), "--json", "--action", "sp", "--measured", "y", "--reward=-y")
    assert roles(facts) == {"y": "sensor", "sp": "action", "u": "other"}
    assert facts["command"].endswith("--reward=-y")


def test_units_rate_runs_gaps_and_a_guessed_unit(inspect):
    log = lag(300).drop(range(100, 120)).rename(columns={"y": "level (cm)"})
    text = inspect(log.assign(t=ticks(log, 10**6), run=np.where(log.index < 200, "a", "b")))
    assert "in microseconds, at a guess" in text and "--time-unit us" in text
    assert "277 steps of 0.05 s in 3 runs, 1 gap." in text and "--episode run" in text
    assert ["level", "cm", "sensor", "280"] in [line.split()[:4] for line in text.splitlines()]


@pytest.mark.parametrize(
    ("log", "cause"),
    [(lag(hold=70), "crosses its range only"), (lag().assign(u=5 - lag().y), "under feedback")],
)
def test_poor_excitation_gets_a_test_signal(inspect, log, cause):
    found = inspect(log, "--json")["excitation"]
    assert not found["is_enough"] and cause in found["findings"][0]
    assert "hold each for a random" in found["test"]


@pytest.mark.parametrize("log", [lag()[["t", "y"]], lag()[:1], lag().assign(t=lag().t // 4)])
def test_a_log_that_cannot_be_fitted_is_still_described(inspect, log):
    facts = inspect(log, "--json", "--time", "t")
    assert facts["problem"] and not facts["command"] and "y" in roles(facts)


def test_a_long_log_is_cut_and_says_so(inspect):
    assert "Only these first rows" in inspect(lag(), "--rows", "100")
    assert "Only these first rows" not in inspect(lag(), "--rows", "300")


def test_a_d3rlpy_file(inspect, tmp_path):
    with open(tmp_path / "log.h5", "w+b") as file:
        read_log([lag(), lag(seed=1)], state="y", action="u", reward="-y").dump(file)
    facts = inspect(tmp_path / "log.h5", "--json")
    assert (facts["runs"], facts["steps"]) == (2, 398)
    assert roles(facts) == {"s0": "sensor", "a0": "action", "reward": "reward"}
    assert len(read_as_suggested(facts).episodes) == 2


def test_names_stay_text_in_the_terminal_and_the_plot(inspect, tmp_path):
    log = lag().rename(columns={"y": "\x1b[2J$\\frac{$"})
    assert "\x1b" not in inspect(log, "--plot", str(tmp_path / "signals.png"))
    pixels = np.asarray(Image.open(tmp_path / "signals.png").convert("RGB")).astype(int)
    assert (pixels[..., 2] - pixels[..., 0] > 80).any() and (
        pixels[..., 0] - pixels[..., 2] > 80
    ).any()


@pytest.mark.slow
def test_it_loads_no_torch(tmp_path):
    for name in ("plain", "xlsx", "mat", "hdf5", "long"):
        (tmp_path / name).mkdir()
        FORMS[name](lag(), tmp_path / name)
    code = f"""
import pathlib, sys, octrl_d3rlpy.cli
for folder in pathlib.Path({str(tmp_path)!r}).iterdir():
    assert octrl_d3rlpy.cli.main(["inspect", str(folder)]) == 0
print(sorted({{"torch", "d3rlpy", "matplotlib"}} & sys.modules.keys()))
"""
    assert python(code).splitlines()[-1] == "[]"
