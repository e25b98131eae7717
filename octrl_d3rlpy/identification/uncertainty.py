"""What the plant model does not know, and the penalty that keeps a policy away from it.

The penalty is that of model-based offline RL: Yu et al., "MOPO" (2020).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..numerics.ridge import Regression
from ..numerics.sampling import Stream
from .plant import PlantModel

# Draws from the posterior for each column: few, since a penalty needs only the variance's size.
_DRAWS = 4
# Predicted error, as a share of a typical step, at which an unfamiliar step is fully off the data.
_LOST_ERROR = 0.1
# The share of a step under which it does not matter whether that is off the data.
_NEGLIGIBLE_DOUBT = 1e-4


def _variance(draws: Tensor) -> Tensor:
    return draws.square().mean(1).clamp(max=1)


@dataclass(frozen=True)
class UncertaintyModel:
    """Measures of a batch of states and actions, each of shape (n,)."""

    plant: PlantModel

    @cached_property
    def _relative_errors(self) -> Regression:
        plant = self.plant
        shape = (*plant.dynamics.mean.weights.shape, _DRAWS)
        errors = plant.dynamics.deviations(plant.rng(Stream.UNCERTAINTY).normal(*shape))
        return replace(errors, weights=errors.weights / plant.step_sizes.repeat_interleave(_DRAWS))

    def epistemic_variance(self, states: Tensor, actions: Tensor) -> Tensor:
        """The posterior variance of the step over the square of a typical step, up to 1."""
        normaliser = self.plant.normaliser
        x, u = normaliser.normalise(states), normaliser.normalise_actions(actions)
        return _variance(self._relative_errors(x, u))

    def variance_under_each(self, states: Tensor, actions: Tensor) -> Tensor:
        """The same for each of j actions at each of n states, shape (j n,)."""
        normaliser = self.plant.normaliser
        x, u = normaliser.normalise(states), normaliser.normalise_actions(actions)
        return _variance(self._relative_errors.under_each(x, u))

    def squared_distance(self, states: Tensor) -> Tensor:
        """To the data; 1 at the edge of their support."""
        return self.plant.coverage.squared_distance(self.plant.normaliser.normalise(states))

    def ood_penalty(self, states: Tensor) -> Tensor:
        """0 within the data's support, and 1 from twice the distance of its edge.

        Within the logged range of every column, it rises only as fast as the model is inaccurate.
        Beyond that range there may be a stop or a failure that no fit can know of.
        """
        coverage, x = self.plant.coverage, self.plant.normaliser.normalise(states)
        beyond = (x.abs() - 1).clamp(min=0).square().sum(1) / coverage.squared_radius - 1
        between = coverage.inaccuracy * (coverage.squared_distance(x) - 1)
        penalty = between if coverage.inaccuracy == 1 else between.maximum(beyond)
        return (penalty / 3).clamp(0, 1)

    def untried_penalty(self, states: Tensor, actions: Tensor) -> Tensor:
        """`ood_penalty` for a choice that was not tried nearby, however accurate the model."""
        x = self.plant.normaliser.normalise(states)
        return ((self.plant.coverage.choice_distance(x, actions) - 1) / 3).clamp(0, 1)

    def penalty(self, states: Tensor, actions: Tensor) -> Tensor:
        """What pessimism charges for a step, in [0, 2]; up to 3 for an untried choice."""
        penalty = self.epistemic_variance(states, actions) + self.ood_penalty(states)
        is_one_hot = self.plant.normaliser.is_one_hot
        return penalty + self.untried_penalty(states, actions) if is_one_hot else penalty

    def support(self, states: Tensor, actions: Tensor) -> Tensor:
        """1 well inside the data, and under 0.5 outside their support."""
        return self.plant.coverage.support(self.plant.dynamics, states, actions)

    def out_of_support(self, states: Tensor, actions: Tensor) -> Tensor:
        """How fully each step leaves the data, in [0, 1].

        An unfamiliar step close to logged states counts only as far as its prediction is unsure:
        the ensemble already covers small errors.
        """
        beyond = (self.squared_distance(states) - 1).clamp(min=0)
        unsure = self.epistemic_variance(states, actions) / _LOST_ERROR**2
        doubt = (beyond + unsure + self.untried_penalty(states, actions)).clamp(max=1)
        # The support costs several times as much as all the rest.
        matters, unfamiliar = ~(doubt < _NEGLIGIBLE_DOUBT), torch.zeros_like(doubt)
        unfamiliar[matters] = 1 - 2 * self.support(states[matters], actions[matters])
        return unfamiliar.clamp(min=0) * doubt
