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
from ..problem.control_problem import ControlProblem
from ..problem.settings import Settings
from ..simulation.evaluator import PolicyEvaluator
from ..simulation.rollout import Rollouts
from .base import Candidate
from .lqr import LQROptions, held

# Steps for which each gentler regulator is designed to hold its action, tried in this order.
_HOLDS = (2, 4, 8, 16)
# The errors that a loop should survive: a factor on the plant's gain, and steps of further delay.
_ERRORS = ((2.0, 0), (0.6, 0), (1.0, 1), (1.5, 1))
# The shares of the logged states on which a gentle regulator may take over from another policy.
_SWITCH_SHARES = (0.3, 0.05, 0.01)
# What surviving more errors may cost, as a share of the regret: the best policy's gap to the bound.
_PRICE = 0.02
# Actions that cost under this share of that regret are all but free: nothing holds the gain down.
_CHEAP_SHARE = 0.01
# What surviving more errors may then cost, as a share of the regret.
_CHEAP_PRICE = 0.2
# What less travel of the actions may cost by itself, as a share of the regret.
_TRAVEL_PRICE = 0.005
# Travel counts as less if it is under this share of that of the policy chosen so far.
_CALMER_TRAVEL = 0.8
# The further share of the runs that a gentler policy may end in failure. Probably set on Hopper.
_MORE_FAILED = 0.01
# Scores within this share of the regret are a tie, which the widest gentle region wins.
_TIE = 0.001
# The mean move in a step, as a share of an action's range, under which a loop at rest is quiet.
_QUIET_JITTER = 0.01
# Runs at whose ends the margins are tested: a budget.
_POINTS = 3
# The largest share of the runs whose ending far off the data is taken for the model's accident.
_STRAY_SHARE = 0.25


class _Performance(NamedTuple):
    """Of one policy, with noisy sensors.

    Attributes:
        score: The evaluator's.
        failed: The share of the runs that end in failure.
        effort: What its actions cost of the score.
        travel: The mean move of an action in a step, as a share of its range.
        jitter: The same in the last third of the runs.
        ends: The last states of a few of the runs.
        counted: The runs that these figures are of; `failed` is of all.
    """

    score: float
    failed: float
    effort: float
    travel: float
    jitter: float
    ends: Tensor
    counted: Tensor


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
    price = (_CHEAP_PRICE if first.effort < _CHEAP_SHARE * forgone else _PRICE) * forgone
    chosen, incumbent, survived = best, first, _survived(evaluator, best.policy, first.ends)
    for hold in _HOLDS:
        if survived == len(_ERRORS) and incumbent.jitter < _QUIET_JITTER:
            break
        options = list(_gentler(evaluator, best, regulators, hold, settings))
        trials = _performances(evaluator, [option.policy for option in options], first.counted)
        scores = [t.score if t.failed <= first.failed + _MORE_FAILED else -math.inf for t in trials]
        if not max(scores) >= first.score - price - evaluator.tie:
            break
        # The first has the widest gentle region, so it wins unless that costs anything.
        place = next(i for i, s in enumerate(scores) if s >= max(scores) - _TIE * forgone)
        trial = trials[place]
        calmer = trial.travel < _CALMER_TRAVEL * incumbent.travel
        calmer &= trial.score >= incumbent.score - _TRAVEL_PRICE * forgone
        survives = _survived(evaluator, options[place].policy, trial.ends)
        if survives > survived or (survives == survived and calmer):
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


def _counted(problem: ControlProblem, runs: Rollouts) -> Tensor:
    """All but a few runs that end far off the data.

    The model says nothing there, and the penalty of one such run can outweigh all the others. A
    regulator that never reaches the goal would then seem as good as the policy that does.
    """
    is_near = problem.uncertainty.ood_penalty(runs.states[-1]) < 1
    strayed = ~is_near & (runs.alive[-1] > 1 / 2)
    return ~(strayed & (strayed.sum() <= _STRAY_SHARE * len(strayed)))


def _performances(
    evaluator: PolicyEvaluator, policies: list[FeedbackLaw], counted: Tensor | None = None
) -> list[_Performance]:
    """On the ``counted`` runs; or of one policy, which then says which those are."""
    problem, count = evaluator.problem, len(policies)
    runs, (low, high) = evaluator.run([policy.act for policy in policies]), problem.bounds
    weights = runs.weights(problem.objective.gamma)[:-1]
    costs = -problem.objective.action_reward(
        runs.states[:-1].flatten(0, 1), runs.actions.flatten(0, 1)
    )
    efforts = ((costs - costs.min()).view_as(weights) * weights).sum(0)
    moves = (runs.actions.diff(dim=0).abs() / (high - low)).mean(2) * runs.alive[1:-1]
    failures = 1 - runs.alive[-1] if problem.can_fail else 0 * runs.alive[-1]
    counted = _counted(problem, runs) if counted is None else counted
    scores, effort, travel, jitter = (
        part.view(count, -1)[:, counted].mean(1).tolist()
        for part in (
            evaluator.returns(runs),
            efforts,
            moves.mean(0),
            moves[-len(moves) // 3 :].mean(0),
        )
    )
    failed = failures.view(count, -1).mean(1).tolist()
    ends = runs.states[-1].unflatten(0, (count, -1))[:, counted][:, :_POINTS]
    figures = zip(scores, failed, effort, travel, jitter, ends, strict=True)
    return [_Performance._make((*own, counted)) for own in figures]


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
