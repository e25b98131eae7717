"""The numbers behind the report, in the user's columns: forecasts, rollouts and gaps."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..algo.arrays import Array
from ..identification.stretches import ages
from ..identification.summary import row_keys
from ..identification.validation import Validation
from ..numerics.linalg import in_chunks
from ..numerics.sampling import Stream
from ..pipeline.model import Model
from ..plants.one_step import OneStepPlant
from ..plants.scenario import Scenario
from ..signals.transitions import Transitions
from ..simulation import closed_loop
from .plots import Coordinate

#: The support, from 0 to 1, under which a state and action count as off the data.
MIN_SUPPORT = 0.5
# Steps of each open-loop forecast on a log. A longer one shows drift, and leaves fewer forecasts.
_STRETCH_STEPS = 25
# The most such forecasts: a budget.
_MAX_STRETCHES = 400
# Simulated closed-loop runs, in all the models together: a budget.
_RUNS = 64
# The most plausible models among which those runs are divided: a budget.
_MODELS = 8
#: The most steps of a simulated run in the report: a budget.
MAX_STEPS = 2_000
# The most places that the report names as lacking data, which keeps its table short.
_MAX_GAPS = 5
# A step wants more data once its support falls short, or its prediction is unsure, by this share.
_THIN = 0.1
# Steps off the data after which a rollout's path is a guess, and says nothing of where to log.
_CREDIBLE_STEPS = 10
# The least radius of a gap, in half-ranges of the logged states, so that nearby visits make one.
_GAP_RADIUS = 0.4


@dataclass(frozen=True)
class View:
    """Turns the model's states into the coordinates that the report shows."""

    model: Model
    coordinates: list[Coordinate]

    @property
    def plant(self) -> OneStepPlant:
        """Only a law of the one-step model's state is shown so."""
        return self.model.problem.plant

    @property
    def periodic(self) -> NDArray[np.bool_]:
        angles = self.model.columns.angles
        return np.array([len(c.columns) == 2 or c.columns[0] in angles for c in self.coordinates])

    def read(self, states: Tensor) -> Array:
        """Shape (..., d) to (..., coordinates), with angles in [-pi, pi]."""
        observations = self.model.columns.restore(states.flatten(0, -2)).cpu().numpy()
        values = np.stack([c.read(observations) for c in self.coordinates], axis=1)
        return values.reshape(*states.shape[:-1], -1)

    def unwrap(self, path: Array) -> Array:
        """Removes the angles' jumps along the first axis."""
        return np.where(self.periodic, np.unwrap(path, axis=0), path)


@dataclass(frozen=True)
class Forecast:
    """Logged stretches beside their open-loop predictions. Angles are unwrapped.

    Attributes:
        logged: One array for each stretch, shape (steps + 1, coordinates).
        predicted: The same, from the stretch's first state and its logged actions alone.
    """

    logged: list[Array]
    predicted: list[Array]

    @classmethod
    def of(cls, view: View, validation: Validation) -> Self:
        runs = validation.runs
        firsts = view.read(runs.states[runs.starts])
        cuts = runs.starts.nonzero()[1:, 0].tolist()

        def paths(arrivals: Tensor) -> list[Array]:
            stretches = zip(firsts, np.split(view.read(arrivals), cuts), strict=True)
            return [view.unwrap(np.vstack(stretch)) for stretch in stretches]

        return cls(paths(runs.next_states), paths(validation.predicted))

    @classmethod
    def on_logs(cls, view: View, rows: Transitions) -> Self:
        """Predicts stretches spread evenly through the rows, with the final model."""
        rows = rows[~rows.terminals]
        runs = replace(rows, starts=ages(rows) % _STRETCH_STEPS == 0)
        stride = -(-int(runs.starts.sum()) // _MAX_STRETCHES)
        runs = runs[(runs.starts.cumsum(0) - 1) % stride == 0]
        dynamics = view.plant.dynamics
        runs = Transitions(*(block.to(dynamics.noise.device) for block in vars(runs).values()))
        return cls.of(view, Validation.of(dynamics.normaliser, dynamics.mean, runs))

    @property
    def lengths(self) -> NDArray[np.int_]:
        return np.array([len(path) - 1 for path in self.logged])

    def changes(self, steps: int | None = None) -> tuple[Array, Array]:
        """The logged and predicted changes since each stretch began, over its first steps."""
        logged, predicted = (
            np.vstack([path[1:][:steps] - path[0] for path in paths])
            for paths in (self.logged, self.predicted)
        )
        return logged, predicted

    def errors(self, steps: int | None = None) -> tuple[Array, Array]:
        """Each coordinate's mean absolute error, and that over the error of predicting no change.

        The second is NaN for a coordinate that never changes.
        """
        logged, predicted = self.changes(steps)
        error, moved = np.abs(predicted - logged).mean(0), np.abs(logged).mean(0)
        return error, error / np.where(moved > 0, moved, np.nan)

    def ranked(self) -> list[int]:
        """The longer stretches, from the best predicted to the worst."""
        scale = np.abs(self.changes()[0]).mean(0)
        scale = np.where(scale > 0, scale, np.inf)
        longer = np.flatnonzero(2 * self.lengths > self.lengths.max()).tolist()
        return sorted(
            longer, key=lambda i: float(np.abs((self.predicted[i] - self.logged[i]) / scale).mean())
        )


def fitted_share(model: Model, rows: Transitions) -> float:
    """The share of the rows found in the model's sample of its data: a floor on those it fitted."""
    known = row_keys(model.plant.data.sample, 0).cpu()
    return float(torch.isin(row_keys(rows[~rows.terminals], 0), known).double().mean())


@dataclass(frozen=True)
class Gap:
    """A place on the closed loop's path where the data are thin.

    Attributes:
        state: In the view's coordinates.
        action: What the policy does there.
        support: Of that state and action.
        runs: The share of the simulated runs that meet thin data near it.
        cause: What is lacking, in a few words.
    """

    state: Array
    action: Array
    support: float
    runs: float
    cause: str


@dataclass(frozen=True)
class SimulatedRuns:
    """The controller's runs from logged starts, in plausible models with process noise.

    Attributes:
        states: Shape (steps, runs, d), the model's.
        actions: Shape (steps, runs, m).
        support: Shape (steps, runs).
        running: Whether the episode is more likely than not to be going, shape (steps, runs).
    """

    states: Tensor
    actions: Tensor
    support: Tensor
    running: Tensor

    @classmethod
    def run(cls, model: Model, horizon: int) -> Self:
        plant, data, steps = model.plant, model.plant.data, min(horizon, MAX_STEPS)
        members = 1 + np.arange(min(_MODELS, plant.variants))
        starts = data.rng(Stream.REPORT).rows(data.behaviour.starts, _RUNS // len(members))
        scenario, seed = Scenario(starts, steps), model.settings.seed
        loop = closed_loop.ClosedLoop.start(
            model.problem, model.actor, scenario, members=members, seed=seed
        )
        runs = loop.run(steps)
        support = runs.measure(plant.support, 1)
        return cls(runs.states[:-1], runs.actions, support, runs.alive[:-1] > 0.5)

    def gaps(self, view: View) -> list[Gap]:
        """Covers the visits that lack data with a few balls, the neediest first."""
        plant, uncertainty = view.plant, view.plant.uncertainty
        time = torch.arange(len(self.states), device=self.states.device)[:, None]
        last_known = (time * (self.support >= MIN_SUPPORT)).cummax(0).values
        credible = self.running & (time - last_known <= _CREDIBLE_STEPS)
        states, actions, support = (x[credible] for x in (self.states, self.actions, self.support))
        penalty = in_chunks(uncertainty.penalty, states, actions).sqrt().clamp(max=1)
        need = penalty.maximum(1 - support)
        run, normalised = credible.nonzero()[:, 1], plant.normaliser.normalise(states)
        radius = max(plant.coverage.squared_radius**0.5, _GAP_RADIUS)

        found: list[Gap] = []
        left = (need > _THIN).nonzero()[:, 0]
        while len(left) and len(found) < _MAX_GAPS:
            few = left[:: -(-len(left) // 1_000)]
            closeness = (1 - torch.cdist(normalised[few], normalised[few]) / radius).clamp(min=0)
            centre = few[(need[few] * (closeness @ need[few])).argmax()]
            near = (normalised[left] - normalised[centre]).norm(dim=1) < radius
            if plant.coverage.squared_distance(normalised[centre, None]) > 1:
                cause = "State not logged"
            elif uncertainty.untried_penalty(states[centre, None], actions[centre, None]) > 0:
                cause = "Choice not tried"
            elif support[centre] < MIN_SUPPORT:
                cause = "Unlike any logged step"
            else:
                cause = (
                    "Model unsure" if penalty[centre] > 1 - support[centre] else "Edge of the data"
                )
            gap = Gap(
                state=view.read(states[centre, None])[0],
                action=view.model.columns.as_logged(actions[centre].cpu().numpy()),
                support=float(support[centre]),
                runs=len(run[left[near]].unique()) / self.states.shape[1],
                cause=cause,
            )
            found.append(gap)
            left = left[~near]
        return found
