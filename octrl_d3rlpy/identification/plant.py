"""The plant model: everything that the logs say of the system, and nothing of what is wanted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..numerics.linalg import NULL_VARIANCE, in_chunks
from ..numerics.sampling import Rng
from ..records import record
from ..signals.transitions import Transitions
from .coverage import Coverage
from .dynamics import Dynamics
from .normaliser import Normaliser
from .summary import BehaviourStats, DatasetSummary
from .termination import Termination

# A single logged run would make its one start the whole task.
_MIN_STARTS = 4
# Rows that map the size of the noise: several for each landmark.
_NOISE_ROWS = 4000
# A residual counts as at most three standard deviations. Larger ones are impacts, not noise.
_MAX_SQUARED_RESIDUAL = 9
# Process noise under this share of a typical step is the residue of an exact fit.
_NEGLIGIBLE_NOISE = 1e-3

# A column that moves by this many half-ranges in a step is constant.
_STILL = 1e-6


@record("PlantModel")
@dataclass(frozen=True)
class PlantModel:
    """The identified system. States and actions are in the data's own units.

    Attributes:
        summary: Totals, ranges and a bounded sample of the data.
        behaviour: How the logging policy fared, in the whole log even if a subsample was fitted.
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
            # The held-out runs have done their work, and would double the size of a saved model.
            summary=replace(summary, runs=summary.runs[:0]),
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
    def device(self) -> torch.device:
        return self.normaliser.centre.device

    @property
    def sample(self) -> Transitions:
        """Up to 12,000 of the non-terminal transitions, in random order."""
        return self.summary.sample

    @property
    def landmarks(self) -> Tensor:
        """A few hundred logged states that cover the data evenly."""
        return self.normaliser.denormalise(self.coverage.landmarks)

    @property
    def starts(self) -> Tensor:
        """The fitted episodes' first states, topped up with other states if they are few."""
        firsts = self.summary.starts.states
        return torch.cat([firsts, self.sample.states[: max(_MIN_STARTS - len(firsts), 0)]])

    @property
    def count(self) -> int:
        """The number of transitions fitted."""
        return self.summary.count

    @property
    def holdout_error(self) -> float:
        """Held-out multi-step error, as a share of the error of predicting no change."""
        return float(self.dynamics.validation.errors[self.normaliser.driven].mean())

    @cached_property
    def step_sizes(self) -> Tensor:
        """The RMS change of each normalised state column in one logged step."""
        change = (self.sample.next_states - self.sample.states) / self.normaliser.radius
        return change.square().mean(0).sqrt().clamp(min=_STILL)

    @property
    def moving(self) -> Tensor:
        """Whether each state column ever changes within a logged run."""
        return self.step_sizes > _STILL

    @cached_property
    def dimension(self) -> int:
        """Of the manifold that the states lie on."""
        manifold = self.normaliser.manifold
        rank = int(torch.linalg.matrix_rank(manifold.covariance, rtol=NULL_VARIANCE))
        return max(1, rank - manifold.codimension)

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
        return self._noise_levels[self.coverage.nearest_landmark(x)]

    def rng(self, stream: int) -> Rng:
        """Random numbers from the fit's seed, for one `Stream`."""
        return self.summary.rng(stream)
