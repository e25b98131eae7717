"""Policy improvement at prediction time: a rollout algorithm, in Bertsekas's sense."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..problem.control_problem import ControlProblem
from ..records import record
from ..simulation.rollout import rollout
from .base import Critic, FeedbackLaw

# Saved lookahead policies depend on these two.

# Steps for which a plan holds its action to change course; to nudge, it holds it for one. Set on
# Pendulum.
_LONG_HOLD = 6
# Reward scales by which a plan must beat the base policy, since the model cannot resolve less. Set
# on Pendulum.
_TIE = 0.005


@record("Lookahead")
@dataclass(frozen=True)
class Lookahead:
    """Simulates a few plans in the model, and takes the first action of the best.

    A plan holds an extreme action for a few steps and then follows the base policy.

    Attributes:
        problem: The model and the objective.
        steps: How far each plan is simulated before the critic takes over.
        penalty_weight: What one unit of uncertainty penalty costs in each step.
    """

    problem: ControlProblem
    steps: int
    penalty_weight: float

    @cached_property
    def _plans(self) -> tuple[Tensor, Tensor]:
        """Each plan's action, shape (p, 1, m), and its duration; the first is the base policy."""
        low, high = self.problem.bounds
        middle, axes = (low + high) / 2, torch.diag(high - low) / 2
        finite = self.problem.finite_actions
        extremes = torch.cat([middle + axes, middle - axes]) if finite is None else finite
        holds = sorted({1, min(_LONG_HOLD, self.steps)})
        actions, durations = zip((middle, 0), *itertools.product(extremes, holds), strict=True)
        return torch.stack(actions)[:, None], low.new_tensor(durations)[:, None, None]

    def act(self, base: FeedbackLaw, critic: Critic, states: Tensor) -> Tensor:
        problem, (forced, durations) = self.problem, self._plans
        plans, size = len(forced), forced.shape[2]

        def control(t: int, states: Tensor) -> Tensor:
            plain = base.act(states).reshape(plans, -1, size)
            return torch.where(durations > t, forced, plain).reshape(-1, size)

        runs = rollout(problem, control, states.repeat(plans, 1), self.steps)
        gamma = problem.objective.gamma
        earned, weight = runs.penalised_return(problem, self.penalty_weight, gamma=gamma)
        total = (earned + weight * critic.value(runs.states[-1])).reshape(plans, -1)
        best = (total + _TIE * problem.objective.scale * (durations[:, 0] == 0)).argmax(0)
        firsts = runs.actions[0].reshape(plans, -1, size)
        return firsts.gather(0, best[None, :, None].expand(1, -1, size))[0]
