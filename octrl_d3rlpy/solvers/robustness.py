"""Among policies of about the same return, the one that survives model errors and moves least.

An optimal policy for a cheap action is nearly deadbeat, and one step of lag sets it oscillating.
Its rivals are regulators that were designed for longer and longer holds of the action.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median_low
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.batches import Array
from ..numerics.margins import pulse_test
from ..policies.base import FeedbackLaw
from ..policies.linear import LQRPolicy
from ..policies.switching import SwitchingPolicy
from ..problem.settings import Settings
from ..simulation.evaluator import PolicyEvaluator
from .base import Candidate
from .lqr import LQROptions, held

_HOLDS = (2, 4, 8, 16)
# The errors to survive: a factor on the gain, and steps of delay.
_ERRORS = ((2.0, 0), (0.6, 0), (1.0, 1), (1.5, 1))
# The shares of the logged states on which a gentle regulator may take over from another policy.
_SWITCH_SHARES = (0.3, 0.05, 0.01)
# Survival may cost this share of the reward that the best policy forgoes. If the action's cost is
# under the second share of that, nothing holds the gain down, and it may cost the third.
_PRICE, _UNPRICED, _UNPRICED_PRICE = 0.02, 0.01, 0.2
# Less travel alone may cost this share, if it is under this share of the travel.
_TRAVEL_PRICE, _LESS = 0.005, 0.8
# Neither may cost more than this share of the runs, where episodes can fail.
_MORE_FAILED = 0.01
# A loss of this share is none.
_FREE = 0.001
# A loop at rest whose actions move by under this share of their range in a step is quiet enough.
_QUIET = 0.01
# Margins are taken at the ends of this many runs.
_POINTS = 3


class _Performance(NamedTuple):
    """Of one policy, with noisy sensors.

    Attributes:
        score: The evaluator's.
        failed: The share of the runs that end in failure.
        effort: What its actions cost of the score.
        travel: The mean move of an action in a step, as a share of its range.
        jitter: The same in the last third of the runs.
        ends: The last states of a few of the runs.
    """

    score: float
    failed: float
    effort: float
    travel: float
    jitter: float
    ends: Tensor


def select_robust(
    evaluator: PolicyEvaluator, best: Candidate, regulators: Sequence[Candidate], settings: Settings
) -> Candidate:
    """The best candidate, or a gentler one. ``regulators`` are the LQR's own."""
    pinned, best = settings.pin("hold"), replace(best, choices=best.choices | {"hold": 1})
    if pinned == 1 or "quadratic" not in best.choices:  # It has no regulator to soften.
        return best
    evaluator = replace(evaluator.subsample_starts(), noisy_sensors=True)
    if pinned:
        options = list(_gentler(evaluator, best, regulators, pinned, settings))
        return options[evaluator.select_best(evaluator.scores([c.policy.act for c in options]))]
    (first,) = _performances(evaluator, [best.policy])
    forgone = max(evaluator.upper_bound - first.score, 0)
    price = (_UNPRICED_PRICE if first.effort < _UNPRICED * forgone else _PRICE) * forgone
    chosen, incumbent, survived = best, first, _survived(evaluator, best.policy, first.ends)
    for hold in _HOLDS:
        if survived == len(_ERRORS) and incumbent.jitter < _QUIET:
            break
        options = list(_gentler(evaluator, best, regulators, hold, settings))
        trials = _performances(evaluator, [option.policy for option in options])
        scores = [t.score if t.failed <= first.failed + _MORE_FAILED else -math.inf for t in trials]
        if not max(scores) >= first.score - price - evaluator.tie:
            break
        # The first has the widest gentle region, so it wins unless that costs anything.
        place = next(i for i, s in enumerate(scores) if s >= max(scores) - _FREE * forgone)
        trial = trials[place]
        calmer = trial.travel < _LESS * incumbent.travel
        calmer &= trial.score >= incumbent.score - _TRAVEL_PRICE * forgone
        survives = _survived(evaluator, options[place].policy, trial.ends)
        if survives + calmer / 2 > survived:
            chosen, incumbent, survived = options[place], trial, survives
    return chosen


def _gentler(
    evaluator: PolicyEvaluator,
    best: Candidate,
    regulators: Sequence[Candidate],
    hold: int,
    settings: Settings,
) -> Iterator[Candidate]:
    """The regulator for a longer hold; alone, and near its equilibrium in place of ``best``."""
    problem, options = evaluator.problem, LQROptions(*best.choices["quadratic"])
    sharp = next(c.policy for c in regulators if c.choices["quadratic"] == options)
    assert isinstance(sharp, LQRPolicy)
    gentle, choices = held(problem, sharp, options, hold, settings), best.choices | {"hold": hold}
    if best.policy is sharp:
        yield Candidate(gentle, best.critic and gentle, gentle.solution, choices)
        return
    outer = best.policy.global_policy if isinstance(best.policy, SwitchingPolicy) else best.policy
    distances = gentle.distance(problem.plant.landmarks)
    for level in (torch.inf, *(float(distances.quantile(share)) for share in _SWITCH_SHARES)):
        yield replace(best, policy=SwitchingPolicy(outer, gentle, level), choices=choices)


def _performances(evaluator: PolicyEvaluator, policies: list[FeedbackLaw]) -> list[_Performance]:
    problem, count = evaluator.problem, len(policies)
    runs, (low, high) = evaluator.run([policy.act for policy in policies]), problem.bounds
    weights = runs.weights(problem.objective.gamma)[:-1]
    costs = -problem.objective.action_reward(
        runs.states[:-1].flatten(0, 1), runs.actions.flatten(0, 1)
    )
    efforts = ((costs - costs.min()).view_as(weights) * weights).sum(0)
    moves = (runs.actions.diff(dim=0).abs() / (high - low)).mean(2) * runs.alive[1:-1]
    failures = (1 - runs.alive[-1]) * problem.can_fail
    scores, failed, effort, travel, jitter = (
        part.view(count, -1).mean(1).tolist()
        for part in (
            evaluator.returns(runs),
            failures,
            efforts,
            moves.mean(0),
            moves[-len(moves) // 3 :].mean(0),
        )
    )
    ends = runs.states[-1].unflatten(0, (count, -1))[:, :_POINTS]
    return list(map(_Performance, scores, failed, effort, travel, jitter, ends))


def _survived(evaluator: PolicyEvaluator, policy: FeedbackLaw, ends: Tensor) -> int:
    """How many of the errors the loop survives, at rest from most of these states."""
    problem = evaluator.problem
    states = ends.repeat_interleave(2 * len(problem.bounds[0]), 0)

    def loop(pulse: Array) -> Array:
        nonlocal states
        actions = policy.act(states)
        states = problem.plant.step(states, actions + actions.new_tensor(pulse))
        return actions.cpu().numpy()

    tested = pulse_test(loop, len(ends), problem.bounds_array, evaluator.horizon // 2)
    return median_low(sum(point.survives(*error) for error in _ERRORS) for point in tested)
