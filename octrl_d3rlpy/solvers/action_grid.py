"""The maximum over actions, from the value's response to a grid of them."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..problem.costs import ActionCost


@dataclass(frozen=True)
class ActionGrid:
    """Evenly spaced probe actions, and the edges that join neighbours.

    Along an edge the outcome is taken as linear, and its slope is the costate ``B v`` there. The
    Fenchel maximiser is then a mixture of two probes, so the scheme stays monotone. A parabola
    through the probes would not: beside a cliff in the value it promises a peak that is not there.

    Attributes:
        actions: Shape (j, m).
        tails: The probe at which each edge starts, shape (e,).
        heads: The probe at which it ends.
    """

    actions: Tensor
    tails: Tensor
    heads: Tensor

    @classmethod
    def over(cls, low: Tensor, high: Tensor, levels: int) -> Self:
        shares = torch.cartesian_prod(*[torch.linspace(0, 1, levels).to(low)] * len(low))
        index = torch.arange(len(shares), device=low.device).view([levels] * len(low))
        tails, heads = (
            torch.cat([index.narrow(axis, first, levels - 1).flatten() for axis in range(len(low))])
            for first in (0, 1)
        )
        return cls(low + shares.view(len(shares), -1) * (high - low), tails, heads)

    def at(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Every action at every state, action by action: shapes (j n, d) and (j n, m)."""
        return states.repeat(len(self.actions), 1), self.actions.repeat_interleave(len(states), 0)

    def mixture(self, edges: Tensor, actions: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Actions on the given edges as two probes each: either end's index and its share."""
        tails, heads = self.tails[edges], self.heads[edges]
        along = self.actions[heads] - self.actions[tails]
        share = ((actions - self.actions[tails]) * along).sum(1) / along.square().sum(1)
        return [(tails, 1 - share), (heads, share)]

    def duals(
        self, cost: ActionCost, states: Tensor, outcomes: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        """For each edge, its best outcome less the action's cost, and the action that attains it.

        Args:
            cost: The action cost.
            states: Shape (n, d).
            outcomes: Of each probe in each state, shape (j, n).
        """
        found = []
        for tail, head in zip(self.tails.tolist(), self.heads.tolist(), strict=True):
            start, end = self.actions[tail], self.actions[head]
            costate = (outcomes[head] - outcomes[tail])[:, None] * (
                (end - start) / (end - start).square().sum()
            )
            best = cost.through(start).maximiser(costate, states).clamp(start, end)
            found.append(
                (outcomes[tail] + (costate * (best - start)).sum(1) - cost(best, states), best)
            )
        return found


@dataclass(frozen=True)
class ActionList(ActionGrid):
    """A finite set with nothing in between. Each action is an edge of no length."""

    @classmethod
    def of(cls, actions: Tensor) -> Self:
        each = torch.arange(len(actions), device=actions.device)
        return cls(actions, each, each)

    def mixture(self, edges: Tensor, actions: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(edges, torch.ones_like(actions[:, 0]))]

    def duals(
        self, cost: ActionCost, states: Tensor, outcomes: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        taken = self.actions[:, None].expand(-1, len(states), -1)
        return [(gain - cost(a, states), a) for gain, a in zip(outcomes, taken, strict=True)]
