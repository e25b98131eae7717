"""The global solver for many dimensions: when it is needed, and how long it runs."""

import math
from collections.abc import Sequence

import torch

from ..numerics.features import Features
from ..numerics.iteration import Solution
from ..numerics.progress import progress
from ..problem.control_problem import ControlProblem
from ..simulation.optimality_gap import OptimalityGap
from .base import Candidate, SolveContext, Solver
from .fitted_argmax import FittedArgmax
from .fitted_hjb import FittedHJB

# The rounds of the two stages at an effort of 1: a budget. In each the learning rate falls to
# nearly zero.
_STAGES = (140, 460)
# The same for a finite set of actions, whose argmax needs only the sign of each advantage.
_FINITE_STAGES = (50, 150)
# The shares of a stage at which the policy is scored. The best is kept, as the last may be worse.
_CHECKPOINTS = (0.5, 0.75, 0.9, 1.0)
# The second stage is skipped if the first trails a policy that works by more than this share of
# the way to the best reward (`OptimalityGap.shortfall`).
_MAX_EXTRA_SHORTFALL = 0.1
# More effort is advised if the second stage made more than this share of the whole gain.
_STILL_GAINING = 0.1
# The most state dimensions, unless it is pinned: beyond, a round is slow and its particles too few.
_MAX_DIMENSION = 24
# The most actions, unless it is pinned, for the same reasons.
_MAX_ACTIONS = 8
# A task is one of regulation if a quadratic leaves under this share of its reward's variance.
_BOWL_MISFIT = 0.3
# Logged rows on which that quadratic is fitted: a budget.
_BOWL_ROWS = 2000


class NetworkHJB(Solver):
    basis = "network"
    needs_effort = True
    takes_finite = True

    def is_needed(self, problem: ControlProblem, context: SolveContext) -> bool:
        """Not if the task is settled, or if it is one of regulation, which has one optimum."""
        plant = problem.plant
        if problem.finite_actions is not None:
            return True  # The table was too coarse to be conclusive, and no regulator backs it up.
        if plant.dimension > _MAX_DIMENSION or len(problem.bounds[0]) > _MAX_ACTIONS:
            return False
        if _is_bowl(problem):
            is_linear = not len(plant.dynamics.design.features.centres) and not plant.termination
            if is_linear or not _gaps(context)[0].is_lost:
                return False
        return not max(_gaps(context)).is_settled

    def solve(
        self, problem: ControlProblem, context: SolveContext, warm_starts: Sequence[Candidate]
    ) -> list[Candidate]:
        settings, evaluator = context.settings, context.evaluator
        gap = OptimalityGap(-math.inf, math.inf, True)
        is_finite = problem.finite_actions is not None
        incumbent, effort = max(_gaps(context), default=gap), settings.solver_effort or 1
        stages = _FINITE_STAGES if is_finite else _STAGES
        is_brief = not (settings.solver_effort or settings.pin("value_basis"))  # No other applies.
        pessimism = evaluator.penalty_weight / problem.objective.scale
        iteration = (FittedArgmax if is_finite else FittedHJB)(problem, pessimism)
        best = iteration.policy
        shortfalls: list[float] = []
        rounds, status = 0, "converged"

        def checkpoint() -> None:
            nonlocal best, gap
            if (latest := OptimalityGap.of(evaluator, (policy := iteration.policy).act)) > gap:
                best, gap = policy, latest
                shortfalls.append(latest.shortfall)

        try:
            for stage in stages[:1] if is_brief else stages:
                count, before = math.ceil(effort * stage), gap
                if settings.max_iterations and settings.max_iterations - rounds < count:
                    count, status = settings.max_iterations - rounds, "max_iterations"
                is_first, scored = not rounds, {math.ceil(s * count) for s in _CHECKPOINTS}
                for done in (bar := progress(count, "Solving")):
                    iteration.improve(done / count, is_first)
                    rounds += 1
                    if done + 1 in scored:
                        checkpoint()
                        bar.set_postfix_str(f"{gap.shortfall:.0%} short of the bound", False)
                is_behind = gap.shortfall > incumbent.shortfall + _MAX_EXTRA_SHORTFALL
                if gap.is_settled:
                    break
                if is_behind and not incumbent.is_lost:
                    # A shortened stage is no fair trial.
                    status = "improving" if status == "converged" and effort < 1 else status
                    break
            else:
                gain = before.shortfall - gap.shortfall
                if status == "converged" and gain > _STILL_GAINING * abs(1 - gap.shortfall):
                    status = "improving"
        except KeyboardInterrupt:
            status = "interrupted"
            checkpoint()
        if not shortfalls:
            status = "diverged"
        solution = Solution(status, rounds, gap.shortfall, tuple(shortfalls), "fitted_hjb")
        of_lqr = next((c.choices for c in warm_starts if not c.runner_up), {})
        return [Candidate(best, None, solution, of_lqr | {"value_basis": self.basis})]


def _gaps(context: SolveContext) -> list[OptimalityGap]:
    """Of the policies found so far, the LQR first."""
    policies = {id(c.policy): c.policy for c in context.found if not c.runner_up}
    if new := {key: policy.act for key, policy in policies.items() if key not in context.gaps}:
        gaps = OptimalityGap.of_each(context.evaluator, list(new.values()))
        context.gaps.update(zip(new, gaps, strict=True))
    return [context.gaps[key] for key in policies]


def _is_bowl(problem: ControlProblem) -> bool:
    rows = problem.plant.sample[:_BOWL_ROWS]
    rewards = problem.objective.state_reward(rows.states, rows.actions)
    x = problem.plant.normaliser.normalise(rows.states)
    terms = Features.polynomial(x, quadratic=True)(x)
    misses = rewards - terms @ (torch.linalg.pinv(terms) @ rewards)
    return bool(misses.var() < _BOWL_MISFIT * rewards.var())
