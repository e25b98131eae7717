"""What the solvers need of a reward, wherever it came from."""

from typing import Any, Protocol

import torch
from torch import Tensor

from ...numerics.guards import LARGEST


class StateReward(Protocol):
    """The reward of a step apart from its action cost: the paper's ``r_s``."""

    def __call__(self, states: Tensor, actions: Tensor) -> Tensor:
        """Shape (n,), and finite."""
        ...

    @property
    def low(self) -> float:
        """The least in the data."""
        ...

    @property
    def high(self) -> float:
        """The most in the data."""
        ...

    @property
    def error(self) -> float:
        """Held-out RMS error, in reward units; zero for a reward that is known."""
        ...

    @property
    def on_arrival(self) -> bool:
        """Whether a step earns the reward of the state that it ends in."""
        ...

    @property
    def uses_actions(self) -> bool:
        """Whether ``actions`` matter, as in a formula that multiplies a state by an action."""
        ...


def defined(rewards: Tensor, fallback: float) -> Tensor:
    """Puts ``fallback`` where a known reward is NaN or infinite, as it may be off the data."""
    return torch.where(rewards.abs() <= LARGEST, rewards, torch.full_like(rewards, fallback))


class WrappedReward:
    """A reward that has the range and the error of another, which it holds as ``reward``."""

    reward: Any

    @property
    def low(self) -> float:
        return self.reward.low

    @property
    def high(self) -> float:
        return self.reward.high

    @property
    def error(self) -> float:
        return self.reward.error
