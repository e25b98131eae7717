"""What a policy and a critic are. Both take float64 states (n, d) in the data's own units."""

from typing import Protocol, Self

from torch import Tensor


class Policy(Protocol):
    def act(self, states: Tensor) -> Tensor:
        """Actions within their bounds, shape (n, m)."""
        ...


class Critic(Protocol):
    def value(self, states: Tensor) -> Tensor:
        """The discounted sum of per-step rewards, shape (n,)."""
        ...

    def scaled(self, factor: float) -> Self:
        """The critic of a reward that is this many times as large."""
        ...
