"""A plant that needs no fit: a first-order lag with dead time from each action to each sensor."""

from dataclasses import dataclass

import numpy as np
import torch

from octrl_d3rlpy.identification.logged_data import KeptLog
from octrl_d3rlpy.identification.normaliser import Normaliser
from octrl_d3rlpy.identification.summary import DatasetSummary
from octrl_d3rlpy.plants.base import FIT, FittedPlant
from octrl_d3rlpy.plants.simulation import Simulation
from octrl_d3rlpy.runtime.actions import ActionSet
from octrl_d3rlpy.signals.columns import Columns
from octrl_d3rlpy.signals.transitions import Transitions


@dataclass(frozen=True)
class Paths(FittedPlant):
    """``x' = pole x + factor push valve(u) + load`` on each path, logged from -1 to 1.

    Each sensor is its start plus its paths. Each member has one of the ``factors``.
    """

    error = 0.0
    simulate = support = None

    data: KeptLog
    columns: Columns
    pushes: np.ndarray
    poles: np.ndarray
    dead_time: int = 0
    load: float = 0.0
    factors: tuple = (1.0,)
    valve: object = np.positive

    @classmethod
    def of(cls, pushes, poles, angles=(), columns=None, **rest):
        pushes, poles = np.broadcast_arrays(np.atleast_2d(pushes), poles)
        (p, m), random = pushes.shape, np.random.default_rng(0)
        named = Columns.default(p, m)
        columns = columns or Columns(named.state, named.action, angles)
        ramp = np.linspace(-1, 1, 41)[:, None]
        x, u, y = (torch.tensor(random.permuted(ramp.repeat(k, 1), axis=0)) for k in (p, m, p))
        never = torch.zeros(len(x), dtype=torch.bool)
        rows = Transitions(columns.embed(x), u, 0 * u[:, 0], columns.embed(y), never, ~never)
        summary = DatasetSummary.of(rows, 0)
        data = KeptLog.of(summary, summary.behaviour, Normaliser.fit(summary, columns)[0])
        return cls(data, columns, pushes, poles, **rest)

    @property
    def variants(self):
        return len(self.factors) - 1

    @property
    def allowed(self):
        ones = np.ones(self.pushes.shape[1])
        return ActionSet(np.array([-ones, ones]), np.inf * ones)

    def trim(self, observation, actions):
        return actions.bounds.mean(0)

    def start(self, scenario, members=FIT, noisy=True, seed=0):
        factors = np.tile(np.array(self.factors)[members], len(scenario))
        return _PathsSimulation(self, scenario.repeated(len(members)), factors[:, None, None])


class _PathsSimulation(Simulation):
    def __init__(self, plant, scenario, factors):
        super().__init__(plant.data, plant.columns, scenario, plant.dead_time)
        self._plant, self._pushes = plant, factors * plant.pushes
        self._first, self._x = self.observe(), 0.0

    def _advance(self, actions, time):
        plant = self._plant
        drive = plant.valve(actions.numpy())[:, None]
        self._x = plant.poles * self._x + self._pushes * drive + plant.load
        return plant.columns.embed(torch.tensor(self._first + self._x.sum(2)))
