"""A Box-Jenkins model in state-space form, which is what a filter and a planner take.

The shortest dead time becomes the model's own. What a path has beyond that is a chain of states.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics.batches import Array
from ...runtime.state_space import StateSpace
from .box_jenkins import BoxJenkins
from .sensor_fit import LOAD_LAGS, SensorModel

# The most states in all the chains: a budget. Longer dead times are made of all-pass sections.
_SECTIONS = 36


@dataclass(frozen=True)
class Realisation:
    """Lays out the states of a fit, and so of any model with the same paths.

    They are the chain of each input, then the paths' own, and last the loads'.
    """

    fit: BoxJenkins

    @property
    def _actions(self) -> int:
        return self.fit.log.signals.actions.shape[1]

    def _delays(self, source: int) -> list[float]:
        return [model.paths[source].delay for model in self.fit.sensors if source in model.paths]

    @cached_property
    def dead_time(self) -> int:
        delays = [delay for source in range(self._actions) for delay in self._delays(source)]
        return int(min(delays, default=0)) if self.fit.log.delay is None else self.fit.log.delay

    def _start(self, source: int) -> int:
        """The rows by which an input is late where it enters its chain."""
        return self.dead_time if source < self._actions else 0

    @cached_property
    def _spans(self) -> list[int]:
        """The rows that each input's chain covers."""
        ends = (max(self._delays(j), default=0) for j in range(len(self.fit.log.inputs)))
        return [max(int(np.ceil(end - 1e-3)) - self._start(j), 0) for j, end in enumerate(ends)]

    @cached_property
    def _sections(self) -> list[int]:
        """The states of each chain. The longest are shortened first."""
        fitting = (
            k for k in range(_SECTIONS, 0, -1) if np.minimum(self._spans, k).sum() <= _SECTIONS
        )
        return np.minimum(self._spans, next(fitting, 1)).tolist()

    @cached_property
    def plant_order(self) -> int:
        """The states before the loads'."""
        own = sum(path.order for model in self.fit.sensors for path in model.paths.values())
        return own + sum(self._sections)

    def __call__(self, sensors: list[SensorModel]) -> StateSpace:
        """A signal is here a row of weights on ``[1, state, disturbances, actions]``."""
        signals, p, m = self.fit.log.signals, len(sensors), self._actions
        n = self.plant_order + (LOAD_LAGS + 1) * p
        terms = np.eye(1 + n + len(self.fit.log.inputs))
        inputs = np.vstack([terms[-m:], terms[1 + n : -m]])
        inputs[:, 0] = -np.hstack([signals.actions, signals.disturbances]).mean(0)
        states, steps, outputs = terms[1 : 1 + n], list[Array](), np.zeros((p, len(terms)))
        for source, (signal, span) in enumerate(zip(inputs, self._spans, strict=True)):
            taps, sections = [signal], self._sections[source]
            pole = (span - sections) / max(span + sections, 1)
            for _ in range(sections):
                taps.append(states[len(steps)] - pole * taps[-1])
                steps.append(taps[-2] + pole * taps[-1])
            for sensor, model in enumerate(sensors):
                if path := model.paths.get(source):
                    place = (path.delay - self._start(source)) * sections / max(span, 1)
                    shares = 1 - np.abs(np.arange(len(taps)) - np.clip(place, 0, sections))
                    own = states[len(steps) : len(steps) + path.order]
                    driven = np.outer(path.numerator, shares.clip(0) @ np.array(taps))
                    steps += list(_observer(own, driven - np.outer(path.denominator[1:], own[0])))
                    outputs[sensor] += own[0]
        loads, gain = states[self.plant_order :].reshape(p, LOAD_LAGS + 1, -1), np.zeros((n, p))
        for sensor in range(p):
            moving, lagged = self._load_polynomials(sensor)
            gain[len(steps) : len(steps) + len(lagged)] = (
                np.outer(moving, np.eye(p)[sensor]) - lagged
            )
            steps += list(_observer(loads[sensor], -lagged @ loads[:, 0]))
        drift, b = np.split(np.array(steps), [-m], axis=1)
        return StateSpace.linear(drift, b, (outputs + loads[:, 0])[:, :-m], gain, self.dead_time)

    def _load_polynomials(self, sensor: int) -> tuple[Array, Array]:
        """The weights of its past errors, and of every load's past; the integrator leaks."""
        radius = self.fit.log.radius
        moving, own, others = self.fit.sensors[sensor].polynomials(radius)
        columns = [np.append(0, weights) for weights in others]
        columns.insert(sensor, own)
        return moving[1:], np.array([np.convolve(c, [1, -radius])[1:] for c in columns]).T


def _observer(states: Array, driven: Array) -> Array:
    """The steps of the observer canonical form: each state also takes on the next."""
    return driven + np.vstack([states[1:], np.zeros_like(states[:1])])
