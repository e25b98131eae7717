"""A policy that is a small smooth network."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..identification.logged_data import LoggedData
from ..identification.numpy_form import fields_of, numpy_network
from ..numerics.network import Network
from ..numerics.sampling import Rng
from ..records import record
from ..runtime.laws import NetworkLaw
from ..simulation.rollout import RUNAWAY


@record("NetworkPolicy")
@dataclass(frozen=True)
class NetworkPolicy:
    """``a = middle + half range * tanh(network((clip(state) - centre) / spread))``.

    Attributes:
        least: The lowest state that the network is shown, since it has seen none far beyond.
        most: The highest.
        centre: Of each state column.
        spread: Likewise.
        network: Has one output for each action. Of a stack, the mean output counts.
        low: The lowest actions.
        high: The highest.
    """

    least: Tensor
    most: Tensor
    centre: Tensor
    spread: Tensor
    network: Network
    low: Tensor
    high: Tensor

    @classmethod
    def blank(
        cls, data: LoggedData, bounds: tuple[Tensor, Tensor], hidden: Sequence[int], rng: Rng
    ) -> Self:
        """Scaled to these data, and untrained: it gives the middle of the bounds."""
        states, normaliser = data.sample.states, data.normaliser
        return cls(
            normaliser.centre - RUNAWAY * normaliser.radius,
            normaliser.centre + RUNAWAY * normaliser.radius,
            states.mean(0),
            torch.where(states.std(0) > 1e-9 * normaliser.radius, states.std(0), normaliser.radius),
            Network.random([states.shape[1], *hidden, len(bounds[0])], rng),
            *bounds,
        )

    @property
    def is_stack(self) -> bool:
        return self.network.layers[0].ndim == 3

    def inputs(self, states: Tensor) -> Tensor:
        return (states.maximum(self.least).minimum(self.most) - self.centre) / self.spread

    def act(self, states: Tensor) -> Tensor:
        x = self.inputs(states)
        if self.is_stack:
            outputs = self.network(x.expand(len(self.network.layers[0]), -1, -1)).mean(0)
        else:
            outputs = self.network(x)
        share = (outputs.to(states.dtype).tanh() + 1) / 2
        return torch.addcmul(self.low, share, self.high - self.low).minimum(self.high)

    def numpy_form(self) -> NetworkLaw:
        return NetworkLaw(
            network=numpy_network(self.network.merged() if self.is_stack else self.network),
            **fields_of(self, "least most centre spread low high"),
        )
