"""Release 1's functions whose arguments have since changed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..numerics.iteration import Solution, fixed_point
from ..policies.solved import SolvedPolicy
from ..problem.control_problem import ControlProblem
from ..problem.settings import Settings
from ..simulation.rollout import Rollouts, StateFeedback, rollout, stationary
from ..solvers import auto


def solve(
    world: ControlProblem, settings: Settings, previous: SolvedPolicy | None = None
) -> SolvedPolicy:
    problem = replace(world, spec=replace(world.spec, gamma=settings.gamma))
    return auto.solve(problem, settings, previous)


def simulate(
    world: ControlProblem, policy: StateFeedback, starts: Tensor, steps: int, step: Any = None
) -> Rollouts:
    return rollout(world, stationary(policy), starts, steps, step)


def imex(
    propagate: Callable[[Tensor], Tensor],
    source: Callable[[Tensor], Tensor],
    start: Tensor,
    step: float,
    **stopping: Any,
) -> tuple[Tensor, Solution]:
    return fixed_point(lambda v: propagate(v + step * source(v)), start, solver="imex", **stopping)
