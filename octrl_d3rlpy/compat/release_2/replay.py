"""Release 2's `World` of a state-space model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from ...identification.state_space.plant import StateSpacePlant
from ...identification.stretches import rows_left
from ...numerics.batches import Array, Index
from ...ope.evaluation import OffPolicyEvaluation
from ...plants.scenario import require_horizon
from ...plants.state_space import HiddenStatePlant
from ...policies.base import Budget
from ...problem.control_problem import Problem
from ...problem.requirements import Requirements
from ...signals.transitions import Transitions
from ...simulation.closed_loop import Actor, Trajectories
from .experiments import Experiment
from .processes import Scenario, StateSpaceProcess, close_loop
from .worlds import Step, Trial, as_step, members_of


@dataclass(frozen=True)
class Replay:
    """A `HiddenStatePlant`, with its objective."""

    variants: ClassVar[int] = HiddenStatePlant.variants

    plant: StateSpacePlant
    problem: Problem[Any]
    requirements: Requirements

    @cached_property
    def _problem(self) -> Problem[HiddenStatePlant]:
        data: Any = self.problem.data
        spec = replace(self.problem.spec, requirements=self.requirements)
        return Problem(HiddenStatePlant(data, self.plant, False), spec)

    @property
    def log(self) -> Transitions:
        return self._problem.plant.log

    @property
    def longest(self) -> int:
        return int(rows_left(self.log).max()) + 1

    @property
    def error(self) -> float:
        return self._problem.plant.error

    def reward(self, observations: Array, actions: Array, previous: Array) -> Array:
        tensor, objective = self.log.states.new_tensor, self._problem.objective
        states = self.plant.scales.columns.embed(tensor(observations))
        return objective.reward(states, tensor(actions), states, tensor(previous)).cpu().numpy()

    def logged_return(self, trial: Trial, horizon: int) -> float:
        evaluation = OffPolicyEvaluation(self._problem, Budget(), gamma=1.0, seed=0)
        return evaluation.logged_return(trial.lasting(horizon))

    def scenario(self, trial: Trial, runs: Index, horizon: int) -> Scenario:
        return Scenario(*self._problem.plant.replay(trial.lasting(horizon)[runs]))

    def simulator(self, trial: Trial, runs: Index, horizon: int, varied: bool) -> Step:
        plant = self._problem.plant
        return as_step(plant.start(trial.lasting(horizon)[runs], members_of(plant, varied)))

    def quiet(self, trial: Trial, runs: Index) -> Step:
        return as_step(self._problem.plant.start(trial.lasting(1)[runs], noisy=False))

    def quiet_process(self, trial: Trial, runs: Index, horizon: int) -> StateSpaceProcess:
        quiet = Scenario(*self._problem.plant.replay(trial.lasting(horizon)[runs], noisy=False))
        return StateSpaceProcess(self.plant, [self.plant.model], quiet, self.reward)

    def trajectories(self, actor: Actor, trial: Trial, runs: Index, horizon: int) -> Trajectories:
        """These runs in the fitted model, and then in each plausible one."""
        require_horizon(horizon)
        models, bounds = (self.plant.model, *self.plant.plausible), self.problem.bounds_array
        scenario = self.scenario(trial, runs, horizon)
        process = StateSpaceProcess(self.plant, models, scenario, self.reward)
        return close_loop(process, actor(np.clip(process.previous, *bounds)), bounds, horizon)


@dataclass(frozen=True, kw_only=True)
class ReplayExperiment(Experiment):
    """Its support is a state-space model's."""

    plant: StateSpacePlant

    def out_of_support(self, states: Tensor, actions: Tensor) -> Tensor:
        data: Any = self.problem.data
        return HiddenStatePlant(data, self.plant, False).out_of_support(states, actions)
