"""A problem in steps of several rows, so that a solve does not depend on the sampling rate.

The model's change in a row is a velocity field, which can be integrated over any step. The step is
set by how fast the plant moves, and the policy that is solved for still acts at every row.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..identification.plant import PlantModel
from ..identification.time_scales import TimeScales
from ..numerics.linalg import in_chunks
from .control_problem import ControlProblem
from .objective import Objective
from .rewards.step import StepReward

# The most radians that the fastest pole turns in a step. The midpoint rule follows that to 0.3%.
_TURN = 0.25
# The most half-ranges that full action moves the state in a step. More is faster, and coarser.
_EFFECT = 0.05
# The radians by which the fastest pole may turn in a dwell, for one midpoint step to follow it.
_DWELL_TURN = 1.2
# About the fewest steps in the discount's horizon: as many as the default discount has rows.
_HORIZON_STEPS = 100


@dataclass(frozen=True)
class CoarsePlant(PlantModel):
    """A plant whose every step holds its action for ``stride`` rows."""

    stride: int = 1

    def change(self, model: Callable[[Tensor, Tensor], Tensor], x: Tensor, u: Tensor) -> Tensor:
        midway = self.normaliser.project(x + (self.stride - 1) / 2 * model(x, u))
        return self.stride * model(midway, u)

    def step(self, states: Tensor, actions: Tensor) -> Tensor:
        normaliser = self.normaliser
        x, u = normaliser.normalise(states), normaliser.normalise_actions(actions)
        return normaliser.denormalise(normaliser.project(x + self.change(self.dynamics.mean, x, u)))

    def step_under_each(self, states: Tensor, actions: Tensor) -> Tensor:
        return torch.cat([in_chunks(self.step, states, a.expand(len(states), -1)) for a in actions])

    @cached_property
    def process_noise(self) -> Tensor:
        return self.stride * super().process_noise


@dataclass(frozen=True)
class CoarseProblem(ControlProblem):
    """A step earns the reward of one row, so a value is that of the rows over ``duration``.

    Attributes:
        rows: The objective of a row.
        duration: The discounted rows in a step.
    """

    rows: Objective
    duration: float

    @cached_property
    def objective(self) -> Objective:
        terminal = self.rows.terminal_reward / self.duration
        reward = self.rows.state_reward
        if isinstance(reward, StepReward) and self.plant.stride > 1:
            reward = reward.foreseen()
        endings = self.rows.endings and self.rows.endings.scaled(1 / self.duration)
        changes: dict[str, Any] = {"terminal_reward": terminal, "endings": endings}
        return replace(self.rows, gamma=self.spec.gamma, state_reward=reward, **changes)


def choose_stride(problem: ControlProblem) -> int:
    """The rows in a step of the solvers. A dwell is one step, unless the plant turns too far."""
    most = round(1 / max(1 - problem.spec.gamma, 1e-6) / _HORIZON_STEPS)
    if max(most, dwell := problem.spec.requirements.longest_dwell) <= 1:
        return 1
    scales = TimeScales.of(problem.plant, problem.bounds)
    smooth = min(most, int(1 / max(scales.rate / _TURN, scales.effect / _EFFECT, 1e-9)))
    return max(smooth, min(dwell, int(_DWELL_TURN / max(scales.rate, 1e-9))), 1)


def coarsened(problem: ControlProblem, stride: int) -> CoarseProblem:
    gamma, parts = problem.spec.gamma, (getattr(problem.plant, f.name) for f in fields(PlantModel))
    return CoarseProblem(
        replace(CoarsePlant(*parts), stride=stride) if stride > 1 else problem.plant,
        replace(problem.spec, gamma=gamma**stride),
        problem.objective,
        sum(gamma**row for row in range(stride)),
    )
