"""Improvement on a clone: the HJB equation with the distance from the logger in the action's cost.

With ``(a - clone(x))' inv(S) (a - clone(x)) / (2 step)`` added to the cost, for the logger's noise
covariance S, the Fenchel maximiser is ``clone(x) + step S G(x)' grad V(x)``. So an action
moves only as far as the log has tried others, and not at all where the log has no noise. It is the
KL-regularised control of Todorov, "Linearly-solvable Markov decision problems" (2006). Over a
finite set the maximiser is the argmax of ``log logger(a | x) + step advantage(x, a)``.
"""

from collections.abc import Iterator

from torch import Tensor

from ..imitation.classifier import FiniteClone
from ..imitation.clone import Clone
from ..numerics.linalg import in_chunks
from ..numerics.progress import progress
from ..policies.base import FeedbackLaw
from ..problem.control_problem import ControlProblem
from .fitted_argmax import FittedArgmax
from .fitted_hjb import FittedHJB

#: The root mean square distances from the clone that are tried, in the logger's deviations.
DISTANCES = (0.5, 1.0, 2.0)
# Rounds at each distance, at an effort of 1: a budget. As many again first learn the clone
# and its value.
_ROUNDS = 25
# A step so small that the maximiser is linear in it, in the logger's deviations.
_PROBE = 1e-3
# The longest step at any one state, as a multiple of the distance.
_LONGEST = 2.0
# What a typical advantage adds to a logit at a distance of 1. At the first distance it then about
# outweighs a logger that takes its own action seven times as often as another.
_LOGITS = 4.0


class AnchoredHJB(FittedHJB):
    """Its particles start from the logged states, with the logger's noise."""

    def __init__(
        self, problem: ControlProblem, pessimism: float, clone: Clone, origins: Tensor
    ) -> None:
        self._clone, self.distance = clone, 0.0
        super().__init__(problem, pessimism, origins)

    def _noise(self, done: float) -> Tensor:
        low, high = self._problem.bounds
        return self._clone.noise / (high - low)

    def _other_slopes(self, states: Tensor, actions: Tensor) -> Tensor | float:
        return super()._other_slopes(states, actions) if self.distance else 0.0

    def _proximal_step(
        self, states: Tensor, actions: Tensor, costates: Tensor, unit: Tensor
    ) -> Tensor:
        anchor, deviations = in_chunks(self._clone.law.act, states), self._clone.noise
        if not self.distance:
            return anchor

        def moved(step: Tensor) -> Tensor:
            price = (1 / (step * deviations.square())).expand_as(anchor)
            return self._cost.maximiser(costates + price * anchor, states, price)

        probe = _PROBE / ((costates * deviations).square().mean().sqrt() + 1e-12 * unit.mean())
        rates = ((moved(probe) - anchor) / deviations).square().mean(1, keepdim=True).sqrt()
        rates = rates.maximum(_LONGEST * rates.mean()) / _LONGEST
        return moved(probe * self.distance / rates.clamp(min=1e-6 * _PROBE))


class AnchoredArgmax(FittedArgmax):
    """Its particles start from the logged states."""

    def __init__(
        self, problem: ControlProblem, pessimism: float, clone: FiniteClone, origins: Tensor
    ) -> None:
        self._clone, self.distance = clone, 0.0
        super().__init__(problem, pessimism, origins)

    def _noise(self, done: float) -> float:
        return super()._noise(1.0)

    def _stepped(self, states: Tensor, advantages: Tensor) -> Tensor:
        return self._clone.log_chances(states) + self.distance * _LOGITS * advantages


def improvements(
    problem: ControlProblem,
    pessimism: float,
    clone: Clone | FiniteClone,
    origins: Tensor,
    effort: float,
) -> Iterator[tuple[FeedbackLaw, int]]:
    """A policy for each of the `DISTANCES` in turn, with the rounds taken so far."""
    iteration = (
        AnchoredHJB(problem, pessimism, clone, origins)
        if isinstance(clone, Clone)
        else AnchoredArgmax(problem, pessimism, clone, origins)
    )
    rounds = max(round(effort * _ROUNDS), 2)
    for stage, distance in enumerate((0.0, *DISTANCES), 1):
        iteration.distance = distance
        for done in progress(rounds, "Improving"):
            iteration.improve((done + 1) / rounds, is_first=False)
        if distance:
            yield iteration.policy, stage * rounds
