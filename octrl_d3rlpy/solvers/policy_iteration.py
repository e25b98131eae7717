"""Approximate policy iteration in a kernel basis, on nodes that follow the closed loop.

No set of nodes covers ten dimensions, but the closed loop visits only a thin part of them. Each
round places nodes there, evaluates the policy, takes the costate by finite differences in the
action, and projects the Fenchel maximiser back on the basis, with a line search on the simulated
return. It finds a local optimum near the LQR that it starts from.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from ..numerics.effort import budget
from ..numerics.iteration import Solution
from ..numerics.linalg import in_chunks
from ..numerics.ridge import NormalEquations
from ..numerics.sampling import Stream
from ..policies.base import Critic
from ..policies.kernel import KernelFunction
from ..policies.linear import LQRPolicy
from ..problem.control_problem import ControlProblem
from ..simulation.rollout import StateFeedback, rollout, stationary
from .base import Candidate, SolveContext, Solver
from .placement import visited_states
from .policy_evaluation import LENGTH_SCALE, evaluate_on_nodes, fit_on_nodes

# Nodes in a round: about ten for each basis function.
_NODES = 2_500
# Closed-loop steps that follow a trial action before the value takes over. The error of the basis
# is then discounted and damped by the loop, rather than differentiated.
_DEPTH = 12
# The most iterations of a round's value: a budget. It need not converge, as it only steers a step
# that rollouts then check.
_EVALUATION_SWEEPS = 50
# The line search, as shares of the step to the maximiser. Each costs a batch of rollouts.
_STEP_SIZES = (1.0, 0.4, 0.15)
# The step of the finite differences, in half-ranges of the action. A round moves at most twice it.
_PROBE_WIDTH = 0.15
# A saturated action's target may lie this share of the range past its bound, which is easier to
# fit than a flat stretch.
_OVERSHOOT = 0.25
# A round has stalled if it adds no more than this many reward scales to the score.
_TOLERANCE = 1e-3
# It has also stalled if it adds no more than this share of all the gain so far.
_RELATIVE_GAIN = 0.005
# Stalled rounds that end the solve. The nodes are random, so one may be bad luck.
_STALLS = 2
# The most rounds: a budget.
_MAX_ROUNDS = 30
# The same at an effort of 0. The first rounds gain the most.
_FEW_ROUNDS = 4


class PolicyIteration(Solver):
    basis = "smooth"
    pins = frozenset({"value_nodes", "value_length_scale"})

    def solve(
        self, problem: ControlProblem, context: SolveContext, warm_starts: Sequence[Candidate]
    ) -> list[Candidate]:
        lqr, settings = next(c for c in warm_starts if not c.runner_up), context.settings
        count = settings.pin("value_nodes", budget(_NODES, settings.effort))
        first = cast(LQRPolicy, lqr.policy).unclipped
        policy, solution = iterate_policy(problem, context, first, count)
        choices = lqr.choices | {
            "value_basis": self.basis,
            "value_nodes": count,
            "value_length_scale": settings.pin("value_length_scale", LENGTH_SCALE),
        }
        return [Candidate(policy, None, solution, choices, runner_up=not any(solution.history))]


def iterate_policy(
    problem: ControlProblem, context: SolveContext, first: StateFeedback, count: int
) -> tuple[KernelFunction, Solution]:
    """Improves on the policy ``first``, clipped to the bounds, for as long as its score rises.

    Returns:
        The best policy, which is ``first`` in the kernel basis if no round improved on it; and a
        solution whose history is each round's gain, in reward scales.
    """
    settings, evaluator, scale = context.settings, context.evaluator, problem.objective.scale
    normaliser, (low, high) = problem.plant.normaliser, problem.bounds
    rng, weight = problem.plant.rng(Stream.POLICY_ITERATION), evaluator.penalty_weight
    brief = replace(settings, max_iterations=_EVALUATION_SWEEPS, tolerance=None)
    best: KernelFunction | None = None

    def policy(states: Tensor) -> Tensor:
        return first(states).clamp(low, high) if best is None else best.act(states)

    def project(nodes: Tensor, targets: list[Tensor]) -> list[KernelFunction]:
        """Fits each of the targets in the basis that suits the first."""
        x = normaliser.normalise(nodes)
        trial = fit_on_nodes(x, targets[0], settings)
        design, solve = trial.model.design, trial.hyperparameters.solve
        fits = [solve(design, NormalEquations.of(design, x, x[:, :0], y)) for y in targets]
        return [KernelFunction(normaliser, fit, low, high) for fit in fits]

    score, stalls = evaluator.scores([policy])[0], 0
    gains: list[float] = []
    is_brief = not (settings.effort or settings.max_iterations)
    most = _FEW_ROUNDS if is_brief else settings.max_iterations or _MAX_ROUNDS
    while stalls < _STALLS and len(gains) < most:
        nodes = visited_states(problem, policy, evaluator.horizon // 2, count, rng)
        critic, _ = evaluate_on_nodes(problem, policy, nodes, brief, weight, 2 * _DEPTH)
        current = policy(nodes)
        change = settings.relaxation * (
            _maximisers(problem, policy, critic, nodes, weight) - current
        )
        if best is not None:
            margin = _OVERSHOOT * (high - low)
            beyond = best.unclipped(nodes).clamp(low - margin, high + margin)
            current = torch.where(change == 0, beyond, current)
        candidates = project(nodes, [current + size * change for size in _STEP_SIZES])
        scores = evaluator.scores([candidate.act for candidate in candidates])
        gains.append(max(0.0, max(scores) - score) / scale)
        if gains[-1]:
            best, score = candidates[scores.index(max(scores))], max(scores)
        if gains[-1] <= max(_RELATIVE_GAIN * sum(gains), settings.tolerance or _TOLERANCE):
            stalls += 1
    status = "converged" if stalls == _STALLS else "improving" if is_brief else "max_iterations"
    solution = Solution(status, len(gains), gains[-1], tuple(gains), "policy_iteration")
    return best or project(nodes, [first(nodes)])[0], solution


def _maximisers(
    problem: ControlProblem,
    policy: StateFeedback,
    critic: Critic,
    nodes: Tensor,
    penalty_weight: float,
) -> Tensor:
    """The Fenchel maximiser at each node, within two probe widths of the policy's action."""
    (low, high), current = problem.bounds, policy(nodes)
    cost, gamma = problem.objective.cost, problem.objective.gamma
    width = _PROBE_WIDTH * (high - low) / 2
    centre = current.clamp(low + width, high - width)

    def outcome(states: Tensor, actions: Tensor) -> Tensor:
        next_states = problem.plant.step(states, actions)
        reward, survival = problem.outcome(states, actions, next_states)
        runs = rollout(problem, stationary(policy), next_states, _DEPTH)
        earned, discount = runs.penalised_return(problem, penalty_weight, gamma=gamma)
        future = earned + discount * critic.value(runs.states[-1])
        return reward + cost(actions, states) + gamma * survival * future

    outcomes = [in_chunks(outcome, nodes, actions) for actions in axis_probes(centre, width)]
    slope, curvature = parabola(torch.stack(outcomes), centre, width)
    # A proximal term: where the response looks flat or convex, step no further than elsewhere.
    proximal = (curvature.median(0).values - curvature).clamp(min=0)
    best = cost.maximiser(slope + proximal * current, nodes, curvature + proximal)
    return best.clamp(current - 2 * width, current + 2 * width)


def axis_probes(centre: Tensor, width: Tensor) -> Tensor:
    """``centre``, then ``centre + width`` and ``centre - width`` along each action in turn.

    Args:
        centre: Shape (n, m).
        width: Shape (m,).

    Returns:
        Shape (1 + 2 m, n, m).
    """
    steps = torch.diag(width)
    return centre + torch.cat([torch.zeros_like(steps[:1]), steps, -steps])[:, None]


def parabola(outcomes: Tensor, centre: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """Fits ``costate . a - curvature . a^2 / 2`` and a constant to outcomes of `axis_probes`.

    The costate is the paper's ``B v``. The curvature vanishes with the time step; at a real one it
    stops the policy from chattering between its bounds. It is zero where the outcomes are convex.

    Args:
        outcomes: Shape (1 + 2 m, n).
        centre: Shape (n, m).
        width: Shape (m,).

    Returns:
        The costate and the curvature, each of shape (n, m).
    """
    up, down = outcomes[1:].T.chunk(2, 1)
    curvature = (2 * outcomes[0, :, None] - up - down).clamp(min=0) / width.square()
    return (up - down) / (2 * width) + curvature * centre, curvature
