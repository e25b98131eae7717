"""Release 2's worlds and trials. They step the model's own states, which have no dead time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from torch import Tensor

from ...identification.logged_data import LoggedData
from ...identification.narx.cross_validation import ReferenceNarx
from ...identification.plant import PlantModel
from ...identification.windowing import no_window
from ...numerics.batches import Index
from ...numerics.ridge import Regression
from ...plants.base import FIT, Plant
from ...plants.narx import NarxPlant
from ...plants.one_step import OneStepPlant
from ...plants.scenario import Scenario
from ...plants.simulation import Simulation
from ...signals.columns import Columns

#: Maps states and actions to the next states. It is called once for each step, in order.
Step = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Trial:
    """A `Scenario` without its horizon."""

    starts: Tensor
    heads: Index | None = None

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        return cls(scenario.starts, scenario.heads)

    @classmethod
    def taking_over(cls, plant: PlantModel, period: int) -> Self:
        return cls.of(Scenario.taking_over(plant.data, period, 1))

    def lasting(self, horizon: int) -> Scenario:
        return Scenario(self.starts, horizon, self.heads)

    def thinned(self, most: int) -> Self:
        return self.of(self.lasting(1).thinned(most))


class World(Protocol):
    """A model, and ``variants`` others that the log cannot rule out."""

    variants: ClassVar[int]

    @property
    def error(self) -> float: ...

    def simulator(self, trial: Trial, runs: Index, horizon: int, varied: bool) -> Step:
        """For these runs of the trial; if ``varied``, for each of them in every variant in turn."""
        ...

    def quiet(self, trial: Trial, runs: Index) -> Step:
        """The same with no noise, and with set-points and disturbances that hold still."""
        ...


def state_columns(data: LoggedData) -> Columns:
    """Under these, an observation is the model's whole state."""
    return Columns.default(len(data.normaliser.centre), len(data.normaliser.action_centre))


def one_step_plant(plant: Any, columns: Columns | None = None, dead_time: int = 0) -> OneStepPlant:
    model = plant if isinstance(plant, PlantModel) else plant.stand_in
    columns = columns or state_columns(model)
    return OneStepPlant.of(model, columns, replace(no_window(columns), dead_time=dead_time))


def as_step(simulation: Simulation) -> Step:
    def step(states: Tensor, actions: Tensor) -> Tensor:
        simulation.states = states
        simulation.step(actions)
        return simulation.states

    return step


def members_of(plant: Plant, varied: bool) -> Index:
    return 1 + np.arange(plant.variants) if varied else FIT


@dataclass(frozen=True)
class FittedWorld:
    """A `OneStepPlant`; ``stand_in`` takes the place of its mean model in `simulator`."""

    variants: ClassVar[int] = OneStepPlant.variants

    plant: PlantModel
    seed: int = 0
    stand_in: Regression | None = None

    @cached_property
    def _plant(self) -> OneStepPlant:
        return one_step_plant(self.plant)

    @property
    def error(self) -> float:
        return self._plant.error

    def simulator(self, trial: Trial, runs: Index, horizon: int, varied: bool) -> Step:
        plant: Plant = self._plant
        if self.stand_in and not varied:
            dynamics = replace(self._plant.dynamics, snapshot=self.stand_in)
            (plant,) = replace(self._plant, dynamics=dynamics).second_opinions
        scenario = trial.lasting(horizon + 1)[runs]  # The last arrival has logged inputs too.
        return as_step(plant.start(scenario, members_of(plant, varied), seed=self.seed))

    def quiet(self, trial: Trial, runs: Index) -> Step:
        return self._plant.step


@dataclass(frozen=True)
class RivalWorld:
    """A `NarxPlant`."""

    variants: ClassVar[int] = NarxPlant.variants

    rival: ReferenceNarx
    seed: int

    @property
    def _plant(self) -> NarxPlant:
        data = self.rival.log.data
        fitted: Any = SimpleNamespace(data=data, columns=state_columns(data), lag=0)
        return NarxPlant(fitted, self.rival)

    @property
    def error(self) -> float:
        return self._plant.error

    def simulator(self, trial: Trial, runs: Index, horizon: int, varied: bool) -> Step:
        plant, scenario = self._plant, trial.lasting(horizon + 1)[runs]
        return as_step(plant.start(scenario, members_of(plant, varied), seed=self.seed))

    def quiet(self, trial: Trial, runs: Index) -> Step:
        return as_step(self._plant.start(trial.lasting(1)[runs], noisy=False, seed=self.seed))
