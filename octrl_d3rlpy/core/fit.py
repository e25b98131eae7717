"""Solves the HJB equation in ever richer bases, and keeps what does best in the world model."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch

from .controller import Controller, Handover, Lookahead
from .imex import ConvergenceWarning, DivergenceError, Solution
from .local import LocalSolution, Operator, solve_local
from .nodes import Nodes
from .quadratic import CANDIDATES, Regulator, regulators
from .settings import Settings
from .simulate import Referee
from .smooth import Expansion, evaluate, solve_smooth, visited_states
from .world import World

#: Nodes of the local basis, by the dimension of the surface that the states lie on.
_LOCAL_NODES = {1: 1_000, 2: 12_000, 3: 30_000, 4: 40_000}
_SMOOTH_NODES = 3_000
# The share of the nodes on which the regulator may take over.
_HANDOVERS = (0.001, 0.005, 0.02)
_PESSIMISM = 1.0
_BASES = ("quadratic", "local", "smooth")


@dataclass(frozen=True)
class _Candidate:
    score: float
    basis: str
    policy: Regulator | Expansion | LocalSolution | Handover
    nodes: int = 0
    critic: LocalSolution | None = None


@torch.no_grad()
def solve(world: World, settings: Settings, previous: Controller | None = None) -> Controller:
    """Finds the policy for the world's reward.

    Args:
        world: The model and the reward.
        settings: The discount, the solver's limits and any pinned choices.
        previous: A controller for the same dynamics, whose generators are reused.

    Raises:
        DivergenceError: If the value or the policy is not finite.
    """
    basis = settings.pin("value_basis")
    if basis not in (None, *_BASES):
        raise ValueError(f"value_basis must be one of {', '.join(_BASES)}, not {basis!r}.")
    pessimism = settings.pin("pessimism", _PESSIMISM)
    referee = Referee.appoint(world, settings.gamma, pessimism)
    operators = dict(previous.operators) if previous else {}

    shapes = [tuple(shape)] if (shape := settings.pin("quadratic")) else list(CANDIDATES)
    found = regulators(world, settings.gamma, shapes)
    scores = referee.scores([regulator.act for regulator in found])
    score, regulator, shape = max(zip(scores, found, shapes, strict=True), key=lambda c: c[0])
    exact = basis in (None, "quadratic") and _is_exact(world, regulator, settings.gamma)

    candidates = [_Candidate(score, "quadratic", regulator)] if basis != "local" else []
    if basis == "local" or (basis is None and not exact and world.dimension in _LOCAL_NODES):
        candidates += _local(world, settings, referee, found, operators)
    if basis == "smooth" or (basis is None and not exact and world.dimension > 2):
        count = settings.pin("value_nodes", _SMOOTH_NODES)
        improved, score = solve_smooth(world, regulator.act, referee, settings, count)
        candidates += [_Candidate(score, "smooth", improved, count)] if improved else []
    best = max(candidates, key=lambda candidate: candidate.score)

    critic: Regulator | Expansion | LocalSolution
    if own := regulator if exact else best.critic:
        critic, solution = own, own.solution
    else:
        nodes = visited_states(world, best.policy.act, referee.horizon, 2_000, world.draws(6))
        critic, solution = evaluate(world, best.policy.act, nodes, settings, price=0)
    choices: dict[str, Any] = {
        "pessimism": pessimism,
        "quadratic": shape,
        "value_basis": best.basis,
    }
    if best.nodes:
        choices["value_nodes"] = best.nodes
    ahead = Lookahead(world, settings.lookahead, settings.gamma, referee.price)
    controller = Controller(best.policy, critic, solution, choices, ahead if ahead.steps else None)
    controller.operators.update(operators)
    _vouch(controller, solution, referee.starts)
    return controller


def _is_exact(world: World, regulator: Regulator, gamma: float) -> bool:
    """Whether the quadratic value satisfies the HJB equation across the data, bounds aside."""
    states = world.sample.states[:500]
    actions = torch.addmm(regulator.offset, states, regulator.gain)
    values = regulator.value(states)
    residual = world.action_value(regulator.value, states, actions, min(gamma, 1 - 1e-5)) - values
    clipped = (actions != regulator.act(states)).any(1).double().mean()
    return bool(residual.square().mean().sqrt() < 2e-3 * world.reward_span and clipped < 0.5)


def _local(
    world: World,
    settings: Settings,
    referee: Referee,
    found: list[Regulator],
    operators: dict[tuple, Operator],
) -> list[_Candidate]:
    usual = min(_LOCAL_NODES.get(world.dimension, max(_LOCAL_NODES.values())), 20 * world.count)
    count = settings.pin("value_nodes", usual)
    key = (count, world.cost.low, world.cost.high)
    if key not in operators:
        operators[key] = Operator.build(world, Nodes.scatter(world, count))
    local = solve_local(world, operators[key], settings, referee.price)
    if world.dimension > 2:
        visited = visited_states(world, local.act, referee.horizon, 4_000, world.draws(7))
        refined = Operator.build(world, Nodes.scatter(world, count, visited))
        local = solve_local(world, refined, settings, referee.price)

    # Far from its centre every regulator is poor: choose by how each holds what the nodes bring it.
    arrived = replace(referee, starts=referee.run(local.act).states[-1, :32])
    scores = arrived.scores([regulator.act for regulator in found])
    regulator = found[scores.index(max(scores))]
    distances = regulator.distance(local.nodes.states)
    policies: list[LocalSolution | Handover] = [local]
    policies += [Handover(local, regulator, float(distances.quantile(q))) for q in _HANDOVERS]
    scores = referee.scores([policy.act for policy in policies])
    return [_Candidate(s, "local", p, count, local) for s, p in zip(scores, policies, strict=True)]


def _vouch(controller: Controller, solution: Solution, states: torch.Tensor) -> None:
    finite = (
        controller.policy.act(states).isfinite().all() & controller.value(states).isfinite().all()
    )
    if solution.status == "diverged" or not finite:
        raise DivergenceError(
            f"The HJB recursion diverged after {solution.iterations} iterations. Lower gamma or "
            "solver_step, raise ridge, or leave the pinned settings to the data."
        )
    if solution.status != "converged":
        warnings.warn(
            f"The HJB recursion stopped after {solution.iterations} iterations with a residual of "
            f"{solution.residual:.2g}, so the policy may be poor. Raise max_iterations or "
            "tolerance, or lower gamma.",
            ConvergenceWarning,
            stacklevel=3,
        )
