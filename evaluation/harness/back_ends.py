"""Whether the C source and the NumPy runtime do in closed loop what ``controller()`` does."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from octrl_d3rlpy import OCTRL, runtime

from .compiled import Library
from .store import Json

_EPISODES = 5


class _Shadowed:
    """Runs a plant by one controller, while another is told the same readings and actions."""

    def __init__(self, leader: Any, shadow: Any, gaps: list[np.ndarray]) -> None:
        self._leader, self._shadow, self._gaps = leader, shadow, gaps
        self._last = None

    def reset(self, action: Any = None) -> None:
        self._last = None
        for controller in (self._leader, self._shadow):
            controller.reset(None if action is None else np.float32(action))

    def step(self, observation: Any) -> Any:
        row = np.float32(observation)
        shadowed, self._last = self._shadow.step(row, self._last), self._leader.step(row)
        self._gaps.append(np.abs(self._last - shadowed))
        return self._last


def compare(algo: OCTRL, judge: Callable[[Callable[[], Any]], float]) -> Json:
    """Each back end's figure in a loop of its own, and the gaps of its actions from Python's.

    Args:
        algo: Nothing is measured if it cannot be exported.
        judge: Gives a figure, given a maker of controllers.

    Returns:
        ``in_python``, ``in_runtime`` and ``in_c``; and the largest gap of each of the last two, as
        a share of the action's range.
    """
    if algo.model.policy.obstacle:
        return {}
    found, span = (
        {"in_python": judge(algo.controller)},
        algo.model.specification.actions.spans,
    )
    with tempfile.TemporaryDirectory() as folder:
        algo.save_policy(path := Path(folder, "policy.npz"))
        library = Library(algo, Path(folder))
        for name, make in (("runtime", runtime.load(path).controller), ("c", library.controller)):
            gaps: list[np.ndarray] = []
            found[f"in_{name}"] = judge(lambda: _Shadowed(make(), algo.controller(), gaps))  # noqa: B023
            found[f"gap_in_{name}"] = float((np.array(gaps) / span).max())
    assert library.footprint
    return found | {"flash": library.footprint.flash, "ram": library.footprint.ram}


def on_episodes(algo: OCTRL, make_env: Callable[[], gymnasium.Env]) -> Json:
    """`compare`, by the mean return of a few episodes."""
    return compare(algo, lambda make: mean_return(make_env, make, _EPISODES))


def mean_return(
    make_env: Callable[[], gymnasium.Env], make: Callable[[], Any], episodes: int
) -> float:
    """From ``reset(seed=0)`` onwards, with a new controller for each episode."""
    total = 0.0
    with make_env() as env:
        for seed in range(episodes):
            controller, (observation, _) = make(), env.reset(seed=seed)
            for _ in range(1000):
                observation, reward, ended, cut, _ = env.step(controller.step(observation))
                total += float(reward)
                if ended or cut:
                    break
    return total / episodes
