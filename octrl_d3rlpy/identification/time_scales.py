"""How fast a plant moves, and how long an action takes to move it, in rows of its log."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..numerics.differences import central_differences
from .plant import PlantModel

# Logged states at which the model is linearised: a budget.
_STATES = 48
# Step of the central differences, in half-ranges.
_NUDGE = 1e-3
# Horizons at which a step response is read, doubling from 1 row to 65,536: a budget.
_DOUBLINGS = 17
# Half-ranges by which full action must move a column for it to have a rise time.
_LEAST_REACH = 0.05


def _jacobians(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """By central differences, shape (n, outputs, inputs)."""
    return central_differences(function, points, _NUDGE).permute(1, 2, 0)


@dataclass(frozen=True)
class TimeScales:
    """The model's tangents at some logged states, in half-ranges.

    Attributes:
        step: The next state by the state, shape (n, d, d).
        push: What each action adds in a row when it goes halfway across its bounds; (n, d, m).
        rate: The fastest pole of most states, as a rate per row.
    """

    step: Tensor
    push: Tensor
    rate: float

    @classmethod
    def of(cls, plant: PlantModel, bounds: tuple[Tensor, Tensor]) -> Self:
        normaliser, rows = plant.normaliser, plant.sample[:_STATES]
        x, project = normaliser.normalise(rows.states), normaliser.manifold.project

        def step(w: Tensor) -> Tensor:
            here = project(w[:, : x.shape[1]])
            return project(here + plant.dynamics.mean(here, w[:, x.shape[1] :]))

        both = _jacobians(step, torch.cat([x, normaliser.normalise_actions(rows.actions)], 1))
        by_state, by_action = both.nan_to_num().split([x.shape[1], len(bounds[0])], 2)
        poles = torch.linalg.eigvals(by_state - _jacobians(project, x)).abs().amax(1)
        authority = (bounds[1] - bounds[0]) / 2 / normaliser.action_radius
        if normaliser.is_one_hot:  # Only one acts at a time, so their sum becomes their mean.
            authority = 2 * authority / len(authority)
        return cls(by_state, by_action * authority, float(poles.quantile(0.9)))

    @property
    def effect(self) -> float:
        """How far full action typically moves the state in a row."""
        return float(self.push.abs().sum(2).norm(dim=1).median())

    def rise_times(self) -> Tensor:
        """Rows for full action to move each column by half its range, or half as far as it can.

        Each is the median over the states, and zero for a column that no action moves.
        """
        power, response, reaches = self.step, self.push, [torch.zeros_like(self.push[..., 0])]
        for _ in range(_DOUBLINGS):
            reach = response.abs().sum(2).nan_to_num(torch.inf).clamp(max=1e6)
            reaches.append(reach.maximum(reaches[-1]))
            response, power = response + power @ response, power @ power
        reach = torch.stack(reaches)
        wanted = (reach[-1] / 2).clamp(max=1)
        after = (reach < wanted).sum(0, keepdim=True).clamp(min=1)
        below, above = (reach.gather(0, index)[0] for index in (after - 1, after))
        rows = 2.0 ** (after[0] - 2 + (wanted - below) / (above - below).clamp(min=1e-300))
        return (rows * (reach[-1] > _LEAST_REACH)).median(0).values
