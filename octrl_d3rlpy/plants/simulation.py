"""Runs of a plant under way: the one way to step any kind of model."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..identification.logged_data import LoggedData
from ..identification.stretches import rows_left
from ..numerics.batches import Array
from ..runtime.delays import DelayLine
from ..signals.columns import Columns
from .scenario import Scenario


class Simulation(ABC):
    """A batch of runs. A subclass says how the plant moves, in `_advance`.

    Args:
        data: Of the plant.
        columns: Likewise.
        scenario: Has an entry for each run.
        dead_time: Rows from an action to `_advance`.
        resting: The action that would hold each start, for a scenario that knows none.

    Attributes:
        pays_on_arrival: Whether an action costs in the step in which it takes effect, and not in
            that in which it is sent. It does if the logged data hold the actions so.
        states: As the logged data hold them, which is how an objective reads them.
        previous: The action from which the next move counts.
    """

    pays_on_arrival: ClassVar[bool] = True

    def __init__(
        self,
        data: LoggedData,
        columns: Columns,
        scenario: Scenario,
        dead_time: int = 0,
        resting: Tensor | None = None,
    ) -> None:
        self._data, self._columns, self._scenario = data, columns, scenario
        self.states, self._time = scenario.starts, 0
        idle = data.normaliser.action_centre.expand(len(scenario), -1)
        self._pending = DelayLine.holding(_first_known(scenario.applied, idle), dead_time)
        self.previous = _first_known(
            data.last_actions(self.states), scenario.applied, resting, idle
        )
        log = data.summary.stretches
        follows = log is not None and scenario.heads is not None and data.normaliser.exogenous
        self._left = rows_left(log)[scenario.heads] if log and follows else None

    def observe(self) -> Array:
        """In the user's columns, with angles in [-pi, pi]."""
        return self._columns.restore(self.states).cpu().numpy()

    def step(self, actions: Tensor) -> Tensor:
        """Sends these actions, moves on by a row, and returns those that the step pays for."""
        arrived = self._pending.push(actions)
        self.states = self._advance(arrived, self._time)
        self._time += 1
        self.previous = arrived if self.pays_on_arrival else actions
        return self.previous

    @abstractmethod
    def _advance(self, actions: Tensor, time: int) -> Tensor:
        """The next `states`, under the actions that reach the plant in step ``time``."""

    def _with_logged_inputs(self, arrivals: Tensor, time: int) -> Tensor:
        """Gives each run the logged set-points and disturbances, to the end of its stretch."""
        log, given = self._data.summary.stretches, list(self._data.normaliser.exogenous)
        if log and self._left is not None and time + 1 < self._scenario.horizon:
            rows = self._left.new_tensor(self._scenario.heads) + self._left.clamp(max=time)
            arrivals[:, given] = log.next_states[rows][:, given]
        return arrivals


class ResumableSimulation(Simulation):
    """One whose whole state can be read and set, as a linearisation needs."""

    def memory(self) -> tuple[Array, Array]:
        """All that the runs' future depends on, batch first; and the usual size of each column.

        The actions that are still on their way come last, the oldest first.
        """
        (state, sizes), spans = self._state(), self._data.normaliser.action_radius.tolist()
        pending = [actions.cpu().numpy() for actions in self._pending]
        return np.hstack([state, *pending]), np.append(sizes, spans * len(pending))

    def resume(self, memory: Array, observations: Array) -> None:
        """Goes on from another `memory`, under these observations' set-points and disturbances."""
        size = self.previous.shape[1]
        own = memory.shape[1] - size * len(self._pending)
        pending = torch.tensor(memory[:, own:], device=self.states.device)
        self._pending = DelayLine(pending.split(size, 1) if self._pending else ())
        self.states = self._resume(memory[:, :own], observations)

    @abstractmethod
    def _state(self) -> tuple[Array, Array]:
        """`memory` without the actions on their way, in as few columns as will do."""

    @abstractmethod
    def _resume(self, state: Array, observations: Array) -> Tensor:
        """Takes a `_state` of any batch size, and returns the `states` that it shows."""


def _first_known(*candidates: Tensor | None) -> Tensor:
    return next(actions for actions in candidates if actions is not None)
