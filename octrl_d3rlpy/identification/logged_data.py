"""What a fit keeps of its log: all that an objective and the tests of a model need."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from ..numerics.linalg import NULL_VARIANCE
from ..numerics.ridge import Regression
from ..numerics.sampling import Rng
from ..records import record
from ..signals.transitions import Transitions
from .normaliser import Normaliser
from .summary import BehaviourStats, DatasetSummary

# The fewest starts to solve from: a single logged run would make its one start the whole task.
_MIN_STARTS = 4
# RMS change in a step, in half-ranges, under which a column is constant: a guard against rounding.
_STILL = 1e-6


class LoggedData(ABC):
    """States and actions are in the data's own units.

    Attributes:
        summary: Totals, ranges and a bounded sample of the data.
        behaviour: How the logging policy fared, in the whole log even if a subsample was fitted.
        normaliser: Scales, hard stops and the manifold of the states.
    """

    summary: DatasetSummary
    behaviour: BehaviourStats
    if TYPE_CHECKING:  # A field of some subclasses, and a property of others.

        @property
        def normaliser(self) -> Normaliser: ...

    @property
    @abstractmethod
    def unit_landmarks(self) -> Tensor:
        """A few hundred logged states that cover the data evenly, normalised."""

    @property
    def landmarks(self) -> Tensor:
        return self.normaliser.denormalise(self.unit_landmarks)

    @property
    def device(self) -> torch.device:
        return self.normaliser.centre.device

    @property
    def sample(self) -> Transitions:
        """Up to 12,000 of the non-terminal transitions, in random order."""
        return self.summary.sample

    @property
    def can_end(self) -> bool:
        """Whether some logged episode terminated."""
        return self.summary.terminals > 0

    @property
    def starts(self) -> Tensor:
        """The fitted episodes' first states, topped up with other states if they are few."""
        firsts = self.summary.starts.states
        return torch.cat([firsts, self.sample.states[: max(_MIN_STARTS - len(firsts), 0)]])

    @property
    def count(self) -> int:
        """The number of transitions fitted."""
        return self.summary.count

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

    @property
    def one_step(self) -> Regression | None:
        """The change of a normalised state in a row, if a model of that was fitted."""
        return None

    def arrivals(self, rows: Transitions) -> Tensor:
        """Where logged steps lead, as well as is known."""
        return rows.next_states

    def expected(self, states: Tensor, actions: Tensor) -> Tensor:
        """The next states by the one-step model. Without one, nothing is known to move."""
        return states

    def last_actions(self, states: Tensor) -> Tensor | None:
        """The action before each state, if the states hold it."""
        return None

    def rng(self, stream: int) -> Rng:
        """Random numbers from the fit's seed, for one `Stream`."""
        return self.summary.rng(stream)


@record("KeptLog")
@dataclass(frozen=True)
class KeptLog(LoggedData):
    """`LoggedData` by itself, for a plant whose model is not one of these states."""

    summary: DatasetSummary
    behaviour: BehaviourStats
    normaliser: Normaliser
    cover: Tensor

    @classmethod
    def of(cls, summary: DatasetSummary, behaviour: BehaviourStats, normaliser: Normaliser) -> Self:
        return cls(summary.without_runs, behaviour, normaliser, normaliser.cover(summary))

    @property
    def unit_landmarks(self) -> Tensor:
        return self.cover
