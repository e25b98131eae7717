"""The models in which a `Trial` is run: the fitted one or its rival, with plausible variants."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from ..identification.plant import PlantModel
from ..identification.rival.contest import MODELS, Rival
from ..identification.stretches import rows_left
from ..numerics.batches import Index
from ..numerics.ridge import Regression
from ..numerics.sampling import Stream
from .simulator import Ensemble, Simulator
from .trial import Trial

#: Maps states and actions to the next states. It is called once for each step, in order.
Step = Callable[[Tensor, Tensor], Tensor]

# The posterior assumes independent errors and a true model within the basis. Neither holds, so its
# draws are widened by this factor.
INFLATION = 2.0
# With this many rows the variance doubles: the held-out error is then itself uncertain.
_SCARCE_ROWS = 1_000
# The range of the variants' noise levels: what looks like noise may be misfit that is never met.
_NOISE_SCALES, _REPLAYED_SCALES = (0.3, 1.3), (0.8, 1.15)
# With this many logged runs, new runs are taken to begin as those did.
_ENOUGH_RUNS = 4


def scarcity(plant: PlantModel) -> float:
    """By how much a short log widens an interval."""
    return float(np.sqrt(1 + _SCARCE_ROWS / plant.count))


class World(Protocol):
    """A model, and ``variants`` others that the log cannot rule out."""

    variants: ClassVar[int]

    @property
    def error(self) -> float:
        """Of held-out forecasts, as a share of that of predicting no change."""
        ...

    def simulator(self, trial: Trial, runs: Index, horizon: int, varied: bool) -> Step:
        """For these runs of the trial; if ``varied``, for each of them in every variant in turn."""
        ...

    def quiet(self, trial: Trial, runs: Index) -> Step:
        """The same with no noise, and with set-points and disturbances that hold still."""
        ...


@dataclass(frozen=True)
class FittedWorld:
    """The one-step model with Gaussian process noise; its variants are draws from the posterior.

    Attributes:
        stand_in: Takes the place of the plant's mean model in `simulator`.
    """

    variants: ClassVar[int] = 16

    plant: PlantModel
    seed: int = 0
    stand_in: Regression | None = None

    @property
    def error(self) -> float:
        plant = self.plant
        return float(plant.dynamics.validation.errors[plant.normaliser.driven].quantile(0.5))

    def simulator(self, trial: Trial, runs: Index, horizon: int, varied: bool) -> Step:
        plant, rng = self.plant, self.plant.rng(Stream.ESTIMATE + self.seed + varied)
        simulator = Simulator(plant, rng, self.stand_in)
        if varied:
            ensemble = Ensemble.draw(plant, self.variants, rng, INFLATION * scarcity(plant))
            scales = (
                torch.linspace(*_NOISE_SCALES, self.variants).to(trial.starts).repeat(len(runs))
            )
            simulator = Simulator(plant, rng, ensemble, scales[:, None])
            runs = runs.repeat(self.variants)
        return _following_the_log(simulator.step, plant, trial, runs)

    def quiet(self, trial: Trial, runs: Index) -> Step:
        return self.plant.step


@dataclass(frozen=True)
class RivalWorld:
    """The rival, which meets its own errors on the log again: all the noise and the loads.

    A run that takes over from the logging policy has the logged past. Any other begins at rest.
    """

    variants: ClassVar[int] = MODELS - 1

    rival: Rival
    seed: int

    @property
    def error(self) -> float:
        return float(np.median(self.rival.best.run_errors))

    def simulator(self, trial: Trial, runs: Index, horizon: int, varied: bool) -> Step:
        models = np.arange(1, MODELS) if varied else np.zeros(1, int)
        scales = np.linspace(*_REPLAYED_SCALES, self.variants) if varied else np.ones(1)
        step = self._replaying(trial, runs, models, scales)
        return _following_the_log(step, self.rival.record.plant, trial, runs.repeat(len(models)))

    def quiet(self, trial: Trial, runs: Index) -> Step:
        return self._replaying(trial, runs, np.zeros(1, int), np.zeros(1))

    def _replaying(self, trial: Trial, runs: Index, models: Index, scales: np.ndarray) -> Step:
        record, narx = self.rival.record, self.rival.models
        normaliser, settled = record.plant.normaliser, np.flatnonzero(record.age >= narx.depth)
        if trial.heads is None:
            firsts = np.flatnonzero(record.age == 0)
            firsts = firsts if len(firsts) >= _ENOUGH_RUNS else settled
            heads = np.resize(np.random.default_rng(self.seed).permutation(firsts), len(runs))
            x = normaliser.normalise(trial.starts[runs]).cpu().numpy()
            x[:, normaliser.setpoints] = 0
            past = narx.at_rest(x)[:, None].repeat(narx.depth, 1)
        else:
            past = narx.before(heads := trial.heads[runs])
        heads, past = heads.repeat(len(models)), past.repeat(len(models), 0)
        members, left = np.tile(models, len(runs)), record.left[heads]
        scales, onward = np.tile(scales, len(runs))[:, None], np.searchsorted(settled, heads + left)
        batch, clock = narx[members if len(models) > 1 else models], count()

        def step(states: Tensor, actions: Tensor) -> Tensor:
            nonlocal past
            time = next(clock) * bool(scales.any())
            rows = heads + np.minimum(time, left)
            u = normaliser.normalise_actions(actions).cpu().numpy()
            drives = record.gains[rows] * u + record.loads[rows]
            rows = np.where(time <= left, rows, settled[(onward + time - left) % len(settled)])
            x, errors = normaliser.normalise(states).cpu().numpy(), narx.errors[rows, members]
            past, x = batch.advance(past, x, drives, scales * errors)
            return normaliser.denormalise(states.new_tensor(x))

        return step


def _following_the_log(step: Step, plant: PlantModel, trial: Trial, runs: Index) -> Step:
    """Gives each run the logged set-points and disturbances, to the end of its stretch."""
    log, given = plant.summary.stretches, list(plant.normaliser.exogenous)
    if trial.heads is None or log is None or not given:
        return step
    heads, clock = log.starts.new_tensor(trial.heads[runs], dtype=torch.long), count()
    left, logged = rows_left(log)[heads], log.next_states[:, given]

    def following(states: Tensor, actions: Tensor) -> Tensor:
        arrivals = step(states, actions)
        arrivals[:, given] = logged[heads + left.clamp(max=next(clock))]
        return arrivals

    return following
