"""Actions that are too poor to fix a model, or that stand a row too late."""

import json

import numpy as np
import pytest
from plant_logs import T, checked, lag, levels, read

from octrl_d3rlpy import DataWarning, OCTRLConfig
from octrl_d3rlpy.cli import main
from octrl_d3rlpy.data.episodes import to_transitions
from octrl_d3rlpy.data.quality.richness import poor_excitation
from octrl_d3rlpy.data.rows import Steps


def sines(*periods):
    return 50 + sum(10 * np.sin(2 * np.pi * T / period + period) for period in periods)


def finding(log, **options):
    dataset = read(log, **options)
    steps = Steps.of(to_transitions(dataset.episodes, dataset.columns), dataset.columns)
    return poor_excitation(steps, dataset.columns, has_memory=True)


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: lag(sines(21)), "one sine, of period 42 s"),
        (lambda: lag(sines(60), noise=0, start=0), "one sine, of period 120 s"),
        (lambda: lag(sines(33.3).round()), "one sine"),
        (lambda: lag(r=sines(100)), "one sine"),
        (lambda: lag(sines(21, 90)), "two sines"),
        (lambda: lag(20 + T / 30), "one slow sweep"),
    ],
)
def test_too_few_frequencies_are_named(make, shape):
    assert f"'u' is little but {shape}" in finding(make())


RICH = {
    "steps": lambda: lag(levels(250)),
    "a binary sequence": lambda: lag(30 + 40.0 * (levels(5) > 50)),
    "a square wave": lambda: lag(50 + 10 * np.sign(np.sin(T / 2 + 0.1))),
    "three sines": lambda: lag(sines(13, 57, 250)),
    "a chirp": lambda: lag(50 + 10 * np.sin(T**2 / 1e4)),
    "a sine with small steps": lambda: lag(sines(40) + levels(60, -2, 2)),
    "set-point changes": lambda: lag(r=levels(400)),
}


@pytest.mark.parametrize("name", RICH)
def test_rich_actions_pass(name):
    assert finding(RICH[name]()) is None


def test_runs_of_one_sine_each_are_rich_only_if_their_periods_differ():
    run = T // 300
    assert finding(lag(sines(21)).assign(run=run), episode="run")
    assert not finding(lag(sines(9.0 * 2**run)).assign(run=run), episode="run")


def test_inspect_gives_the_test_to_run(tmp_path, capsys):
    lag(sines(21)).to_csv(tmp_path / "log.csv", index=False)
    assert main(["inspect", str(tmp_path / "log.csv"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["excitation"]
    assert not found["is_enough"] and "one sine" in found["findings"][0] and found["test"]


@pytest.mark.slow
def test_one_sine_is_never_good():
    algo = OCTRLConfig(effort=0).create()
    with pytest.warns(DataWarning, match="one sine.*Step the action"):
        algo.fit(read(lag(sines(21))[:600], reward="-(y - 51)**2"))
    assert algo.model.audit.failed("excitation") and algo.verdict().level != "good"


@pytest.mark.parametrize("hold", [1, 10])
def test_an_action_beside_the_reading_that_it_led_to_is_named(hold):
    def late(noise):
        log = lag(levels(hold, 0, 100), noise=noise)
        return log.assign(u=log.u.shift(1))[1:]

    with pytest.raises(ValueError, match=r"'u' seems to act on its own row.*shift"):
        checked(late(0))
    assert "its own row" in checked(late(0.05))[1][0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: lag(levels(1, 0, 100)),
        lambda: lag(r=50.0 + 0 * T, noise=1),
        lambda: (log := lag(levels(10, 0, 100))).assign(y2=log.u + levels(1, 0, 5, seed=2)),
    ],
    ids=["in the right row", "feedback on noise", "an action that is read back"],
)
def test_other_ties_to_the_same_row_are_not(make):
    assert "own row" not in " ".join(checked(make())[1])
