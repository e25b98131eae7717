import os
import warnings

import gymnasium
import numpy as np
import pytest
from d3rlpy.dataset import Episode

from octrl_d3rlpy import DataWarning, load_pendulum
from octrl_d3rlpy.data.collect import collect_random
from octrl_d3rlpy.data.episodes import rollout_episode, to_transitions
from octrl_d3rlpy.data.quality import faults
from octrl_d3rlpy.data.quality.checks import check
from octrl_d3rlpy.signals.columns import Columns

pytestmark = pytest.mark.filterwarnings("error::octrl_d3rlpy.DataWarning")

ROTATION = [[0.98, 0.1], [-0.1, 0.98]]


def noise(x, t, rng):
    return rng.normal(size=len(x))


def linear(policy=noise, matrix=ROTATION, runs=20, rows=60):
    rng, matrix = np.random.default_rng(0), np.array(matrix)
    x, states, actions = rng.normal(size=(runs, len(matrix))), [], []
    for t in range(rows):
        states.append(x)
        actions.append(policy(x, t, rng)[:, None] + np.zeros((runs, 1)))
        x = x @ matrix.T + actions[-1] * np.linspace(0.02, 0.1, len(matrix))
    pairs = zip(np.stack(states, 1), np.stack(actions, 1), strict=True)
    return [Episode(s, a, -(s[:, :1] ** 2), False) for s, a in pairs]


def random_actions(name, count=1500):
    return collect_random(gymnasium.make(name), count).episodes


def pendulum(name):
    if os.environ.get("OCTRL_DATA"):
        return load_pendulum(name).episodes
    return random_actions("Pendulum-v1", 2000)


def pumped_car():
    """Hits the wall, and earns 100 at the goal."""
    env, rng, episodes = gymnasium.make("MountainCarContinuous-v0"), np.random.default_rng(0), []
    for seed in range(12):
        states, actions, rewards, done = [env.reset(seed=seed)[0]], [], [], False
        while not done:
            actions.append(np.clip(np.sign(states[-1][1:]) + 0.5 * rng.normal(), -1, 1))
            state, reward, done, _, _ = env.step(actions[-1])
            states.append(state)
            rewards.append(reward)
        episodes.append(rollout_episode(states, actions, rewards, True))
    assert min(episode.observations.min() for episode in episodes) == pytest.approx(-1.2)
    return episodes


def jolted():
    """A speed whose range happens to be a turn, and whose longest step is nearly as long."""
    rng = np.random.default_rng(0)
    speeds = rng.normal(0, 0.7, 2000).clip(-2.5, 2.5)
    speeds[1000:1004] = 2.4, 2.8, -2.8, -2.4
    return [Episode(speeds[:, None], *rng.random((2, 2000, 1)), False)]


def pure_noise(width):
    rng = np.random.default_rng(0)
    return [Episode(*(rng.random((100, size)) for size in (width, 2, 1)), False)]


def checked(episodes, **options):
    columns = Columns.default(episodes[0].observations.shape[1], episodes[0].actions.shape[1])
    rows = to_transitions(episodes, columns)
    return rows, check(rows, columns, **options)


def reshaped(episodes, states=lambda s: s, actions=lambda a: a):
    return [Episode(states(e.observations), actions(e.actions), e.rewards, False) for e in episodes]


HONEST = {
    "pendulum random": lambda: pendulum("random"),
    "pendulum replay": lambda: pendulum("replay"),
    "inverted pendulum": lambda: random_actions("InvertedPendulum-v5"),
    "reacher": lambda: random_actions("Reacher-v5"),
    "hopper": lambda: random_actions("Hopper-v5"),
    "mountain car": pumped_car,
    "a speed that spans a turn": jolted,
    "brief contacts": lambda: reshaped(linear(), lambda s: np.c_[s, np.arange(len(s)) % 15 == 7]),
    "a regular gait": lambda: reshaped(linear(), lambda s: np.c_[s, np.arange(len(s)) // 8 % 2]),
    "unstable": lambda: linear(matrix=[[1.2, 0.1], [0.1, 0.9]], rows=90),
    "unstable and alternating": lambda: linear(matrix=[[-1.1]]),
    "two-row episodes": lambda: linear(runs=2000, rows=2),
    "narrow noise": lambda: pure_noise(2),
    "wide noise": lambda: pure_noise(100),
    "feedback with dither": lambda: linear(lambda x, t, rng: -x[:, 1] + noise(x, t, rng) / 20),
    "three levels": lambda: linear(lambda x, t, rng: rng.integers(-1, 2, len(x))),
    "step inputs": lambda: linear(lambda x, t, rng: np.linspace(-1, 1, len(x))),
    "slow sines": lambda: linear(lambda x, t, rng: np.sin(t / 20 + np.arange(len(x)))),
    "rare kicks": lambda: linear(
        lambda x, t, rng: noise(x, t, rng) * np.where(rng.random(len(x)) < 0.015, 30, 1e-3)
    ),
    "one random run among feedback": lambda: linear(
        lambda x, t, rng: np.where(np.arange(len(x)) == 3, noise(x, t, rng), -np.tanh(x[:, 1]))
    ),
}


@pytest.mark.parametrize("name", HONEST)
def test_honest_data_pass_untouched(name):
    rows, kept = checked(HONEST[name]())
    assert kept is rows


@pytest.mark.parametrize("name", ["pendulum random", "inverted pendulum", "step inputs"])
def test_unflagged_resets_are_split(name, monkeypatch):
    monkeypatch.setattr(faults, "_PIECE", 333)  # As a long log is, in pieces.
    episodes = HONEST[name]()[:100]
    parts = zip(*((e.observations, e.actions, e.rewards) for e in episodes), strict=True)
    with pytest.warns(DataWarning, match=f"reset.*episode 0, row {len(episodes[0]) - 1}"):
        _, kept = checked([Episode(*map(np.concatenate, parts), False)])
    true_starts = {tuple(episode.observations[0].tolist()) for episode in episodes}
    found = {tuple(state) for state in kept.states[kept.starts].tolist()}
    assert len(found & true_starts) >= 0.95 * len(episodes)
    assert len(found - true_starts) <= 0.05 * len(episodes)


@pytest.mark.parametrize(
    ("array", "rows", "value", "name", "lost"),
    [
        ("observations", slice(7, 8), 9.0, "s0", 2),
        ("observations", slice(7, 10), -9999.0, "s0", 4),
        ("observations", slice(0, 1), 1e6, "s0", 1),
        ("actions", slice(7, 8), 500.0, "a0", 1),
        ("rewards", slice(7, 8), 1e6, "reward", 1),
    ],
)
def test_outliers_are_left_out(array, rows, value, name, lost):
    episodes = linear()
    getattr(episodes[2], array)[rows, 0] = value
    with pytest.warns(DataWarning, match=f"outlier in '{name}'.*episode 2"):
        logged, kept = checked(episodes)
    assert len(logged) - len(kept) == lost
    assert kept.starts.sum() == len(episodes)
    assert max(kept.states.abs().max(), kept.actions.abs().max(), kept.rewards.max()) < 8


@pytest.mark.parametrize("every, lost", [(700, 2), (20, 0)])
def test_a_low_spike_is_left_out_if_it_is_rare(every, lost):
    states = np.sin(np.arange(1200) / 200)[:, None]
    states[every::every] += 0.2
    actions = np.random.default_rng(0).normal(size=states.shape)
    with warnings.catch_warnings(action="ignore"):
        logged, kept = checked([Episode(states, actions, -(states**2), False)])
    assert len(logged) - len(kept) == lost


def test_a_repeated_bonus_is_not_an_outlier():
    episodes = linear()
    for episode in episodes[:5]:
        episode.rewards[9] = 1e5
    rows, kept = checked(episodes)
    assert kept is rows


def test_an_undeclared_angle_is_pointed_out():
    episodes = reshaped(
        random_actions("Pendulum-v1"), lambda s: np.c_[np.arctan2(s[:, 1], s[:, 0]), s[:, 2]]
    )
    with pytest.warns(DataWarning, match="'s0' jumps by 2 pi"):
        _, kept = checked(episodes)
    assert (kept.next_states - kept.states)[:, 0].abs().max() < 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": lambda s: np.c_[s, np.full(len(s), 0.1)]}, "'s2' is constant"),
        ({"states": lambda s: np.c_[s, 32 - 1.8 * s[:, 1]]}, "'s2' duplicates 's1'"),
        ({"states": lambda s: s * [1e5, 1e-4]}, "differ wildly in scale"),
        ({"states": lambda s: s + np.array([0, 1e8])}, "'s1' varies too little"),
        ({"actions": lambda a: np.c_[a, 0 * a]}, "'a1' never varies"),
        ({"actions": lambda a: np.c_[a, -2 * a]}, "'a0' and 'a1' always move together"),
    ],
)
def test_odd_columns_get_one_warning(change, message):
    with pytest.warns(DataWarning, match=message) as caught:
        rows, kept = checked(reshaped(linear(), **change))
    assert kept is rows and len(caught) == 1


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda x: np.full(len(x), 0.3), "never varies"),
        (lambda x: 1 - x[:, 0] - 2 * x[:, 1], "function of the state"),
        (lambda x: np.clip(-5 * x[:, 1], -1, 1).round(3), "function of the state"),
        (lambda x: -np.tanh(x[:, 0] + 2 * x[:, 1]), "function of the state"),
        (lambda x: np.sin(x[:, 0]) / (1 + x[:, 1] ** 2), "function of the state"),
    ],
)
def test_actions_without_exploration_are_named(law, message):
    episodes = linear(lambda x, t, rng: law(x))
    expect, kind = (
        (pytest.raises, ValueError) if "never" in message else (pytest.warns, DataWarning)
    )
    with expect(kind, match=f"'a0'.*{message}.*effect of acting cannot be learned"):
        checked(episodes)
    rows, kept = checked(episodes, require_exploration=False)
    assert kept is rows


def test_faint_exploration_gets_a_warning():
    with pytest.warns(DataWarning, match="almost a function of the state"):
        checked(linear(lambda x, t, rng: -x[:, 1] + 0.005 * noise(x, t, rng)))
