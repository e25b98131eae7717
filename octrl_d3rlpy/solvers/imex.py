"""The HJB equation on scattered nodes, by IMEX steps: global, for up to four dimensions.

``dV/dt = max_a [r_a + L_a V] - rho V`` is integrated to its steady state. The generator ``L_a`` is
semi-Lagrangian (Falcone and Ferretti, "Semi-Lagrangian approximation schemes for linear and
Hamilton-Jacobi equations", 2013). In each step the Fenchel maximiser is explicit, as in the paper,
and the generator under that action is implicit, so that the step may be of any length.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, bicgstab
from torch import Tensor

from ..numerics.effort import budget
from ..numerics.iteration import fixed_point
from ..numerics.linalg import in_chunks
from ..numerics.sampling import Stream
from ..policies.base import FeedbackLaw
from ..policies.greedy import GreedyPolicy
from ..policies.linear import LQRPolicy
from ..policies.switching import SwitchingPolicy
from ..policies.tabular import TabularPolicy
from ..problem.control_problem import ControlProblem
from ..problem.settings import Settings
from ..simulation.evaluator import PolicyEvaluator
from ..simulation.optimality_gap import OptimalityGap
from .base import Candidate, SolveContext, Solver
from .markov_chain import MAX_LEVELS, MarkovChain
from .placement import scatter_nodes, visited_states

# Nodes for one action, by the dimension of the states' manifold: a budget. The figure for two was
# set on Pendulum, to trade regret against a fit of seconds; beyond two, time alone sets it.
_NODES = {1: 1_000, 2: 24_000, 3: 30_000, 4: 30_000}
# The most nodes for each logged transition. More would resolve only the model's errors.
_NODES_PER_TRANSITION = 20
# The highest dimension at which evenly spread nodes are fine enough. Above it a second solve puts
# half of them along the closed loop.
_RESOLVED_DIMENSION = 2
# States of the closed loop around which that second solve puts its nodes: a budget.
_VISITED = 4_000
# How far from the data a node may lie to bridge a gap in the logs, in radii of support.
_GAP_REACH = 4
# The span of dV/dt across the nodes, in reward scales a step, under which a solve has converged.
_TOLERANCE = 1e-4
# The most IMEX steps of a solve: a budget.
_MAX_ITERATIONS = 500
# The longest default step, in moves of the chain. Up to there it is the discount's horizon.
_MAX_STEP = 200
# The share of its residual that the implicit solve may leave: loose, as the next step corrects it.
_KRYLOV_TOLERANCE = 0.05
# The most BiCGSTAB iterations in one step: a budget.
_KRYLOV_ITERATIONS = 40
# The shares of the nodes on which an LQR may take over. Rollouts choose between these and none.
_SWITCH_SHARES = (0.02, 0.002)
# Starts from which the LQRs are compared near the value's peak: a budget.
_PEAK_STARTS = 32
# The share of the nodes, those of the highest value, that count as that peak.
_PEAK_SHARE = 0.01
# Reward scales a step that an LQR's equilibrium may earn less than the table does from there.
# A poorer LQR is not used: it would capture a run that only passes through.
_MAX_FORGONE = 0.01


class IMEX(Solver):
    basis = "local"
    pins = frozenset({"value_nodes"})
    takes_finite = True

    def refusal(self, problem: ControlProblem) -> str | None:
        is_few = problem.finite_actions is not None or len(problem.bounds[0]) in MAX_LEVELS
        if problem.plant.dimension in _NODES and is_few:
            return None
        return (
            f"The local basis holds up to {max(_NODES)} state dimensions and "
            f"{max(MAX_LEVELS)} actions."
        )

    def solve(
        self, problem: ControlProblem, context: SolveContext, warm_starts: Sequence[Candidate]
    ) -> list[Candidate]:
        plant, settings, evaluator = problem.plant, context.settings, context.evaluator
        usual = _NODES[plant.dimension] // len(problem.bounds[0]) ** 2
        if (finite := problem.finite_actions) is not None:
            usual = _NODES[plant.dimension] * MAX_LEVELS[1] // max(len(finite), MAX_LEVELS[1])
        if plant.dimension > _RESOLVED_DIMENSION:
            usual = budget(usual, settings.effort)
        count = settings.pin("value_nodes", min(usual, _NODES_PER_TRANSITION * plant.count))
        cost = problem.objective.cost

        def over_the_data(reach: float) -> TabularPolicy:
            key = (self.basis, count, cost.low, cost.high, plant.stride, reach)
            if key not in context.cache:
                nodes = scatter_nodes(plant, count, reach=reach)
                context.cache[key] = MarkovChain.build(problem, nodes)
            return iterate_values(problem, context.cache[key], settings, evaluator.penalty_weight)

        def law(table: TabularPolicy) -> FeedbackLaw:
            return table if finite is None else GreedyPolicy(table, finite)

        tables, resolved = [over_the_data(1)], plant.dimension <= _RESOLVED_DIMENSION
        if not resolved:
            rng = plant.rng(Stream.REFINEMENT)
            visited = visited_states(problem, law(tables[0]).act, evaluator.horizon, _VISITED, rng)
            chain = MarkovChain.build(problem, scatter_nodes(plant, count, visited))
            tables = [iterate_values(problem, chain, settings, evaluator.penalty_weight)]
        elif _may_cross_gaps(evaluator, law(tables[0])):
            tables.append(over_the_data(_GAP_REACH))

        if resolved and plant.stride > 1 and finite is None:
            # So fast a loop would follow each node's own error, and chatter.
            tables = [table.smoothed() for table in tables]

        found = []
        for table in tables:
            policies, choices = [law(table)], {"value_basis": self.basis, "value_nodes": count}
            if warm_starts:
                lqr = _best_at_peak(table, warm_starts, evaluator)
                policies[:0] = switching_policies(problem, table, cast(LQRPolicy, lqr.policy))
                choices = lqr.choices | choices
            found += [
                Candidate(p, table, table.solution, choices, conclusive=resolved) for p in policies
            ]
        return found


def _may_cross_gaps(evaluator: PolicyEvaluator, table: FeedbackLaw) -> bool:
    """Whether a policy that keeps to the data is lost, and the model holds between them."""
    is_accurate = evaluator.problem.plant.coverage.inaccuracy * _GAP_REACH**2 < 1
    return is_accurate and OptimalityGap.of(evaluator.subsample_starts(), table.act).is_lost


def _best_at_peak(
    table: TabularPolicy, regulators: Sequence[Candidate], evaluator: PolicyEvaluator
) -> Candidate:
    """Far from its centre every LQR is poor, so they are compared on the best of the nodes."""
    if len(regulators) == 1:
        return regulators[0]
    peak = table.values[:, 0].topk(max(int(_PEAK_SHARE * len(table.nodes)), 1)).indices
    rng = evaluator.problem.plant.rng(Stream.SWITCHING)
    near = replace(evaluator, starts=rng.rows(table.nodes.states[peak], _PEAK_STARTS))
    return regulators[near.select_best(near.scores([c.policy.act for c in regulators]))]


def switching_policies(
    problem: ControlProblem, table: TabularPolicy, regulator: LQRPolicy
) -> list[FeedbackLaw]:
    """The table with the LQR in a wide and a narrow region, unless its equilibrium is poor."""
    centre, objective = regulator.centre[None], problem.objective
    forgone = (1 - objective.gamma) * float(table.value(centre) - regulator.value(centre))
    if not forgone < _MAX_FORGONE * objective.scale:
        return []
    distances = regulator.distance(table.nodes.states)
    return [SwitchingPolicy(table, regulator, float(distances.quantile(s))) for s in _SWITCH_SHARES]


def _running_rewards(problem: ControlProblem, chain: MarkovChain) -> Tensor:
    """The mean reward of a step of each move, before the convex cost; it broadcasts to (j, n)."""
    objective, repeat, shape = problem.objective, chain.action_repeat, chain.penalty.shape
    reward, (states, actions) = objective.state_reward, chain.grid.at(chain.nodes.states)
    rows = len(states) if reward.uses_actions else shape[1]
    # The trapezoid rule over the repeated steps.
    late = (repeat + 1 if reward.on_arrival else repeat - 1) / (2 * repeat)
    running = (1 - late) * in_chunks(reward, states[:rows], actions[:rows]).view(-1, shape[1])
    if late:
        arrivals = chain.next_states.flatten(0, 1)
        running = running + late * in_chunks(reward, arrivals, actions).view(shape)
    if objective.action_terms is not None:
        # What the convex cost misses is exact on the grid, and linear along its edges.
        rest = objective.action_terms(states, actions) + objective.cost(actions, states)
        running = running + rest.view(shape)
    return running


def iterate_values(
    problem: ControlProblem, chain: MarkovChain, settings: Settings, penalty_weight: float
) -> TabularPolicy:
    """Takes IMEX steps from zero to the steady state. Time counts in moves of the chain."""
    plant, objective = problem.plant, problem.objective
    states, repeat = chain.nodes.states, chain.action_repeat
    discount, duration = objective.gamma**repeat, sum(objective.gamma**t for t in range(repeat))
    ending, earned = (
        in_chunks(function, chain.next_states.flatten(0, 1)).view_as(chain.penalty)
        for function in (plant.termination_probability, objective.ending_reward)
    )
    running = _running_rewards(problem, chain) - penalty_weight * chain.penalty
    running = running + earned / duration * ending
    continuation = discount * (1 - ending)
    step = (settings.solver_step or 1.0) / max(1 - discount, 1 / _MAX_STEP)
    index = torch.arange(len(states), device=states.device)

    def hamiltonian(values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """dV/dt; the edge of the grid, and the action on it, that attain it; each edge's gain."""
        outcomes = torch.addcmul(running, continuation, chain(values), value=1 / duration)
        duals = chain.grid.duals(objective.cost, states, outcomes)
        gains, actions = (torch.stack(part) for part in zip(*duals, strict=True))
        best, edges = gains.max(0)
        return duration * best - values, edges, actions[edges, index], gains

    rate, edges, actions, gains = hamiltonian(torch.zeros_like(states[:, 0]))

    def imex_step(values: Tensor) -> Tensor:
        """Solves ``(1 / step + rho - L_a) change = dV/dt``."""
        nonlocal rate, edges, actions, gains
        mixture = [(j, w * continuation[j, index]) for j, w in chain.grid.mixture(edges, actions)]
        values = values + _resolvent(chain.closed_loop(mixture), 1 + 1 / step, rate)
        rate, edges, actions, gains = hamiltonian(values)
        return values

    def residual(_: Tensor) -> float:
        """The span seminorm of dV/dt, in reward scales."""
        least, most = (float(end) for end in rate.aminmax())
        if plant.termination is not None:  # The ended episode is a node whose value never changes.
            least, most = min(least, 0), max(most, 0)
        return (most - least) / (duration * objective.scale)

    values, solution = fixed_point(
        imex_step,
        torch.zeros_like(rate),
        solver="imex",
        size=residual,
        tolerance=settings.tolerance or _TOLERANCE,
        max_iterations=settings.max_iterations or _MAX_ITERATIONS,
    )
    if plant.termination is None and discount < 1:
        # What remains is the same rate everywhere, which decays with the discount.
        values = values + rate.median() / (1 - discount)
    if problem.finite_actions is not None:
        actions = (gains - gains.amax(0)).T
    return TabularPolicy(chain.nodes, values[:, None], actions, solution)


def _resolvent(moves: LinearOperator, shift: float, source: Tensor) -> Tensor:
    """About ``(shift - moves)^-1 source``, by BiCGSTAB; one explicit step if that gains nothing."""
    system = LinearOperator(moves.shape, lambda v: shift * v - moves.matvec(v), dtype=moves.dtype)
    size = float(source.abs().max()) or 1.0
    given = (source.cpu().numpy() / size).astype(moves.dtype)
    found, _ = bicgstab(system, given, rtol=_KRYLOV_TOLERANCE, maxiter=_KRYLOV_ITERATIONS)
    gained = np.linalg.norm(given - system.matvec(found)) < np.linalg.norm(given)
    return size * source.new_tensor(found) if gained else source / shift
