"""The one-step model: everything that the logs say of the system, and nothing of what is wanted."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..numerics.linalg import in_chunks
from ..numerics.ridge import Regression
from ..records import record
from ..signals.transitions import Transitions
from .coverage import Coverage
from .dynamics import Dynamics
from .logged_data import LoggedData
from .normaliser import Normaliser
from .summary import BehaviourStats, DatasetSummary
from .termination import Termination

# Rows that map the size of the noise: a budget, which leaves several for each landmark.
_NOISE_ROWS = 4000
# Cap on a squared residual, in variances: beyond three standard deviations it is an impact.
_MAX_SQUARED_RESIDUAL = 9
# Process noise, as a share of a typical step, under which it is the residue of an exact fit.
_NEGLIGIBLE_NOISE = 1e-3


@record("PlantModel")
@dataclass(frozen=True)
class PlantModel(LoggedData):
    """The logged data, and the one-step model that was fitted to them.

    Attributes:
        dynamics: The one-step model.
        coverage: Where the data lie.
        termination: None if no logged episode terminated.
        diffusion: The paper's epsilon per step, in squared state units; estimated if None.
    """

    summary: DatasetSummary
    behaviour: BehaviourStats
    dynamics: Dynamics
    coverage: Coverage
    termination: Termination | None
    diffusion: float | None

    @property
    def stride(self) -> int:
        """The rows in a step."""
        return 1

    @classmethod
    def assemble(
        cls,
        summary: DatasetSummary,
        behaviour: BehaviourStats,
        dynamics: Dynamics,
        landmarks: Tensor,
        diffusion: float | None,
    ) -> Self:
        """Fits the parts that need the finished dynamics."""
        return cls(
            summary=summary.without_runs,
            behaviour=behaviour,
            dynamics=dynamics,
            coverage=Coverage.fit(dynamics, landmarks, summary),
            termination=Termination.fit(dynamics, summary) if summary.terminals else None,
            diffusion=diffusion,
        )

    @property
    def normaliser(self) -> Normaliser:
        return self.dynamics.normaliser

    @property
    def data(self) -> LoggedData:
        return self

    @property
    def unit_landmarks(self) -> Tensor:
        return self.coverage.landmarks

    @property
    def one_step(self) -> Regression:
        return self.dynamics.mean

    @property
    def choices(self) -> dict[str, Any]:
        return self.dynamics.choices

    @property
    def holdout_error(self) -> float:
        """Held-out multi-step error, as a share of the error of predicting no change."""
        return float(self.dynamics.validation.errors[self.normaliser.driven].mean())

    def arrivals(self, rows: Transitions) -> Tensor:
        """By the model, since a terminal row has no logged successor."""
        return in_chunks(self.step, rows.states, rows.actions)

    def expected(self, states: Tensor, actions: Tensor) -> Tensor:
        return self.step(states, actions)

    def step(self, states: Tensor, actions: Tensor) -> Tensor:
        """The expected next states."""
        return self.dynamics.step(states, actions)

    def step_under_each(self, states: Tensor, actions: Tensor) -> Tensor:
        """`step` of each of j actions from each of n states, action by action: shape (j n, d)."""
        normaliser = self.normaliser
        x, u = normaliser.normalise(states), normaliser.normalise_actions(actions)
        arrivals = x.repeat(len(u), 1) + self.dynamics.mean.under_each(x, u)
        return normaliser.denormalise(normaliser.project(arrivals))

    def change(self, model: Callable[[Tensor, Tensor], Tensor], x: Tensor, u: Tensor) -> Tensor:
        """Of normalised states in a step, given a model of their change in a row."""
        return model(x, u)

    def termination_probability(self, next_states: Tensor) -> Tensor:
        """The probability that arriving in each state ends the episode."""
        if self.termination is None:
            return torch.zeros_like(next_states[:, 0])
        return self.termination(self.normaliser.normalise(next_states))

    @cached_property
    def process_noise(self) -> Tensor:
        """Covariance of one step's random motion, normalised; sensor noise is left out."""
        if self.diffusion is not None:
            return torch.diag(2 * self.diffusion / self.normaliser.radius.square())
        share = self.dynamics.process_noise_fraction.nan_to_num(0).sqrt()
        return self.dynamics.noise * share * share[:, None]

    @cached_property
    def sensor_noise(self) -> Tensor:
        """The standard deviation of each column's reading, in its own units."""
        share = 1 - self.dynamics.process_noise_fraction.nan_to_num(1)
        return (share * self.dynamics.noise.diagonal() / 2).sqrt() * self.normaliser.radius

    @cached_property
    def is_noisy(self) -> bool:
        spread = self.process_noise.diagonal().sqrt()
        return bool((spread > _NEGLIGIBLE_NOISE * self.step_sizes).any())

    @cached_property
    def noise_root(self) -> Tensor:
        """Turns rows of standard normal numbers into process noise."""
        variances, axes = torch.linalg.eigh(self.process_noise)
        return (axes * variances.clamp(min=0).sqrt()).T

    @cached_property
    def _noise_levels(self) -> Tensor:
        rows, landmarks = self.sample[:_NOISE_ROWS], self.coverage.landmarks
        residuals = in_chunks(self.dynamics.step, rows.states, rows.actions) - rows.next_states
        variances = self.dynamics.noise.diagonal().clamp(min=1e-30)
        squares = (residuals / self.normaliser.radius).square() / variances
        cells = self.coverage.nearest_landmark(self.normaliser.normalise(rows.states))
        # Each cell starts with one residual of the overall size.
        totals = torch.ones_like(landmarks)
        totals.index_add_(0, cells, squares.clamp(max=_MAX_SQUARED_RESIDUAL))
        return (totals / (1 + cells.bincount(minlength=len(landmarks)))[:, None]).sqrt()

    def noise_level(self, x: Tensor) -> Tensor:
        """Near normalised states, the size of each column's residuals over their overall size."""
        return self._noise_levels.index_select(0, self.coverage.nearest_landmark(x))
