"""The one-step model as a plant. Its noise is Gaussian, and its variants are posterior draws."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..data.rows import wrap
from ..identification.numpy_form import numpy_model
from ..identification.plant import PlantModel
from ..identification.stretches import ages
from ..identification.uncertainty import UncertaintyModel
from ..numerics.batches import Array, Index
from ..numerics.ridge import Regression
from ..numerics.sampling import Stream
from ..observers.window import Window
from ..records import record
from ..runtime.delays import delayed
from ..runtime.forecasters import OneStepForecaster
from ..runtime.functions import embed
from ..runtime.one_step import OneStepModel
from ..signals.columns import Columns
from ..signals.transitions import Transitions
from .base import FIT, NEEDS_PAST, FittedPlant, Plant
from .noisy_step import INFLATION, Ensemble, Simulator, scarcity
from .scenario import Scenario
from .simulation import ResumableSimulation

#: Maps states and actions to the next states.
Step = Callable[[Tensor, Tensor], Tensor]

# The least and the most noise of a variant, as factors on the fit's. The least is small, since what
# looks like noise may be misfit that a policy never meets.
_NOISE_SCALES = (0.3, 1.3)


@record("OneStepPlant")
@dataclass(frozen=True)
class OneStepPlant(PlantModel, FittedPlant):
    """A `PlantModel`, with the way from the user's observations to its states.

    Attributes:
        window: What a state holds beside an observation, and the dead time.
    """

    variants: ClassVar[int] = 16

    columns: Columns
    window: Window

    @classmethod
    def of(cls, model: PlantModel, columns: Columns, window: Window) -> Self:
        parts = {field.name: getattr(model, field.name) for field in fields(PlantModel)}
        return cls(**parts, columns=columns, window=window)

    @property
    def error(self) -> float:
        return float(self.dynamics.validation.errors[self.normaliser.driven].quantile(0.5))

    @property
    def choices(self) -> dict[str, Any]:
        window = self.window
        memory = {"observer": "window", "lags": window.lags, "dead_time": window.dead_time}
        return (memory if self.has_memory else {}) | self.dynamics.choices

    @property
    def has_memory(self) -> bool:
        return self.window.depth > 0

    @property
    def lag(self) -> int:
        return self.window.dead_time

    @property
    def log(self) -> Transitions | None:
        if (rows := self.summary.stretches) is None or not self.lag:
            return rows
        known = (ages(rows) >= self.lag).nonzero()[:, 0]
        return replace(rows[known - self.lag], actions=rows.actions[known])

    @property
    def second_opinions(self) -> tuple[Plant, ...]:
        """A network's variants share its features, and its snapshot has others."""
        snapshot = self.dynamics.snapshot
        return (_Snapshot(self, snapshot),) if snapshot else ()

    @cached_property
    def uncertainty(self) -> UncertaintyModel:
        return UncertaintyModel(self)

    @cached_property
    def numpy_form(self) -> OneStepModel:
        return numpy_model(self)

    @property
    def forecaster(self) -> OneStepForecaster:
        return OneStepForecaster(self.columns, self.numpy_form, self.window)

    def last_actions(self, states: Tensor) -> Tensor | None:
        window = self.window
        return states[:, window.first_action :][:, : window.actions] if window.lags[1] else None

    def states(self, observations: Tensor) -> Tensor:
        if self.has_memory:
            raise ValueError(NEEDS_PAST)
        return super().states(observations)

    def _resting_states(self, observations: Tensor, applied: Tensor | None) -> Tensor:
        idle = self.normaliser.action_centre.expand(len(observations), -1)
        parts = self.columns.embed(observations), idle if applied is None else applied
        return observations.new_tensor(self.window.at_rest(*(p.cpu().numpy() for p in parts)))

    def support(self, states: Tensor, actions: Tensor | None) -> Tensor:
        idle = self.normaliser.action_centre.expand(len(states), -1)
        return self.uncertainty.support(states, idle if actions is None else actions)

    def out_of_support(self, states: Tensor, actions: Tensor) -> Tensor:
        return self.uncertainty.out_of_support(states, actions)

    def start(
        self, scenario: Scenario, members: Index = FIT, noisy: bool = True, seed: int = 0
    ) -> "OneStepSimulation":
        rng = self.rng(Stream.ESTIMATE + seed + (1 if members.any() else 0))
        simulator = Simulator(self, rng) if noisy else None
        if members.any():
            drawn = Ensemble.draw(self, self.variants, rng, INFLATION * scarcity(self))
            scales = torch.cat([torch.ones(1), torch.linspace(*_NOISE_SCALES, self.variants)])
            scales = scales if noisy else torch.zeros_like(scales)
            scales = scales[members].to(scenario.starts).repeat(len(scenario))
            simulator = Simulator(self, rng, drawn.after_the_mean(members), scales[:, None])
        return OneStepSimulation(self, scenario.repeated(len(members)), (simulator or self).step)

    def simulate(self, observations: Array, actions: Array, warmup: int) -> Array:
        """On NumPy, whose calls cost less in a single long run."""
        window, model, given = self.window, self.numpy_form, self.normaliser.exogenous
        seen = embed(observations, self.columns.angles)[:, None]
        taken = delayed(actions, window.dead_time)[:, None]
        state, arrivals = window.at_rest(seen[0], taken[0]), []
        for row in range(1, warmup):
            state = window.advance(state, taken[row - 1], seen[row])
        for row in range(warmup, len(seen)):
            state = model.step(state, taken[row - 1])
            state[:, given] = seen[row][:, given]
            arrivals.append(state)
        return self.columns.restore(torch.from_numpy(np.vstack(arrivals))).numpy()


@dataclass(frozen=True)
class _Snapshot(Plant):
    """Another mean model under the same noise."""

    variants: ClassVar[int] = 0

    plant: OneStepPlant
    model: Regression

    @property
    def error(self) -> float:
        return self.plant.error

    def start(
        self, scenario: Scenario, members: Index = FIT, noisy: bool = True, seed: int = 0
    ) -> "OneStepSimulation":
        rng = self.plant.rng(Stream.ESTIMATE + seed)
        simulator = Simulator(self.plant, rng, self.model, 1.0 if noisy else 0.0)
        return OneStepSimulation(self.plant, scenario, simulator.step)


class OneStepSimulation(ResumableSimulation):
    """Its own state is the sensors in the user's columns, and then any window on the past."""

    def __init__(self, plant: OneStepPlant, scenario: Scenario, step: Step) -> None:
        super().__init__(plant, plant.columns, scenario, plant.lag)
        self._plant, self._step = plant, step
        self._first = self.observe()[:1]

    def _advance(self, actions: Tensor, time: int) -> Tensor:
        return self._with_logged_inputs(self._step(self.states, actions), time)

    def _state(self) -> tuple[Array, Array]:
        plant, seen = self._plant, self.observe().copy()
        sensors, angles, size = list(self._columns.sensors), self._columns.angles, plant.window.size
        seen[:, angles] = (self._first + wrap(seen - self._first))[:, angles]
        past, sizes = (p[..., size:].cpu().numpy() for p in (self.states, plant.normaliser.radius))
        return np.hstack([seen[:, sensors], past]), np.append(plant.sizes[0][sensors], sizes)

    def _resume(self, state: Array, observations: Array) -> Tensor:
        sensors, seen = self._columns.sensors, observations.copy()
        seen[:, sensors] = state[:, : len(sensors)]
        parts = embed(seen, self._columns.angles), state[:, len(sensors) :]
        return self.states.new_tensor(np.hstack(parts))
