"""Global solvers behind a window on the past, on a pendulum."""

import numpy as np
import pytest
import torch
from d3rlpy.dataset import MDPDataset
from known_systems import (
    box,
    drifting,
    log,
    nothing,
    pendulum_reward,
    pendulum_starts,
    pendulum_step,
)

from octrl_d3rlpy import OCTRLConfig
from octrl_d3rlpy.identification.windowing import windowed
from octrl_d3rlpy.observers.window import Window


def test_a_window_holds_past_changes_and_the_actions_that_took_effect():
    rows = log(drifting, nothing, box(2, 1), 8)
    seen = windowed(Window(1, (0,), 1, lags=(2, 1), dead_time=2), rows)
    x, u = rows.states[8:, 0], rows.actions[8:, 0]
    assert len(seen) == 10 and seen.starts.nonzero()[:, 0].tolist() == [0, 5]
    assert seen.states[5].tolist() == [x[3], x[3] - x[2], x[2] - x[1], u[0]]
    assert seen.actions[5] == u[1] and torch.equal(seen.next_states[5:9], seen.states[6:])


def episodes(act, starts, steps, shown, late):
    """Observations, actions and rewards, episode first."""
    states, pending, rows = starts, [np.zeros((len(starts), 1))] * late, []
    for _ in range(steps):
        pending.append(act(states[:, :shown]))
        rows.append(
            (states[:, :shown], pending[-1], pendulum_reward(states, taken := pending.pop(0)))
        )
        states = pendulum_step(states, taken)
    return [np.stack(part, 1) for part in zip(*rows, strict=True)]


def fitted(shown=3, late=0, **config):
    random = np.random.default_rng(0)
    logged = episodes(
        lambda x: random.uniform(-2, 2, (len(x), 1)), pendulum_starts(80, speed=3), 60, shown, late
    )
    algo, ends = OCTRLConfig(**config).create(), np.arange(4800) % 60 == 59
    algo.fit(MDPDataset(*(part.reshape(4800, -1) for part in logged), 0 * ends, ends))
    return algo


def swing_up(algo, shown=3, late=0):
    controllers = [algo.controller() for _ in range(6)]
    for controller in controllers:
        controller.reset(action=[0.0])

    def act(rows):
        return np.array([c.step(row) for c, row in zip(controllers, rows, strict=True)])

    return episodes(act, pendulum_starts(6, seed=1), 150, shown, late)


@pytest.mark.slow
@pytest.mark.parametrize(("shown", "late", "lags"), [(2, 0, (1, 0)), (3, 2, (0, 0))])
def test_it_swings_up_without_the_velocity_or_with_a_late_torque(shown, late, lags):
    algo = fitted(shown, late, memory="auto")
    assert [algo.choices[key] for key in ("observer", "lags", "dead_time")] == [
        "window",
        lags,
        late,
    ]
    observations, _, rewards = swing_up(algo, shown, late)
    assert observations[:, -20:, 0].min() > 0.99
    estimate = algo.estimate_return(observations[:, 0], 150)
    assert estimate.mean == pytest.approx(rewards.sum(1).mean(), rel=0.35)
    with pytest.raises(ValueError, match=r"controller\(\)"):
        algo.predict(observations[0])


@pytest.mark.slow
def test_memory_that_is_not_needed_leaves_predict_stateless():
    algo = fitted(memory="auto", pinned={"value_nodes": 2000})
    assert "observer" not in algo.choices and algo.predict(pendulum_starts(3)).shape == (3, 1)


@pytest.mark.slow
def test_a_global_solver_keeps_a_limit_and_prices_moves(spring):
    def run(**config):
        algo = OCTRLConfig(**config, pinned={"observer": "window"} if config else {}).create()
        algo.fit(spring.dataset(episodes=100))
        controller, states, rows = algo.controller(), np.array([[1.4, 0.0]]), []
        controller.reset(action=[0.0])
        for _ in range(80):
            states = spring.step(states, action := controller.step(states)[None])
            rows.append(np.append(states, action))
        x, v, u = np.array(rows).T
        assert abs(x[-1]) < 0.2
        return np.abs(v).max(), (np.diff(u, prepend=0) ** 2).sum()

    (speed, moves), (limited, _), (_, priced) = (
        run(),
        run(limits={1: (-0.5, None)}),
        run(action_rate_cost=3),
    )
    assert limited < 0.52 < speed / 1.3 and priced < moves / 3
