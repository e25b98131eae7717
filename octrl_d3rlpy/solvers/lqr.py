"""The discounted, discrete-time linear-quadratic regulator (LQR), about the best equilibrium.

On a linear-quadratic problem this is the exact solution. On any other it regulates the
neighbourhood of that equilibrium, and is the warm start of the other solvers.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..numerics.iteration import Solution, fixed_point
from ..policies.linear import LQRPolicy
from ..problem.control_problem import ControlProblem
from ..problem.settings import Settings
from ..simulation.evaluator import PolicyEvaluator
from .base import Candidate, SolveContext, Solver
from .linearisation import find_equilibrium, linearise

# The largest discount a step. The constant coordinate never decays, so the equation needs some.
_MAX_GAMMA = 1 - 1e-5
# Shares of the discount to try in turn, while the linear model is not stabilisable under it.
_SHORTENINGS = (1.0, 0.9, 0.5, 0.1)
# The change in a Riccati step, as a share of 1 + P's largest entry, under which P has converged.
_TOLERANCE = 1e-6
# The most Riccati steps that polish SciPy's solution: a budget. One usually confirms it.
_MAX_ITERATIONS = 200
# Steps of the linear closed loop that find where it rests. The next design is centred there.
_SETTLING_STEPS = 256
# The most designs in that search for the resting point: a budget.
_RECENTRINGS = 5
# Half-ranges within which the loop rests at the design's own centre, which ends the search.
_SETTLED = 1e-3
# The least weight of a direction in the distance from the centre, as a share of the largest, so
# that one which the value ignores still counts.
_LEAST_WEIGHT = 1e-3
# Logged states, beside the landmarks, at which an LQR is tested for being exact: a budget.
_TEST_ROWS = 500
# The Bellman residual, in reward scales, that an exact LQR stays under. No other solver then runs.
_EXACT_RESIDUAL = 3e-3
# An exact LQR saturates at under this share of the starts, since its value knows no bounds.
_SATURATED_STARTS = 0.25


class LQROptions(NamedTuple):
    """One design, as the choice ``"quadratic"`` holds it.

    Attributes:
        radius: Of the linearisation, in standard deviations of the data. If it is infinite, the
            fit is to all the logged rows, about their mean.
        cost_regularisation: An added quadratic cost on the state and the action, in reward scales.
            A flat reward alone gives no reason to balance.
    """

    radius: float
    cost_regularisation: float


# From the tangent problem as it stands to a wide and mostly regularised one. Rollouts choose.
_DESIGNS = tuple(LQROptions(*d) for d in ((0.1, 0.0), (0.1, 1e-3), (0.5, 1e-2), (0.5, 1.0)))
# A design that only keeps the plant in the middle of its logs. Where episodes end, the best reward
# may lie at the brink, and contacts spoil a local fit. Probably set on Hopper.
_CENTRAL = LQROptions(math.inf, 1.0)
# A design for a plant that can fail, about the best of several states like those that runs start
# from. Near a contact it is luck whether one linearisation holds the plant up. Set on Hopper.
_NEAR_STARTS = LQROptions(0.3, 1.0)
# The states about which that design is tried: a budget.
_CENTRES = 10


class LQR(Solver):
    basis = "quadratic"

    def solve(
        self, problem: ControlProblem, context: SolveContext, warm_starts: Sequence[Candidate]
    ) -> list[Candidate]:
        settings, designs = context.settings, list(_DESIGNS)
        if problem.plant.termination:
            designs += [_CENTRAL, *[_NEAR_STARTS] * problem.can_fail]
        if context.previous.get("value_basis") not in (None, self.basis):
            designs = [_DESIGNS[0], LQROptions(*context.previous["quadratic"])]
        if pinned := settings.pin("quadratic"):
            designs = [LQROptions(*pinned)]
        designs = list(dict.fromkeys(designs))

        def candidate(options: LQROptions, policy: LQRPolicy) -> Candidate:
            choices = {"value_basis": self.basis, "quadratic": tuple(options)}
            return Candidate(policy, None, policy.solution, choices, runner_up=True)

        def designed(options: LQROptions) -> LQRPolicy:
            if options == _NEAR_STARTS and problem.can_fail:
                return _near_starts(problem, context.evaluator.subsample_starts(), settings)
            return design(problem, options, settings)

        first = designed(designs[0])
        if _is_exact(problem, first):
            exact = candidate(designs[0], first)
            return [replace(exact, critic=first, runner_up=False, conclusive=True)]
        found = [candidate(designs[0], first)]
        found += [candidate(other, designed(other)) for other in designs[1:]]

        # Without terminal states none can attain the bound, so this only picks a warm start.
        evaluator = context.evaluator
        judge = evaluator if problem.plant.termination else evaluator.subsample_starts()
        returns = judge.evaluate([c.policy.act for c in found])
        bound = [evaluator.attains_upper_bound(row) for row in returns]
        best = bound.index(True) if any(bound) else evaluator.select_best(returns.mean(1).tolist())
        found[best] = replace(found[best], runner_up=False, conclusive=any(bound))
        return found


def design(problem: ControlProblem, options: LQROptions, settings: Settings) -> LQRPolicy:
    """The regulator, recentred on the state that it settles in."""
    normaliser, rows = problem.plant.normaliser, problem.plant.sample
    if math.isinf(options.radius):
        x = normaliser.project(normaliser.project(normaliser.normalise(rows.states.mean(0)[None])))
        return _design_at(problem, x[0], rows.actions.mean(0), options, settings)[0]
    x, action = find_equilibrium(problem)
    for _ in range(_RECENTRINGS):
        policy, rest = _design_at(problem, x, action, options, settings)
        rest = normaliser.project(normaliser.project(rest.clamp(-1, 1)[None]))[0]
        if (rest - x).norm() < _SETTLED:
            break
        x, action = rest, policy.act(normaliser.denormalise(rest[None]))[0]
    return policy


def _near_starts(problem: ControlProblem, judge: PolicyEvaluator, settings: Settings) -> LQRPolicy:
    plant, usual = problem.plant, problem.plant.sample.actions.mean(0)
    x, starts = (plant.normaliser.normalise(states) for states in (plant.landmarks, plant.starts))
    distances = ((x - starts.mean(0)) / x.std(0).clamp(min=1e-9)).norm(dim=1)
    centres = x[distances.argsort()[:_CENTRES]]
    found = [_design_at(problem, centre, usual, _NEAR_STARTS, settings)[0] for centre in centres]
    return found[judge.select_best(judge.scores([policy.act for policy in found]))]


def held(
    problem: ControlProblem,
    regulator: LQRPolicy,
    options: LQROptions,
    hold: int,
    settings: Settings,
) -> LQRPolicy:
    """A gentler regulator: the one that is optimal if each action is held for ``hold`` steps.

    Applied at every step it has less gain, and unlike a dearer action it rests where it did.
    """
    centre = regulator.centre[None]
    x, action = problem.plant.normaliser.normalise(centre)[0], regulator.act(centre)[0]
    return _design_at(problem, x, action, options, settings, hold)[0]


def is_linear_quadratic(problem: ControlProblem, settings: Settings) -> bool:
    return _is_exact(problem, design(problem, _DESIGNS[0], settings))


def _is_exact(problem: ControlProblem, policy: LQRPolicy) -> bool:
    """Whether the quadratic value solves the Bellman equation across the data, and rests inside."""
    plant, objective = problem.plant, problem.objective
    if plant.termination is not None:
        return False
    states = torch.cat([plant.landmarks, plant.sample.states[:_TEST_ROWS]])
    gamma = min(objective.gamma, _MAX_GAMMA)
    backed_up = problem.action_value(policy.value, states, policy.unclipped(states), gamma)
    saturated = (policy.unclipped(plant.starts) != policy.act(plant.starts)).any(1)
    return bool(
        (backed_up - policy.value(states)).abs().max() < _EXACT_RESIDUAL * objective.scale
        and saturated.double().mean() < _SATURATED_STARTS
        and plant.normaliser.normalise(policy.centre).abs().max() < 1
    )


def _backup(hessian: Tensor, step: Tensor, cost: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    """One Riccati step, and its gain. The Fenchel dual is here a Schur complement."""
    size = len(hessian)
    total = cost + gamma * step @ hessian @ step.T
    gain = -torch.linalg.solve(total[size:, size:], total[size:, :size]).T
    return total[:size, :size] + gain @ total[size:, :size], gain


def solve_riccati(
    step: Tensor, cost: Tensor, gamma: float, settings: Settings
) -> tuple[Tensor, Tensor, Solution]:
    """P and the gain for the problem that `linearise` poses, by SciPy's Riccati solver.

    If it is not stabilisable, the horizon is shortened until it is, and the status says so.
    """
    size, f, c = step.shape[1], step.cpu().numpy(), cost.cpu().numpy()
    hessian, discount = cost[:size, :size], 0.0
    for share in _SHORTENINGS:
        a, b = (share * gamma) ** 0.5 * f[:size].T, (share * gamma) ** 0.5 * f[size:].T
        try:
            p = scipy.linalg.solve_discrete_are(
                a, b, c[:size, :size], c[size:, size:], s=c[:size, size:]
            )
        except (np.linalg.LinAlgError, ValueError):
            continue
        hessian, discount = torch.from_numpy(p).to(step), share * gamma
        break
    hessian, solution = fixed_point(
        lambda p: _backup(p, step, cost, discount)[0],
        hessian,
        solver="lqr",
        size=lambda change: float(change.abs().max()),
        tolerance=settings.tolerance or _TOLERANCE * (1 + float(hessian.abs().max())),
        max_iterations=settings.max_iterations or _MAX_ITERATIONS,
    )
    if discount < gamma:
        solution = replace(solution, status="not_stabilisable")
    return hessian, _backup(hessian, step, cost, discount)[1], solution


def convex_problem(
    problem: ControlProblem, x: Tensor, action: Tensor, options: LQROptions = _DESIGNS[0]
) -> tuple[Tensor, Tensor, Tensor]:
    """`linearise`, with a cost that is strictly convex and in reward scales."""
    tangent_map, step, cost = linearise(
        problem, x, action, options.radius, sharpen=not options.cost_regularisation
    )
    k, cost = tangent_map.shape[1], cost / problem.objective.scale
    free = torch.tensor([i for i in range(len(cost)) if i != k], device=x.device)
    strengths, axes = torch.linalg.eigh(cost[free][:, free])
    strengths = strengths.clamp(min=1e-10) + options.cost_regularisation
    cost[free[:, None], free] = axes * strengths @ axes.T
    return tangent_map, step, (cost + cost.T) / 2


def policy_hessian(step: Tensor, cost: Tensor, gain: Tensor, gamma: float) -> Tensor:
    """P of the value under any gain, by a Lyapunov equation; infinite if the cost diverges."""
    acting = torch.cat([torch.eye(len(gain)).to(gain), gain], 1)
    loop = gamma**0.5 * acting @ step
    if torch.linalg.eigvals(loop).abs().max() >= 1:
        return torch.full_like(loop, torch.inf)
    stage = (acting @ cost @ acting.T).cpu().numpy()
    return loop.new_tensor(scipy.linalg.solve_discrete_lyapunov(loop.cpu().numpy(), stage))


def _lifted(step: Tensor, cost: Tensor, gamma: float, hold: int) -> tuple[Tensor, Tensor, float]:
    """The same problem with each action held for several steps."""
    size, power = step.shape[1], torch.eye(len(step)).to(step)
    once, total = torch.cat([step, power[:, size:]], 1), torch.zeros_like(cost)
    for t in range(hold):
        total, power = total + gamma**t * power @ cost @ power.T, power @ once
    return power[:, :size], (total + total.T) / 2, gamma**hold


def _design_at(
    problem: ControlProblem,
    x: Tensor,
    action: Tensor,
    options: LQROptions,
    settings: Settings,
    hold: int = 1,
) -> tuple[LQRPolicy, Tensor]:
    """The regulator about a normalised state, and the one at which its linear model settles."""
    normaliser, objective = problem.plant.normaliser, problem.objective
    tangent_map, step, cost = convex_problem(problem, x, action, options)
    k, gamma = tangent_map.shape[1], min(objective.gamma, _MAX_GAMMA)
    hessian, gain, solution = solve_riccati(*_lifted(step, cost, gamma, hold), settings)
    if hold > 1 and (own := policy_hessian(step, cost, gain, gamma)).isfinite().all():
        hessian = own
    closed_loop = step[: k + 1] + gain @ step[k + 1 :]
    rest = torch.linalg.matrix_power(closed_loop, _SETTLING_STEPS)[k, :k].nan_to_num(0, 0, 0)
    rest = rest / rest.norm().clamp(min=1)

    radius, centre = normaliser.radius[:, None], normaliser.denormalise(x)
    to_local = tangent_map / radius
    feedback = to_local @ gain[:k] * normaliser.action_radius
    # The distance is the value lost, plus the squared offset normal to the tangent space.
    strengths, axes = torch.linalg.eigh(hessian[:k, :k])
    strengths = (strengths / strengths[-1].clamp(min=1e-300)).clamp(min=_LEAST_WEIGHT)
    normal = torch.eye(len(x)).to(x) - tangent_map @ torch.linalg.pinv(tangent_map)
    policy = LQRPolicy(
        centre=centre,
        tangent_map=to_local,
        hessian=hessian * objective.scale,
        gain=feedback,
        offset=action + gain[k] * normaliser.action_radius - centre @ feedback,
        low=problem.bounds[0],
        high=problem.bounds[1],
        norm=torch.cat([to_local @ (axes * strengths.sqrt()), normal / radius], 1),
        solution=solution,
    )
    return policy, x + rest @ torch.linalg.pinv(tangent_map)
