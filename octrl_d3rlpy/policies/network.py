"""A policy that is a small smooth network."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ..identification.logged_data import LoggedData
from ..identification.numpy_form import fields_of, numpy_network
from ..numerics.network import Network
from ..numerics.sampling import Rng
from ..records import record
from ..runtime.laws import NetworkLaw, NetworkScores
from ..simulation.rollout import RUNAWAY


@record("StateNetwork")
@dataclass(frozen=True)
class StateNetwork:
    """``network((clip(state) - centre) / spread)``.

    Attributes:
        least: The lowest state that the network is shown, since it has seen none far beyond.
        most: The highest.
        centre: Of each state column.
        spread: Likewise.
        network: Of a stack, the mean output counts.
    """

    least: Tensor
    most: Tensor
    centre: Tensor
    spread: Tensor
    network: Network

    @staticmethod
    def untrained(data: LoggedData, sizes: Sequence[int], rng: Rng) -> "StateNetwork":
        """Scaled to these data, with outputs of zero. ``sizes`` are the layers' after the first."""
        states, normaliser = data.sample.states, data.normaliser
        return StateNetwork(
            normaliser.centre - RUNAWAY * normaliser.radius,
            normaliser.centre + RUNAWAY * normaliser.radius,
            states.mean(0),
            torch.where(states.std(0) > 1e-9 * normaliser.radius, states.std(0), normaliser.radius),
            Network.random([states.shape[1], *sizes], rng),
        )

    @property
    def is_stack(self) -> bool:
        return self.network.layers[0].ndim == 3

    def inputs(self, states: Tensor) -> Tensor:
        return (states.maximum(self.least).minimum(self.most) - self.centre) / self.spread

    def scores(self, states: Tensor) -> Tensor:
        x = self.inputs(states)
        if self.is_stack:
            return self.network(x.expand(len(self.network.layers[0]), -1, -1)).mean(0).to(x.dtype)
        return self.network(x).to(x.dtype)

    def numpy_form(self) -> NetworkScores:
        return NetworkScores(
            network=numpy_network(self.network.merged() if self.is_stack else self.network),
            **fields_of(self, "least most centre spread"),
        )


@record("NetworkPolicy")
@dataclass(frozen=True)
class NetworkPolicy(StateNetwork):
    """``a = middle + half range * tanh(scores)``, with one score for each action.

    Attributes:
        low: The lowest actions.
        high: The highest.
    """

    low: Tensor
    high: Tensor

    @classmethod
    def blank(
        cls, data: LoggedData, bounds: tuple[Tensor, Tensor], hidden: Sequence[int], rng: Rng
    ) -> Self:
        """Scaled to these data, and untrained: it gives the middle of the bounds."""
        scores = cls.untrained(data, [*hidden, len(bounds[0])], rng)
        return cls(**vars(scores), low=bounds[0], high=bounds[1])

    def act(self, states: Tensor) -> Tensor:
        share = (self.scores(states).tanh() + 1) / 2
        return torch.addcmul(self.low, share, self.high - self.low).minimum(self.high)

    def numpy_form(self) -> NetworkLaw:
        parts: dict[str, Any] = vars(super().numpy_form()) | fields_of(self, "low high")
        return NetworkLaw(**parts)
