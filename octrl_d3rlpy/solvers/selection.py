"""Which of the solvers' policies to keep, when they are listed from the simplest up."""

from collections.abc import Sequence
from dataclasses import replace

from ..problem.settings import Settings
from ..simulation.evaluator import PolicyEvaluator
from ..simulation.rollout import StateFeedback
from .base import Candidate

# The least discount a row for ranking policies that can fail, unless the user gave one. A shorter
# one hides what a failure loses, so a dash and a fall outscore staying up. Probably set on Hopper.
_FAR_SIGHTED_GAMMA = 0.999
# Steps between evaluations of the support, which changes slowly: a budget.
_SUPPORT_STRIDE = 4


def select(
    evaluator: PolicyEvaluator, candidates: list[Candidate], settings: Settings
) -> Candidate:
    """The first that the model cannot tell from the best."""
    if len(candidates) == 1:
        return candidates[0]
    problem, policies = evaluator.problem, [c.policy.act for c in candidates]
    if not problem.can_fail:
        return candidates[evaluator.select_best(evaluator.scores(policies))]
    if settings.may_lengthen:
        spec = replace(
            problem.spec, gamma=max(settings.gamma, _FAR_SIGHTED_GAMMA) ** problem.plant.stride
        )
        evaluator = replace(evaluator, problem=replace(problem, spec=spec))
    return candidates[evaluator.select_best(_scores_on_the_data(evaluator, policies))]


def _scores_on_the_data(
    evaluator: PolicyEvaluator, policies: Sequence[StateFeedback]
) -> list[float]:
    """As in the verdict, a run that leaves the data may have failed: it then earns the worst."""
    problem, runs = evaluator.problem, evaluator.run(policies)
    lost = runs.measure(problem.uncertainty.out_of_support, _SUPPORT_STRIDE).cummax(0).values
    rewards = runs.rewards - lost * (runs.rewards - problem.worst_reward).clamp(min=0)
    return (
        evaluator.returns(replace(runs, rewards=rewards)).view(len(policies), -1).mean(1).tolist()
    )
