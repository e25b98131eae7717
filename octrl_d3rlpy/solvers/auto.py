"""Runs the solvers that apply, the cheapest first, and selects what does best in the model."""

import warnings
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from ..numerics.iteration import ConvergenceWarning, DivergenceError, Solution
from ..policies.base import Critic, FeedbackLaw
from ..policies.lookahead import Lookahead
from ..policies.solved import SolvedPolicy
from ..problem.coarse import choose_stride, coarsened
from ..problem.control_problem import ControlProblem
from ..problem.settings import Settings, warn_unused
from ..simulation.evaluator import PolicyEvaluator
from .base import Candidate, SolveContext, Solver
from .imex import IMEX
from .lqr import LQR, is_linear_quadratic
from .network import NetworkHJB
from .policy_evaluation import fit_critic
from .policy_iteration import PolicyIteration
from .robustness import select_robust
from .selection import select

#: The first always runs, since the others start from it; unless the actions are a finite set.
SOLVERS: tuple[Solver, ...] = (LQR(), IMEX(), PolicyIteration(), NetworkHJB())

#: Reward scales charged for a step that the model knows nothing of: all that a step can earn.
PESSIMISM = 1.0


@torch.no_grad()
def solve(
    problem: ControlProblem, settings: Settings, previous: SolvedPolicy | None = None
) -> SolvedPolicy:
    """Finds the policy.

    Args:
        problem: The model and the objective.
        settings: The solvers' limits and any pinned choices.
        previous: Solved on the same plant; its choices and its reward-free work are reused.

    Raises:
        DivergenceError: If the value or the policy is not finite.
    """
    rowwise = problem.enforcing_limits()
    eligible, pessimism = _eligible(rowwise, settings), settings.pin("pessimism", PESSIMISM)
    stride = choose_stride(rowwise)
    if stride > 1 and SOLVERS[0] in eligible and is_linear_quadratic(rowwise, settings):
        stride = 1  # The Riccati equation costs the same at any step.
    problem = coarsened(rowwise, stride)
    evaluator = PolicyEvaluator.create(problem, pessimism, settings.effort)
    context = SolveContext(settings, evaluator)
    if previous and previous.cache:
        # The cached work will serve again, and what is left to choose needs few rollouts.
        evaluator = evaluator.subsample_starts()
        context = SolveContext(settings, evaluator, previous.choices, dict(previous.cache))

    is_finite = problem.finite_actions is not None
    warm_starts = [] if is_finite else SOLVERS[0].solve(problem, context, ())
    candidates, unfinished = _propose(problem, context, eligible, warm_starts)
    best = select(evaluator, [c for c in candidates if not c.runner_up] or candidates, settings)

    solves = [c.solution for c in candidates if c is best or not c.runner_up]
    best = best if is_finite else select_robust(evaluator, best, warm_starts, settings)
    critic = best.critic
    if critic is None:
        critic, evaluation = fit_critic(problem, best.policy.act, settings, evaluator.full_horizon)
        solves.append(evaluation)
    critic = critic.scaled(problem.duration) if stride > 1 else critic
    lookahead = Lookahead(rowwise, settings.lookahead, evaluator.penalty_weight)
    choices = {"pessimism": pessimism, **best.choices}
    choices |= dict.fromkeys(("quadratic", "hold") if is_finite else ())
    solved = SolvedPolicy(
        best.policy,
        critic,
        best.solution,
        choices,
        lookahead if lookahead.steps else None,
        unfinished,
    )
    solved.cache.update(context.cache)
    _check_solution(solved, solves, evaluator.starts)
    return solved


def unsolved(law: FeedbackLaw, solver: str, rounds: int, settings: Settings) -> SolvedPolicy:
    """A law from elsewhere, which needs `with_critic` before it has a value."""
    solution, critic = Solution("converged", rounds, 0.0, (), solver), cast(Critic, None)
    choices = dict.fromkeys(("value_basis", "quadratic", "hold"))  # Every solved policy has these.
    choices["pessimism"] = settings.pin("pessimism", PESSIMISM)
    return SolvedPolicy(law, critic, solution, choices)


@torch.no_grad()
def with_critic(problem: ControlProblem, solved: SolvedPolicy, settings: Settings) -> SolvedPolicy:
    evaluator = PolicyEvaluator.create(problem, 0)
    critic, evaluation = fit_critic(problem, solved.act, settings, evaluator.full_horizon)
    solved = replace(solved, critic=critic)
    _check_solution(solved, [evaluation], evaluator.starts)
    return solved


def _propose(
    problem: ControlProblem,
    context: SolveContext,
    eligible: list[Solver],
    regulators: list[Candidate],
) -> tuple[list[Candidate], bool]:
    """The candidates, and whether more effort is likely to find a better one."""
    candidates: list[Candidate] = []
    context.found.extend(regulators)
    for solver in eligible:
        try:
            if candidates and not solver.is_needed(problem, context):
                continue
            if candidates and solver.needs_effort and not context.settings.solver_effort:
                return candidates, True
            found = (
                regulators if solver is SOLVERS[0] else solver.solve(problem, context, regulators)
            )
        except KeyboardInterrupt:
            if not candidates:
                raise
            found = []
        candidates += found
        context.found.extend(found)
        if not found or found[0].solution.status == "interrupted":
            warnings.warn(
                "The solve was interrupted, so its best policy so far is kept. That takes a few "
                "more seconds; interrupt again to give it up.",
                ConvergenceWarning,
                stacklevel=4,
            )
            return candidates, True
        if any(candidate.conclusive for candidate in found):
            break
    return candidates, any(c.solution.status == "improving" for c in candidates)


def _eligible(problem: ControlProblem, settings: Settings) -> list[Solver]:
    """The solvers that can take the problem and honour what was pinned."""
    basis = settings.pin("value_basis")
    pinned = settings.pins.keys() & frozenset().union(*(solver.pins for solver in SOLVERS))
    able = [s for s in SOLVERS if s.takes_finite or problem.finite_actions is None]
    if basis is None:
        able = [s for s in able if s.refusal(problem) is None]
        if problem.finite_actions is not None:
            for name in sorted(unused := pinned - frozenset().union(*(s.pins for s in able))):
                warn_unused(name, "no solver for a finite set of actions takes it here")
            pinned -= unused
        return [s for s in able if pinned <= s.pins]
    solver = next((s for s in able if s.basis == basis), None)
    if solver is None:
        known = ", ".join(s.basis for s in able)
        raise ValueError(f"Cannot pin value_basis to {basis!r}. Choose from {known}.")
    if refusal := solver.refusal(problem):
        raise ValueError(f"{refusal} Pin another value_basis, or leave it out.")
    for name in sorted(pinned - solver.pins):
        warn_unused(name, f"value_basis is pinned to {basis!r}")
    return [solver]


def _check_solution(solved: SolvedPolicy, solves: list[Solution], states: Tensor) -> None:
    """Raises for a policy that is not finite, and warns of each solve that stopped short."""
    outputs = (solved.policy.act(states), solved.value(states))
    diverged = [solve for solve in solves if solve.status == "diverged"]
    if diverged or not all(output.isfinite().all() for output in outputs):
        raise DivergenceError(
            f"The solver diverged after {[*diverged, solved.solution][0].iterations} iterations. "
            "Lower gamma or solver_step, raise ridge, or leave the pinned settings to the data."
        )
    if solved.solution.status == "not_stabilisable":
        warnings.warn(
            "No action stabilises the linearised model, so the LQR was solved for a shorter "
            "horizon than gamma's. Check that every unstable state responds to an action.",
            ConvergenceWarning,
            stacklevel=3,
        )
    # A solve that was cut short may have lost only for that reason.
    for solve in {s.solver: s for s in solves if s.status == "max_iterations"}.values():
        warnings.warn(
            f"The {solve.name} solver stopped after {solve.iterations} "
            f"iterations with a residual of {solve.residual:.2g}, so the policy or its value may "
            "be poor. Raise max_iterations or tolerance, or lower gamma.",
            ConvergenceWarning,
            stacklevel=3,
        )
