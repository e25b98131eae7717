"""The interface of a plant model. To add a kind, subclass `FittedPlant` and `Simulation`."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from ..identification.logged_data import LoggedData
from ..identification.narx.cross_validation import ReferenceNarx, find_reference
from ..numerics.batches import Array, Index
from ..numerics.guards import LARGEST
from ..runtime.actions import ActionSet
from ..runtime.forecasters import Forecaster
from ..signals.columns import Columns
from ..signals.transitions import Transitions
from .scenario import Scenario
from .simulation import ResumableSimulation, Simulation

#: The ``members`` of a simulation in the fitted model alone.
FIT = np.zeros(1, np.intp)
NEEDS_PAST = (
    "This policy needs the past, so one observation is not enough. Use "
    "controller = algo.controller(), and controller.step(observation) for each row; "
    "for forecasts, algo.simulate."
)


class Plant(ABC):
    """A model in which a controller can be run, and others that the log cannot rule out.

    Attributes:
        variants: The number of those others.
    """

    variants: ClassVar[int]

    @property
    @abstractmethod
    def error(self) -> float:
        """Of held-out forecasts, as a share of that of predicting no change.

        Under loads, which spoil any forecast, it is the doubt in the step responses instead.
        """

    @abstractmethod
    def start(
        self, scenario: Scenario, members: Index = FIT, noisy: bool = True, seed: int = 0
    ) -> Simulation:
        """Begins each run of a scenario in each member in turn: 0 is the fit, the rest variants."""


class FittedPlant(Plant):
    """The plant of a `Model`, for which its policy was designed.

    Attributes:
        data: What it keeps of its log. A state is one of the data's: an embedded observation, and
            then any window on the past.
        columns: Of an observation and an action.
        replays_log: Whether its noise is its own errors on the log, played again. Its runs then
            follow logged rows wherever they can, and those rows are their yardstick.
    """

    replays_log: ClassVar[bool] = False

    if TYPE_CHECKING:  # Fields of some subclasses, and properties of others.

        @property
        def data(self) -> LoggedData: ...

        @property
        def columns(self) -> Columns: ...

    @abstractmethod
    def start(
        self, scenario: Scenario, members: Index = FIT, noisy: bool = True, seed: int = 0
    ) -> ResumableSimulation: ...

    @abstractmethod
    def simulate(self, observations: Array, actions: Array, warmup: int) -> Array:
        """The observations after the first ``warmup``, from the actions and exogenous columns."""

    @abstractmethod
    def support(self, states: Tensor, actions: Tensor | None) -> Tensor:
        """1 well inside the data, and under 0.5 outside them; shape (n,)."""

    def out_of_support(self, states: Tensor, actions: Tensor) -> Tensor:
        """How fully each step leaves the data, in [0, 1]."""
        return (1 - 2 * self.support(states, actions)).clamp(min=0)

    @property
    def choices(self) -> dict[str, Any]:
        """What its fit chose, under the names that `Settings.pinned` takes."""
        return {}

    @property
    def count(self) -> int:
        """The number of transitions fitted."""
        return self.data.count

    @property
    def holdout_error(self) -> float:
        """`error`, as a fit logs it."""
        return self.error

    @property
    def forecast_errors(self) -> dict[str, Array]:
        """By model, the held-out RMS errors at leads 1, 2, 3 to 4, ...; shape (bands, sensors)."""
        return {}

    @property
    def has_memory(self) -> bool:
        """Whether the next observation depends on more than the latest, and the latest action."""
        return False

    @property
    def lag(self) -> int:
        """The rows by which the data's actions were put back, to the step that they move."""
        return 0

    @property
    def log(self) -> Transitions | None:
        """The rows that it keeps in logged order, with the actions as they were given."""
        return self.data.summary.stretches

    @property
    def sizes(self) -> tuple[Array, Array]:
        """The usual size of a change in each column of an observation, and of an action."""
        normaliser, columns = self.data.normaliser, self.columns
        firsts = [columns.embedded_indices([i])[0] for i in range(len(columns.state))]
        sizes = normaliser.radius[firsts].cpu().numpy()
        sizes[list(columns.angles)] = 1
        return sizes, normaliser.action_radius.cpu().numpy()

    @cached_property
    @torch.no_grad()
    def reference(self) -> ReferenceNarx | None:
        """A model of the same log that assumes less; None if the log is too broken for one."""
        return find_reference(self.data)

    @property
    def forecaster(self) -> Forecaster | None:
        """Of the next readings, for a controller to watch the real plant by."""
        return None

    @property
    def has_loads(self) -> bool:
        """Whether it models loads that drift, which a reference would take for a changing plant."""
        return False

    @property
    def sign_doubt(self) -> str | None:
        """A sentence, if models that fit the log differ too much on what an action does."""
        return None

    @property
    def sticking(self) -> Plant | None:
        """Itself with its sticking parts but no noise, if it has any."""
        return None

    @property
    def play(self) -> Array:
        """The band and the shortfall of each action's valve, in its own units; shape (2, m)."""
        return np.zeros((2, len(self.columns.action)))

    @property
    def faults(self) -> dict[str, str | None]:
        """By the name of each test that its fit ran, sentences on what that found, if anything."""
        return {}

    @property
    def second_opinions(self) -> tuple[Plant, ...]:
        """Other fits that no solver saw, if the variants share errors that a policy may exploit."""
        return ()

    def states(self, observations: Tensor) -> Tensor:
        return self.columns.embed(observations.clamp(-LARGEST, LARGEST))

    def at_rest(
        self, observations: Array, horizon: int = 1, applied: Array | None = None
    ) -> Scenario:
        """Runs of plants that have long shown these observations, under ``applied`` if given."""
        tensor = self.data.normaliser.centre.new_tensor
        held = None if applied is None else tensor(applied)
        return Scenario(self._resting_states(tensor(observations), held), horizon, None, held)

    def _resting_states(self, observations: Tensor, applied: Tensor | None) -> Tensor:
        return self.columns.embed(observations)

    def step(self, states: Tensor, actions: Tensor) -> Tensor:
        """The expected next states of a plant without memory."""
        simulation = self.start(Scenario(states, applied=actions), noisy=False)
        simulation.step(actions)
        return simulation.states

    def termination_probability(self, next_states: Tensor) -> Tensor:
        """The probability that arriving in each state ends the episode."""
        return torch.zeros_like(next_states[:, 0])

    def motion(self, observation: Array, action: Array) -> Array:
        """How far a step moves each part of a plant that was at rest there, in its usual size."""
        scenario = self.at_rest(observation[None], applied=action[None])
        simulation = self.start(scenario, noisy=False)
        before, sizes = simulation.memory()
        simulation.step(scenario.starts.new_tensor(action[None]))
        return (simulation.memory()[0] - before)[0] / sizes

    def trim(self, observation: Array, actions: ActionSet) -> Array:
        """The action that comes nearest to holding an observation."""
        return least_squares(
            lambda action: self.motion(observation, action),
            actions.bounds.mean(0),
            bounds=actions.bounds,
            x_scale=actions.spans,
            gtol=1e-14,
        ).x
