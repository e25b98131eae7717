"""Rows of (state, action, next state)."""

import numpy as np
import pandas as pd
import pytest
from known_logs import lag, values

from octrl_d3rlpy import DataWarning, read_log
from octrl_d3rlpy.data.episodes import to_transitions

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")

LOG = lag(300)
SHUFFLED = LOG.assign(y_next=LOG.y.shift(-1))[:-1].sample(frac=1, random_state=0)
ROLES = {"state": "y", "action": "u"}


def test_shuffled_rows_are_chained_into_their_run():
    (rows,) = values(read_log(SHUFFLED, **ROLES, next_state="y_next"))
    np.testing.assert_array_equal(rows, LOG[["y", "u"]])


def test_every_row_is_one_transition_whatever_states_coincide():
    rng = np.random.default_rng(0)
    log = pd.DataFrame(rng.integers(0, 150, (400, 2)), columns=["y", "z"]).assign(u=np.arange(400))
    log = pd.concat(
        [log, pd.DataFrame({"y": [-1, -2, -3], "z": [-2, -1, -3], "u": [400, 401, 402]})]
    )
    log["done"] = log.u % 7 == 0
    dataset = read_log(log, **ROLES, next_state="z", terminal="done", reward="2 * u")
    rows = to_transitions(dataset.episodes, dataset.columns)
    rows = rows[rows.actions[:, 0].argsort()]
    assert rows.states[:, 0].tolist() == log.y.tolist()
    assert rows.rewards.tolist() == (2 * log.u).tolist()
    assert rows.terminals.tolist() == log.done.tolist()
    assert rows.next_states[~rows.terminals, 0].tolist() == log.z[~log.done].tolist()


def test_without_next_state_the_rows_are_said_to_look_shuffled():
    with pytest.raises(ValueError, match=r"look shuffled.*next_state='y_next'"):
        read_log(SHUFFLED, **ROLES)
    with pytest.warns(DataWarning, match="look shuffled"):
        read_log(SHUFFLED[["y", "u"]], **ROLES)


def test_a_plant_without_memory_is_not_called_shuffled():
    u = np.random.default_rng(0).normal(size=300)
    assert len(values(read_log(pd.DataFrame({"y": np.roll(u, 1) ** 2, "u": u}), **ROLES))) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"next_state": "y_next", "time": "t"}, "time or next_state, not both"),
        ({"next_state": "y_next,t"}, "Name one for each of y"),
        ({"next_state": "y2"}, "no column 'y2'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        read_log(SHUFFLED, **ROLES | options)
