"""Feedback laws as plain arrays. Each maps states (n, d) to actions (n, m) within their bounds."""

from dataclasses import dataclass
from functools import cached_property
from math import dist, hypot
from typing import TypeAlias

import numpy as np

from ..numerics.batches import Array
from ..numerics.guards import FAR_OFF, TINY
from .functions import Expansion, Perceptron
from .levels import Levels


@dataclass(frozen=True)
class LinearLaw:
    """``clip(state @ gain + offset)``."""

    gain: Array
    offset: Array
    low: Array
    high: Array

    def __call__(self, states: Array) -> Array:
        return np.minimum(np.maximum(states @ self.gain + self.offset, self.low), self.high)


@dataclass(frozen=True)
class KernelLaw:
    """``clip(function((state - centre) / radius))``."""

    centre: Array
    radius: Array
    function: Expansion
    low: Array
    high: Array

    def __call__(self, states: Array) -> Array:
        actions = self.function((states - self.centre) / self.radius)
        return np.minimum(np.maximum(actions, self.low), self.high)


@dataclass(frozen=True)
class NetworkScores:
    """``network((clip(state, least, most) - centre) / spread)``."""

    least: Array
    most: Array
    centre: Array
    spread: Array
    network: Perceptron

    def __call__(self, states: Array) -> Array:
        x = (np.minimum(np.maximum(states, self.least), self.most) - self.centre) / self.spread
        return self.network(x)


@dataclass(frozen=True)
class NetworkLaw(NetworkScores):
    """``middle + half range * tanh(scores)``."""

    low: Array
    high: Array

    def __call__(self, states: Array) -> Array:
        share = (np.tanh(super().__call__(states)) + 1) / 2
        return np.minimum(self.low + share * (self.high - self.low), self.high)


@dataclass(frozen=True)
class TableLaw:
    """Inverse-distance interpolation between the nearest nodes (Shepard 1968).

    Attributes:
        scale: A state's coordinates are ``state * scale + shift``.
        points: The nodes' coordinates, shape (n, d), in rising order of column ``axis``.
        actions: Shape (n, m).
        neighbours: How many nodes count; the last has all but no weight.
        spacing: The usual distance to that last one.
    """

    scale: Array
    shift: Array
    points: Array
    axis: int
    actions: Array
    neighbours: int
    spacing: float

    @cached_property
    def _lifted(self) -> Array:
        """``[z, 1] @ this`` is the squared distance less ``|z|^2``."""
        return np.ascontiguousarray(np.vstack([-2 * self.points.T, (self.points**2).sum(1)]))

    @cached_property
    def _keys(self) -> Array:
        return self.points[:, self.axis].copy()

    def __call__(self, states: Array) -> Array:
        rows = (states * self.scale + self.shift).tolist()
        return np.array([self._at(z) for z in rows]).reshape(len(states), -1)

    def _at(self, z: list[float]) -> Array:
        """Searches a slab about the state, and a wider one if a nearer node could lie outside it.

        A few numbers at a time are quicker in Python than in NumPy.
        """
        if not hypot(*z) < FAR_OFF:
            z = np.nan_to_num(z).clip(-FAR_OFF, FAR_OFF).tolist()
        count, reach, key = self.neighbours, 1.3 * self.spacing, z[self.axis]
        while True:
            first, end = self._keys.searchsorted((key - reach, key + reach)).tolist()
            if end - first < count:
                reach *= 4
                continue
            rough = np.dot((*z, 1.0), self._lifted[:, first:end])
            index = rough.argpartition(count - 1)[:count] + first
            distances = [dist(z, point) for point in self.points.take(index, 0).tolist()]
            if (farthest := max(distances)) < reach:
                break
            reach = 1.001 * farthest
        least = (1 - TINY) / (farthest + TINY)
        weights = [1 / (distance + TINY) - least for distance in distances]
        total = sum(weights)
        return np.dot([weight / total for weight in weights], self.actions.take(index, 0))


@dataclass(frozen=True)
class SwitchingLaw:
    """The regulator where ``|(state - centre) @ norm|^2 < level``, and else the global law."""

    global_law: "Law"
    regulator: LinearLaw
    centre: Array
    norm: Array
    level: float

    def __call__(self, states: Array) -> Array:
        offsets = (states - self.centre).dot(self.norm)
        if len(states) == 1:
            near = offsets[0].dot(offsets[0]) < self.level
            return (self.regulator if near else self.global_law)(states)
        near = (offsets**2).sum(1, keepdims=True) < self.level
        return np.where(near, self.regulator(states), self.global_law(states))


@dataclass(frozen=True)
class GreedyLaw:
    """The row of ``actions``, shape (k, m), that has the highest of k ``scores``."""

    scores: NetworkScores | TableLaw
    actions: Array

    def __call__(self, states: Array) -> Array:
        return self.actions[self.scores(states).argmax(1)]


@dataclass(frozen=True)
class RelayLaw:
    """A staged action's level is the number of thresholds that its signal is above.

    Attributes:
        signals: Gives those, and the continuous actions themselves.
        thresholds: For each level that it may be at, shape (staged, most levels, most levels - 1).
        first_action: Where the state holds the last action.
    """

    signals: LinearLaw
    levels: Levels
    thresholds: Array
    first_action: int

    def __call__(self, states: Array) -> Array:
        levels, signals = self.levels, self.signals(states)
        last = levels.numbers(states[:, self.first_action :])
        own = self.thresholds[np.arange(len(levels.staged)), last]
        return levels.placed(signals, (signals[:, levels.staged, None] > own).sum(-1))


Law: TypeAlias = LinearLaw | KernelLaw | NetworkLaw | TableLaw | SwitchingLaw | GreedyLaw | RelayLaw
