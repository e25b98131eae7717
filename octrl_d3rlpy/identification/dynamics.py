"""One-step dynamics by action-affine ridge regression, with their Gaussian posterior."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..numerics.features import Design
from ..numerics.learned_features import LearnedFeatures
from ..numerics.model_selection import Hyperparameters, Samples
from ..numerics.ridge import NormalEquations, Regression
from ..records import record
from ..signals.transitions import Transitions
from .normaliser import Normaliser
from .robust import RobustWeights
from .validation import Validation


def finite_differences(normaliser: Normaliser, rows: Transitions) -> Samples:
    """The normalised states, actions and changes of state of the steps that ran freely."""
    x, successors = normaliser.normalise(rows.states), normaliser.normalise(rows.next_states)
    free = ~rows.terminals & ~normaliser.at_hard_stop(successors)
    x, changes = x[free], (successors - x)[free]
    x[:, normaliser.setpoints], changes[:, normaliser.exogenous] = 0, 0
    return x, normaliser.normalise_actions(rows.actions[free]), changes


@record("Dynamics")
@dataclass(frozen=True)
class Dynamics:
    """``x' = x + f(x) + G(x) u``, for normalised states and actions.

    Attributes:
        normaliser: Scales, hard stops and the manifold of the states.
        holdout_fit: The fit without the held-out runs, which fixes the features.
        hyperparameters: Of the regression.
        robust_weights: Of the steps; None if they count equally.
        equations: Over all the data; they are all that an update needs.
        validation: Held-out, multi-step predictions.
        noise: Covariance of the held-out one-step errors, less any outliers; shape (d, d).
        process_noise_fraction: The share of ``noise`` that accumulates along a trajectory, by
            column; NaN if the data hold too few consecutive steps to tell.
        snapshot: For learned features, the fit at another stage of their training (Huang et al.,
            "Snapshot ensembles", 2017). No solver sees it, so no policy can exploit its errors.
    """

    normaliser: Normaliser
    holdout_fit: Regression
    hyperparameters: Hyperparameters
    robust_weights: RobustWeights | None
    equations: NormalEquations
    validation: Validation
    noise: Tensor
    process_noise_fraction: Tensor
    snapshot: Regression | None = None

    @property
    def design(self) -> Design:
        return self.holdout_fit.design

    def summarise(self, rows: Transitions) -> NormalEquations:
        steps = finite_differences(self.normaliser, rows)
        weights = self.robust_weights(*steps) if self.robust_weights else None
        return NormalEquations.of(self.design, *steps, weights)

    def add(self, equations: NormalEquations) -> Self:
        return replace(self, equations=self.equations + equations)

    @property
    def choices(self) -> dict[str, Any]:
        return {
            **vars(self.hyperparameters),
            "actuator_curve": self.design.curve != "none",
            "robust": self.robust_weights is not None,
            "network": isinstance(self.design.features, LearnedFeatures),
            "surface": self.normaliser.manifold.codimension > 0,
        }

    @cached_property
    def mean(self) -> Regression:
        return self.hyperparameters.solve(self.design, self.equations)

    @cached_property
    def _factors(self) -> dict[float, Tensor]:
        ridges, gain = self.hyperparameters.ridge, self.hyperparameters.gain_variation
        return {r: self.equations.factor(self.design.penalty(r, gain)) for r in set(ridges)}

    def step(self, states: Tensor, actions: Tensor) -> Tensor:
        x = self.normaliser.normalise(states)
        change = self.mean(x, self.normaliser.normalise_actions(actions))
        return self.normaliser.denormalise(self.normaliser.project(x + change))

    def deviations(self, normal: Tensor) -> Regression:
        """Plausible errors of the model: draws from the posterior of its weights, less the mean.

        Args:
            normal: Standard normal numbers, shape (p, d, draws).

        Returns:
            A regression with ``d * draws`` outputs.
        """
        columns = [
            torch.linalg.solve_triangular(self._factors[ridge].T, normal[:, j], upper=True)
            for j, ridge in enumerate(self.hyperparameters.ridge)
        ]
        weights = torch.stack(columns, 1) * self.noise.diagonal().sqrt()[:, None]
        return Regression(self.design, weights.flatten(1))

    @cached_property
    def _posterior_root(self) -> Tensor:
        ridges = sorted(self.hyperparameters.ridge)
        factor = self._factors[ridges[len(ridges) // 2]]
        identity = torch.eye(len(factor)).to(factor)
        return torch.linalg.solve_triangular(factor.T, identity, upper=True)

    def leverage(self, states: Tensor, actions: Tensor) -> Tensor:
        """The variance of a prediction, in units of one sample's noise; shape (n,)."""
        x, u = self.normaliser.normalise(states), self.normaliser.normalise_actions(actions)
        return (self.design(x, u) @ self._posterior_root).square().sum(1)
