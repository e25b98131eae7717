"""The most that a step can earn, which no prediction may exceed."""

from dataclasses import replace
from typing import Any

from ..numerics.linalg import in_chunks
from ..problem.control_problem import Problem
from ..problem.rewards.base import StateReward
from ..problem.rewards.regression import RegressedReward

# A rank among the logged rows. A fitted reward's true peak is taken to be at most as far above the
# best row as that is above the row of this rank.
_RUNNER_UP = 10


def optimistic_reward(problem: Problem[Any]) -> StateReward:
    """The state reward, with a higher cap if it is a fitted one.

    The solver trusts no fitted reward above the best logged one, but few rows lie at the true peak.
    """
    reward, rows = problem.objective.state_reward, problem.data.sample
    if not isinstance(reward, RegressedReward):
        return reward
    best = in_chunks(reward, rows.states, rows.actions).topk(min(_RUNNER_UP, len(rows))).values
    return replace(reward, high=reward.high + float(best[0] - best[-1]))


def ceiling_of(problem: Problem[Any], simulated: float) -> float:
    """Given the best reward of any simulated step.

    A known reward allows what it gave in the log or the simulation. A fitted one may peak a little
    higher, but a reward that was never positive is taken for a cost, which cannot be.
    """
    objective, rows = problem.objective, problem.data.sample
    best_action = float(objective.action_reward(rows.states, rows.actions).max())
    if problem.spec.reward is not None or problem.spec.regression is None:
        logged = objective.reward(rows.states, rows.actions, rows.next_states)
        return max(float(logged.max()), simulated)
    ceiling = max(optimistic_reward(problem).high + best_action, simulated)
    is_cost = problem.spec.as_logged and not (rows.rewards > 0).any()
    return min(ceiling, 0.0) if is_cost else ceiling
