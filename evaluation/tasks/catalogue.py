"""The tasks: for each, where its logs come from and where a policy is judged."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import gymnasium
import numpy as np
from d3rlpy.dataset import Episode, ReplayBuffer
from numpy.typing import NDArray

from octrl_d3rlpy.data.collect import collect_random
from octrl_d3rlpy.data.episodes import LogDataset
from octrl_d3rlpy.data.readers.logs import read_log
from octrl_d3rlpy.data.readers.pendulum import load_pendulum

from ..benchmark.runs import optimal_returns
from ..harness.rollouts import Policy, rollout_returns
from . import logs
from .environments import IdentifiedPendulum, LinearQuadratic, MotorCurrents

#: 0.25 rad from hanging, which takes 1.24 of the 2 N m available.
HELD_ANGLE = math.pi - 0.25


@dataclass(frozen=True)
class Task:
    """One row of the task table.

    Attributes:
        title: The task and its data.
        make_env: Creates the true system, given the seed of the run.
        log: Gives the dataset, given the seed.
        measure: Judges a policy, given a maker of environments and the number of episodes.
        figure: What ``measure`` returns.
        lower_is_better: The direction of the figure.
        episodes: From ``reset(seed=0)`` onwards.
        horizon: The length of an episode.
        config: What is given to ``OCTRLConfig`` beyond the seed.
        seeds: Runs of OCTRL.
        reward: Swapped in with ``with_reward`` after the fit.
        same_logs_as: The task whose IQL run serves here too.
        logger: The logging controller without its dither, if it is a baseline.
    """

    title: str
    make_env: Callable[[int], gymnasium.Env]
    log: Callable[[int], ReplayBuffer]
    measure: Callable[[Callable[[], gymnasium.Env], Policy, int], float]
    figure: str
    lower_is_better: bool = False
    episodes: int = 50
    horizon: int = 200
    config: dict[str, Any] = field(default_factory=dict)
    seeds: int = 3
    reward: Callable[[NDArray], NDArray] | None = None
    same_logs_as: str | None = None
    logger: Policy | None = None

    def judge(self, policy: Policy, seed: int) -> float:
        return self.measure(partial(self.make_env, seed), policy, self.episodes)


def mean_return(make_env: Callable[[], gymnasium.Env], policy: Policy, episodes: int) -> float:
    return float(rollout_returns(make_env, policy, range(episodes)).mean())


def regret(make_env: Callable[[], gymnasium.Env], policy: Policy, episodes: int) -> float:
    return float(optimal_returns()[:episodes].mean()) - mean_return(make_env, policy, episodes)


def cost_ratio(make_env: Callable[[], Any], policy: Policy, episodes: int) -> float:
    env = make_env()
    best = np.mean([env.optimal_return(env.reset(seed=seed)[0]) for seed in range(episodes)])
    return mean_return(make_env, policy, episodes) / float(best)


def _last_states(make_env: Callable[[], gymnasium.Env], policy: Policy, episodes: int) -> NDArray:
    seen: list[NDArray] = []

    def watched(observations: NDArray) -> NDArray:
        seen[:] = [observations]
        return policy(observations)

    rollout_returns(make_env, watched, range(episodes), batch_size=episodes)
    return seen[0]


def angle_error(make_env: Callable[[], gymnasium.Env], policy: Policy, episodes: int) -> float:
    last = _last_states(make_env, policy, episodes)
    return float(np.abs(np.angle((last[:, 0] + 1j * last[:, 1]) / np.exp(1j * HELD_ANGLE))).max())


def upright_share(make_env: Callable[[], gymnasium.Env], policy: Policy, episodes: int) -> float:
    angles = _last_states(make_env, policy, episodes)[:, 0]
    return float(np.mean(-np.cos(angles) > math.cos(math.radians(15))))


def hold_reward(states: NDArray) -> NDArray:
    closeness = states[:, 0] * math.cos(HELD_ANGLE) + states[:, 1] * math.sin(HELD_ANGLE)
    return 2 * (closeness - 1) - 0.1 * states[:, 2] ** 2


def relabelled(dataset: ReplayBuffer, reward: Callable[[NDArray], NDArray]) -> LogDataset:
    """The same logs under another state reward, with Pendulum's action cost."""
    episodes = []
    for old in dataset.episodes:
        rewards = reward(np.asarray(old.observations))[:, None] - 0.001 * old.actions**2
        episodes.append(Episode(old.observations, old.actions, rewards, old.terminated))
    return LogDataset(episodes)


@cache
def _published(name: str) -> ReplayBuffer:
    return load_pendulum(name)


def _hardware_log(_: int) -> ReplayBuffer:
    return read_log(
        logs.hardware_files(),
        state=["position", "velocity"],
        action=["torque"],
        time="time",
        angle=["position"],
        dt=0.02,
        reward=IdentifiedPendulum.FORMULA,
    )


def _pendulum(title: str, name: str, samples: int = 8000, **given: Any) -> Task:
    fields = {
        "make_env": lambda _: gymnasium.make("Pendulum-v1"),
        "log": lambda _: _published(name),
        "measure": regret,
        "figure": "regret",
        "episodes": 1000,
        **given,
        "config": {"max_samples": samples, **given.get("config", {})},
    }
    return Task(title, lower_is_better=True, **fields)


def _linear(states: int, actions: int) -> Task:
    return Task(
        f"linear-quadratic, {states} states, {actions} action{'s' * (actions > 1)}, 8000 random",
        partial(LinearQuadratic, states, actions),
        lambda seed: collect_random(LinearQuadratic(states, actions, seed, steps=20), 8000, seed),
        cost_ratio,
        "cost over Riccati's",
        lower_is_better=True,
    )


def _random(name: str, transitions: int, episodes: int) -> Task:
    return Task(
        f"{name}, {transitions} random",
        lambda _: gymnasium.make(name),
        lambda seed: collect_random(gymnasium.make(name), transitions, seed),
        mean_return,
        "return",
        episodes=episodes,
        horizon=gymnasium.spec(name).max_episode_steps or 1000,
    )


def _lookahead(name: str) -> Task:
    title = f"Pendulum-v1, 8000 of {name.title()}, `lookahead=40, gamma=0.995`"
    config = {"lookahead": 40, "gamma": 0.995}
    return _pendulum(title, name, config=config, episodes=100, same_logs_as=f"pendulum-{name}")


TASKS = {
    "pendulum-random": _pendulum("Pendulum-v1, 8000 of Random", "random"),
    "pendulum-replay": _pendulum("Pendulum-v1, 8000 of Replay", "replay"),
    "lookahead-random": _lookahead("random"),
    "lookahead-replay": _lookahead("replay"),
    "pendulum-1000": _pendulum("Pendulum-v1, 1000 of Random", "random", 1000, seeds=10),
    "pendulum-noise": _pendulum(
        "Pendulum-v1, 8000 of Random, 2% sensor noise",
        "random",
        log=lambda seed: logs.with_sensor_noise(_published("random"), 0.02, seed),
    ),
    "pendulum-hold": _pendulum(
        "Pendulum-v1, 8000 of Random, reward swapped to hold 0.25 rad from hanging",
        "random",
        measure=angle_error,
        figure="worst last error, rad",
        episodes=50,
        reward=hold_reward,
    ),
    "linear-2": _linear(2, 1),
    "linear-6": _linear(6, 2),
    "linear-12": _linear(12, 4),
    "inverted-pendulum": _random("InvertedPendulum-v5", 8000, episodes=20),
    "mountain-car": Task(
        "MountainCarContinuous-v0, 8000 held random, `gamma=0.999`",
        lambda _: gymnasium.make("MountainCarContinuous-v0"),
        lambda seed: logs.collect(
            gymnasium.make("MountainCarContinuous-v0"), logs.held_random(0.5), 8000, seed
        ),
        mean_return,
        "return",
        horizon=999,
        config={"gamma": 0.999},
    ),
    "reacher": _random("Reacher-v5", 50_000, episodes=200),
    "motor": Task(
        "gym-electric-motor Cont-CC-ExtExDc-v0, 8000 of a dithered P controller",
        lambda _: MotorCurrents(),
        lambda seed: logs.collect(MotorCurrents(), logs.dithered_current_controller, 8000, seed),
        mean_return,
        "return",
        episodes=20,
        logger=logs.current_controller,
        horizon=500,
    ),
    "hardware": Task(
        "real pendulum logs at 50 Hz, torque within 1.5 N m",
        lambda _: IdentifiedPendulum(),
        _hardware_log,
        upright_share,
        "share upright after 10 s",
        horizon=500,
        config={"action_low": -1.5, "action_high": 1.5},
    ),
    "hopper": _random("Hopper-v5", 8000, episodes=20),
}
