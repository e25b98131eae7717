import math

import pytest
from known_systems import (
    box,
    drifting,
    effort_and_distance,
    log,
    nothing,
)

from octrl_d3rlpy.problem.fitting import fit_problem
from octrl_d3rlpy.problem.settings import Settings


@pytest.mark.parametrize(
    ("rows", "given_settings", "message"),
    [
        (3, {}, "Only 3 transitions"),
        (100, {"length_scale": (1.0, 1.0, 1.0)}, "length_scale has 3 entries"),
        (100, {"pinned": {"width": 1}}, "Cannot pin width"),
        (100, {"pinned": {"ridge": (1.0, 1.0, 1.0)}}, "ridge has 3 entries"),
        (100, {"pinned": {"gain_variation": 0}}, "gain_variation to 0: it must be a positive"),
        (100, {"pinned": {"robust": "no"}}, "True or False"),
        (100, {"pinned": {"quadratic": 3}}, "a pair"),
        (100, {"pinned": {"value_nodes": 2.5}}, "whole number"),
        (100, {"pinned": {"pessimism": -1}}, "from 0 up"),
        (100, {"pinned": {"surface": True}}, "no curved surface"),
        (100, {"action_low": (0.0, 0.0)}, "action_low has 2 entries"),
        (100, {"action_low": (5.0,)}, "exceed the highest"),
    ],
)
def test_refusals_name_the_cause(rows, given_settings, message):
    with pytest.raises(ValueError, match=message):
        _ = fit_problem(
            log(drifting, nothing, box(10, 2), 10)[:rows], Settings(**given_settings)
        ).objective.cost


@pytest.mark.parametrize(
    "pinned",
    [
        {"metric_rounds": 2, "reward_metric_rounds": 1},
        {"length_scale": 0.7, "ridge": (1e-3, 1e-2), "gain_variation": 0.5},
        {"length_scale": math.inf, "reward_length_scale": 0.5, "reward_ridge": 0.1},
        {"actuator_curve": True, "robust": True, "surface": False, "reward_on_arrival": True},
    ],
    ids=str,
)
def test_pins_are_honoured_where_the_data_would_choose_otherwise(pinned):
    rows = log(drifting, effort_and_distance, box(20, 2), 10)
    assert pinned.items() <= fit_problem(rows, Settings(pinned=pinned)).choices.items()


@pytest.mark.parametrize(
    ("given_settings", "message"),
    [
        ({"ridge": 0.1, "pinned": {"ridge": 0.2}}, "pinned ridge is not used"),
        ({"pinned": {"length_scale": math.inf, "metric_rounds": 1}}, "metric_rounds is not used"),
    ],
)
def test_a_setting_that_another_voids_is_named(given_settings, message):
    with pytest.warns(UserWarning, match=message):
        Settings(**given_settings).check(2)
