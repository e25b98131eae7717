"""Behaviour cloning over a finite set of actions: a classifier, and its likeliest action."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..numerics.ensemble import fit_classifiers, training_steps
from ..numerics.linalg import in_chunks
from ..numerics.sampling import Rng, Stream
from ..policies.greedy import GreedyPolicy, nearest
from ..policies.network import StateNetwork
from ..problem.control_problem import Problem
from ..records import record
from ..signals.transitions import Transitions
from .merit import merit_weights

# Networks whose mean logits are the clone's: a budget. An argmax forgives most of their errors.
_MEMBERS = 3
# The log of the least chance of an action. A network's smaller ones say nothing of the logger.
_LEAST_LOG_CHANCE = math.log(1e-4)


@record("FiniteClone")
@dataclass(frozen=True)
class FiniteClone:
    """`Clone` for `Problem.finite_actions`. The scores of its ``law`` are the logger's logits."""

    dimension: ClassVar[int] = 1

    law: GreedyPolicy

    @classmethod
    def fit(cls, problem: Problem[Any], rows: Transitions, effort: float | None) -> Self:
        """A logged action that is not in the set counts as the nearest that is."""
        finite, rng = problem.finite_actions, problem.plant.rng(Stream.CLONE)
        assert finite is not None
        blank = StateNetwork.untrained(problem.plant, [len(finite)], rng)
        x = in_chunks(lambda states: blank.inputs(states).float(), rows.states)
        labels = torch.eye(len(finite)).to(x)[nearest(rows.actions, finite)]
        steps = training_steps(len(rows), effort or 0)
        stack = fit_classifiers(x, labels, merit_weights(rows), _MEMBERS, steps, rng)
        return cls(GreedyPolicy(replace(blank, network=stack.copy(torch.float64)), finite))

    def log_chances(self, states: Tensor) -> Tensor:
        """Of each action under the logging policy, shape (n, k)."""
        return self.law.scorer.scores(states).log_softmax(1).clamp(min=_LEAST_LOG_CHANCE)

    def suits(self, problem: Problem[Any]) -> bool:
        finite = problem.finite_actions
        return finite is not None and torch.equal(finite, self.law.actions)

    def sample(self, states: Tensor, rng: Rng) -> Tensor:
        """By the Gumbel-max trick."""
        logs = self.log_chances(states)
        return self.law.actions[(logs - (-rng.uniform(*logs.shape).log()).log()).argmax(1)]

    def divergence(self, states: Tensor, actions: Tensor) -> Tensor:
        """Of the logger with the chances of this action and of its likeliest one swapped."""
        logs = self.log_chances(states)
        usual, taken = logs.amax(1), logs.gather(1, nearest(actions, self.law.actions)[:, None])
        return (usual.exp() - taken[:, 0].exp()) * (usual - taken[:, 0])

    def constant(self, actions: Tensor) -> Tensor:
        return self.law.actions[nearest(actions.mean(0, keepdim=True), self.law.actions)[0]]
