"""An objective in the runtime's NumPy form, where it has one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..identification.numpy_form import arrays, numpy_expansion
from ..numerics.batches import Array
from ..records import record
from ..runtime.rewards import FittedSummand, Reward, Summand
from ..signals import terms
from ..signals.columns import Columns
from .control_problem import Problem
from .costs import ActionCost, CoupledQuadraticCost, QuadraticCost
from .rewards.formula import FormulaReward
from .rewards.function import FunctionReward
from .rewards.regression import RegressedReward
from .rewards.step import StepReward


@record("OpaqueReward")
@dataclass(frozen=True)
class OpaqueReward:
    """Stands in for a `Reward`, by calling the objective itself.

    Attributes:
        obstacle: The part that has no NumPy form, and what to do about it.
    """

    problem: Problem[Any]
    columns: Columns
    obstacle: str

    @torch.no_grad()
    def __call__(self, observations: Array, actions: Array, arrivals: Array | None = None) -> Array:
        tensor = self.problem.data.normaliser.centre.new_tensor
        states = self.columns.embed(tensor(observations))
        later = states if arrivals is None else self.columns.embed(tensor(arrivals))
        return self.problem.objective.reward(states, tensor(actions), later).cpu().numpy()


def numpy_reward(problem: Problem[Any], columns: Columns) -> Reward | OpaqueReward:
    objective = problem.objective
    reward, cost = objective.state_reward, objective.action_terms or objective.cost
    if isinstance(reward, StepReward):
        reward = reward.reward
    if isinstance(reward, FunctionReward) and reward.function is None:  # It was saved and loaded.
        reward = reward.approximation
    if not isinstance(reward, FormulaReward | RegressedReward):
        obstacle = "a reward that is a Python function. Give it to with_reward as a formula"
        return OpaqueReward(problem, columns, obstacle)
    if not isinstance(cost, FormulaReward) and type(cost) not in (
        QuadraticCost,
        CoupledQuadraticCost,
    ):
        obstacle = f"a {type(cost).__name__}. Write the action's cost into the reward's formula"
        return OpaqueReward(problem, columns, obstacle)
    return Reward(
        (
            _formula(reward) if isinstance(reward, FormulaReward) else _fitted(reward, columns),
            _formula(cost)
            if isinstance(cost, FormulaReward)
            else _quadratic(cost, len(columns.action)),
        )
    )


def _formula(reward: FormulaReward) -> Summand:
    return Summand(reward.formula.numbered(), reward.low)


def _fitted(reward: RegressedReward, columns: Columns) -> FittedSummand:
    function = numpy_expansion(reward.model)
    function = replace(function, constant=function.constant + reward.offset)
    centre, radius = arrays(reward.normaliser.centre, reward.normaliser.radius)
    changes = None if reward.changes is None else reward.changes.cpu().numpy()
    return FittedSummand(columns.angles, centre, radius, function, reward.ceiling, changes)


def _quadratic(cost: ActionCost, size: int) -> Summand:
    assert isinstance(cost, QuadraticCost | CoupledQuadraticCost)
    matrix = (
        np.eye(size) * cost.weights if isinstance(cost, QuadraticCost) else np.array(cost.matrix)
    )
    slope = np.zeros(size) + (0.0 if cost.slope is None else cost.slope)
    parts: list[terms.Term] = [
        ("multiply", float(-matrix[i, j]), ("multiply", f"a{i}", f"a{j}"))
        for i, j in np.argwhere(matrix)
    ]
    parts += [("multiply", float(-slope[j]), f"a{j}") for j in np.flatnonzero(slope)]
    return Summand(terms.total(parts), 0.0)
