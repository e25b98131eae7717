"""A window on the past as the state: delay coordinates, for readings with little noise.

Takens, "Detecting strange attractors in turbulence" (1981); with inputs, a NARX model's regressors.
"""

from dataclasses import dataclass

import numpy as np

from ..numerics.batches import Array
from ..records import record


@record("Window")
@dataclass(frozen=True)
class Window:
    """The state is an observation, the sensors' last changes, and the last actions to take effect.

    Attributes:
        size: The columns of an embedded observation.
        sensors: Which of them the plant drives.
        actions: The columns of an action.
        lags: How many changes are kept, and how many actions; each with the latest first.
        dead_time: Rows before an action takes effect.
    """

    size: int
    sensors: tuple[int, ...]
    actions: int
    lags: tuple[int, int] = (0, 0)
    dead_time: int = 0

    @property
    def first_action(self) -> int:
        """The column of the state at which the actions begin."""
        return self.size + self.lags[0] * len(self.sensors)

    @property
    def depth(self) -> int:
        """The earlier rows that a state and its action need."""
        return max(self.lags[0], self.lags[1] + self.dead_time)

    def at_rest(self, observations: Array, actions: Array) -> Array:
        """The state of a plant that has long shown these observations under these actions."""
        still = np.zeros((len(observations), self.first_action - self.size))
        return np.concatenate([observations, still, *[actions] * self.lags[1]], 1)

    def advance(self, states: Array, actions: Array, observations: Array) -> Array:
        """The state after a step in which these actions took effect."""
        changes, earlier = states[:, self.size : self.first_action], states[:, self.first_action :]
        change = (observations - states[:, : self.size])[:, self.sensors]
        return np.concatenate(
            [
                observations,
                np.concatenate([change, changes], 1)[:, : changes.shape[1]],
                np.concatenate([actions, earlier], 1)[:, : earlier.shape[1]],
            ],
            1,
        )
