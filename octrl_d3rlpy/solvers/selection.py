"""Which of the solvers' policies to keep, when they are listed from the simplest up."""

from collections.abc import Sequence
from dataclasses import replace

from ..problem.settings import Settings
from ..simulation.evaluator import PolicyEvaluator
from ..simulation.rollout import StateFeedback
from .base import Candidate

# A discount hides most of what a failure loses, so that a dash and a fall may outscore staying up.
# Unless it is the user's own, it gives way to this one.
_FAR_SIGHTED = 0.999
# Support changes slowly, and is taken once in this many steps.
_STRIDE = 4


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
            problem.spec, gamma=max(settings.gamma, _FAR_SIGHTED) ** problem.plant.stride
        )
        evaluator = replace(evaluator, problem=replace(problem, spec=spec))
    return candidates[evaluator.select_best(_scores_on_the_data(evaluator, policies))]


def _scores_on_the_data(
    evaluator: PolicyEvaluator, policies: Sequence[StateFeedback]
) -> list[float]:
    """As in the verdict, a run that leaves the data may have failed: it then earns the worst."""
    problem, runs = evaluator.problem, evaluator.run(policies)
    lost = runs.measure(problem.uncertainty.out_of_support, _STRIDE).cummax(0).values
    rewards = runs.rewards - lost * (runs.rewards - problem.worst_reward).clamp(min=0)
    return (
        evaluator.returns(replace(runs, rewards=rewards)).view(len(policies), -1).mean(1).tolist()
    )
