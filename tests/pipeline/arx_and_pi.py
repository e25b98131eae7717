"""A kind of plant and a kind of policy that the package has never seen, in one module.

A first-order ARX model under a PI controller. Nothing else is needed to fit, judge, report,
linearise, save and run them, but a place in `METHODS`.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch

from octrl_d3rlpy.identification.logged_data import KeptLog
from octrl_d3rlpy.numerics.iteration import Solution
from octrl_d3rlpy.pipeline.methods.base import Method
from octrl_d3rlpy.plants.base import FIT, FittedPlant
from octrl_d3rlpy.plants.simulation import ResumableSimulation
from octrl_d3rlpy.policies.base import ControlPolicy
from octrl_d3rlpy.problem.control_problem import Problem
from octrl_d3rlpy.problem.fitting import fit_objective, update_objective
from octrl_d3rlpy.records import record
from octrl_d3rlpy.runtime.actions import ActionSet
from octrl_d3rlpy.runtime.batch_controller import BatchController
from octrl_d3rlpy.signals.columns import Columns


@record("ExampleArx")
@dataclass(frozen=True)
class Arx(FittedPlant):
    """``y' = a y + b u``, with the weights of the fit first and then those of each variant."""

    variants: ClassVar[int] = 4

    data: KeptLog
    columns: Columns
    weights: np.ndarray
    relative_error: float

    @classmethod
    def fit(cls, data, columns):
        rows = data.sample
        terms, y = np.hstack([rows.states, rows.actions]), rows.next_states.numpy()[:, 0]
        parts = [slice(None), *(slice(k, None, cls.variants) for k in range(cls.variants))]
        weights = np.array([np.linalg.lstsq(terms[p], y[p], rcond=None)[0] for p in parts])
        error = np.std(y - terms @ weights[0]) / np.std(y - terms[:, 0])
        return cls(data, columns, weights, float(error))

    @property
    def error(self):
        return self.relative_error

    def start(self, scenario, members=FIT, noisy=True, seed=0):
        weights = np.tile(self.weights[members], (len(scenario), 1))
        return ArxSimulation(self, scenario.repeated(len(members)), torch.tensor(weights))

    def simulate(self, observations, actions, warmup):
        run = [observations[warmup - 1]]
        for action in actions[warmup - 1 : -1]:
            run.append(self.weights[:1] @ np.append(run[-1], action))
        return np.array(run[1:])

    def support(self, states, actions):
        return 0.5 ** (self.data.normaliser.normalise(states)[:, 0] / 1.2) ** 8


class ArxSimulation(ResumableSimulation):
    def __init__(self, plant, scenario, weights):
        super().__init__(plant.data, plant.columns, scenario)
        self._weights = weights

    def _advance(self, actions, time):
        return (self._weights * torch.cat([self.states, actions], 1)).sum(1, keepdim=True)

    def _state(self):
        return self.states.numpy(), np.ones(1)

    def _resume(self, state, observations):
        return torch.tensor(state)


@record("ExamplePI")
@dataclass(frozen=True)
class PI(ControlPolicy):
    """It is its own specification. Its zero cancels the plant's pole."""

    solution: ClassVar = Solution("converged", 0, 0.0, (), "pole_placement")
    choices: ClassVar = {}
    has_memory: ClassVar = True

    columns: Columns
    bounds: np.ndarray
    gain: float
    zero: float

    @property
    def specification(self):
        return self

    @property
    def actions(self):
        return ActionSet(self.bounds, np.full(1, np.inf))

    def start(self, action):
        return PIController(self, action)


class PIController(BatchController):
    off_data = np.zeros(1, bool)

    def __init__(self, policy, action):
        super().__init__(policy.bounds, policy.actions.max_change, action)
        self._policy, self._integral = policy, 0.0

    def _act(self, observations):
        action = self._integral - self._policy.gain * observations
        self._integral = action + self._policy.gain * self._policy.zero * observations
        return action

    def memory(self):
        return [(self._integral, 1.0)]

    def resume(self, memory):
        (self._integral,) = memory
        self.previous = None


@record("ExampleMethod")
@dataclass(frozen=True)
class ArxAndPI(Method):
    @classmethod
    def identify(cls, request):
        recipe, columns = request.recipe, request.columns
        data, spec = fit_objective(
            request.source, recipe.settings, recipe.device, request.formula, columns
        )
        return cls(), Problem(Arx.fit(data, columns), spec)

    def update(self, problem, source, scaling):
        data, spec = update_objective(problem, source)
        return replace(problem, plant=Arx.fit(data, problem.plant.columns), spec=spec)

    def design(self, problem, settings, previous=None, has_new_data=False):
        pole, gain = problem.plant.weights[0].tolist()
        return PI(problem.plant.columns, problem.bounds_array, 0.25 / gain, pole)
