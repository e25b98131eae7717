"""How far a policy is from solving its task, which tells whether a dearer solver is worth it."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from .evaluator import PolicyEvaluator
from .rollout import StateFeedback

# A policy is lost, and a dearer solver may help, if more than this share of its runs are.
_LOST_RUNS = 0.15
# A run is lost if it ends short of the best reward by more than this share of the way to it.
_LOST_SHORTFALL = 0.25
# The share of the way to the best reward under which too little is left for a dearer solver.
_SETTLED_SHORTFALL = 0.05
# The least length of that way, in reward scales a step: a guard against division by nearly zero.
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
        return cls.of_each(evaluator, [policy])[0]

    @classmethod
    def of_each(cls, evaluator: PolicyEvaluator, policies: Sequence[StateFeedback]) -> list[Self]:
        """In one batch of rollouts."""
        problem, steps = evaluator.problem, evaluator.discounted_length
        plant, objective, runs = problem.plant, problem.objective, evaluator.run(policies)
        returns, best = evaluator.returns(runs), evaluator.upper_bound / steps
        lasting = 1 / (1 + steps * plant.behaviour.terminals / plant.behaviour.count)
        idle = plant.normaliser.action_centre.expand(len(plant.landmarks), -1)
        anywhere = float(objective.state_reward(plant.landmarks, idle).mean())
        way = best - min(lasting * problem.logged_reward, anywhere)
        way = max(way, _LEAST_FORGONE * objective.scale)

        late = (runs.clipped_rewards(problem) * runs.alive[1:])[-evaluator.horizon // 5 :].mean(0)
        if objective.ending_is_goal:
            late = late + best * (1 - runs.alive[-1])
        returns, late = (part.view(len(policies), -1) for part in (returns, late))
        logged = slice(returns.shape[1] // 2)
        lost = (best - late[:, logged] > _LOST_SHORTFALL * way).double().mean(1) > _LOST_RUNS
        shortfalls = (best - returns[:, logged].mean(1) / steps) / way
        return list(map(cls, returns.mean(1).tolist(), shortfalls.tolist(), lost.tolist()))

    @property
    def is_settled(self) -> bool:
        return self.shortfall < _SETTLED_SHORTFALL and not self.is_lost
