"""The verdict on a user's own controller: any object with ``reset`` and ``step``."""

import threading

import numpy as np
import pytest
from known_plants import Lags, cost, steps


class PI:
    """The controller that made `Lags.log`."""

    def __init__(self, gain=0.6):
        self.gain, self.integral = gain, "not reset"

    def reset(self, action=None):
        self.integral = 0.0 if action is None else action[0]

    def step(self, observation):
        error = observation[1] - observation[0]
        self.integral += self.gain * error / 25
        return self.gain * error + self.integral


class WithoutAnAction(PI):
    def reset(self):
        self.integral = 0.0


@pytest.mark.slow
def test_the_logging_controller_is_predicted_to_earn_what_it_did(lags_algo):
    pi = PI()
    verdict = lags_algo.verdict(policy=pi)
    assert verdict.estimate.mean == pytest.approx(verdict.logged_return, rel=0.05)
    assert verdict.level != "good" and pi.integral == "not reset"


def test_its_return_and_its_margin_are_those_on_the_true_plant(lags_algo):
    run = Lags().under(PI(2.0), steps(0.5, hold=100))
    estimate = lags_algo.estimate_return([[0.0, 0.5]], 100, WithoutAnAction(2.0))
    first_move = 0.05 * run.u[0] ** 2
    assert estimate.mean == pytest.approx(-100 * cost(run) - first_move, rel=0.05)
    most = lags_algo.verdict(policy=PI(2.0)).margins.high_gain
    for share, settles in ((0.85, True), (1.15, False)):
        late = Lags(gain=share * most, noise=0).under(PI(2.0), steps(0.01, hold=1500)).true[-100:]
        assert (np.ptp(late) < 1e-3) == settles


def test_our_own_controller_is_judged_as_the_default_is(lags_algo):
    given, default = (
        lags_algo.estimate_return([[0.0, 0.5]], 20, p) for p in (lags_algo.controller(), None)
    )
    assert given == default


def test_the_verdict_on_a_law_is_that_of_its_controller(spring_algo):
    shipped = spring_algo.verdict(policy=spring_algo.controller(), starts=[[1.0, 0.0]])
    own = spring_algo.verdict(starts=[[1.0, 0.0]])
    assert (own.reasons, own.margins) == (shipped.reasons, shipped.margins)
    assert own.estimate.mean == pytest.approx(shipped.estimate.mean, rel=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"port": threading.Lock()}, "must be copied"),
        ({"step": lambda row: [1.0, 2.0]}, "must return 1 number"),
        ({"step": lambda row: None}, "must return 1 number"),
        ({"step": lambda row: np.nan}, "NaN"),
    ],
)
def test_a_controller_that_cannot_be_judged_is_told_why(lags_algo, change, message):
    pi = PI()
    vars(pi).update(change)
    with pytest.raises(ValueError, match=message):
        lags_algo.estimate_return([[0.0, 0.5]], 5, pi)
