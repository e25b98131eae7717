"""How far a policy is from solving its task, which tells whether a dearer solver is worth it."""

from typing import NamedTuple, Self

from .evaluator import PolicyEvaluator
from .rollout import StateFeedback

# A policy is lost if over this share of its runs end on this shortfall or more.
_LOST_RUNS, _LOST = 0.15, 0.25
# Under this shortfall there is little left to gain.
_SETTLED = 0.05
# Doing nothing in particular forgoes at least this many reward scales a step.
_LEAST_FORGONE = 0.01


class OptimalityGap(NamedTuple):
    """Of one policy.

    Attributes:
        score: As `PolicyEvaluator.scores` gives.
        shortfall: The share of the way to the best reward that it leaves, from the logged starts.
            The way begins at the logs' reward, or at that of evenly spread states if it is lower.
        is_lost: Whether more than a few of those runs end far from the best reward.
    """

    score: float
    shortfall: float
    is_lost: bool

    @classmethod
    def of(cls, evaluator: PolicyEvaluator, policy: StateFeedback) -> Self:
        problem, steps = evaluator.problem, evaluator.discounted_length
        plant, objective, runs = problem.plant, problem.objective, evaluator.run([policy])
        returns, best = evaluator.returns(runs), evaluator.upper_bound / steps
        lasting = 1 / (1 + steps * plant.behaviour.terminals / plant.behaviour.count)
        idle = plant.normaliser.action_centre.expand(len(plant.landmarks), -1)
        anywhere = float(objective.state_reward(plant.landmarks, idle).mean())
        way = best - min(lasting * problem.logged_reward, anywhere)
        way = max(way, _LEAST_FORGONE * objective.scale)

        late = (runs.clipped_rewards(problem) * runs.alive[1:])[-evaluator.horizon // 5 :].mean(0)
        if objective.ending_is_goal:
            late = late + best * (1 - runs.alive[-1])
        logged = slice(len(returns) // 2)
        lost = (best - late[logged] > _LOST * way).double().mean() > _LOST_RUNS
        shortfall = (best - float(returns[logged].mean()) / steps) / way
        return cls(float(returns.mean()), shortfall, bool(lost))

    @property
    def is_settled(self) -> bool:
        return self.shortfall < _SETTLED and not self.is_lost
