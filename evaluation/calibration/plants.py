"""Random plants in scaled units: actions span [-1, 1], and outputs about as much."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

#: Maps states (n, order) and drives (n, loops) to the next states.
Step = Callable[[NDArray, NDArray], NDArray]

_SETTLING_ROWS = 1500


@dataclass(frozen=True)
class Plant:
    """Its first ``loops`` states are the outputs, and each has an action of its own.

    Attributes:
        family: Its name.
        step: The dynamics, after the valve and the dead time.
        order: The number of states.
        pi: A cautious controller's gain and integral time, in rows.
        loops: The number of actions.
        integrates: Whether it rests only without a drive, and then anywhere.
        valve: Maps an action to its drive.
    """

    family: str
    step: Step
    order: int
    pi: tuple[float, float]
    loops: int = 1
    integrates: bool = False
    valve: Callable[[NDArray], NDArray] = np.positive

    def at_rest(self, levels: NDArray) -> tuple[NDArray, NDArray]:
        """A steady state for each row of levels in [-1, 1], and the action that holds it."""
        states = np.zeros((len(levels), self.order))
        if self.integrates:
            states[:, : self.loops] = levels
            return states, 0 * levels
        for _ in range(_SETTLING_ROWS):
            states = self.step(states, self.valve(levels))
        return states, levels


def between(random: np.random.Generator, low: float, high: float) -> float:
    """A log-uniform number."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _lags(random: np.random.Generator, bend: float) -> Plant:
    """Up to three tanks or heaters in a row; a fuller one drains less than in proportion."""
    order, gain = int(random.integers(1, 4)), random.uniform(1, 2)
    times = np.array([between(random, 8, 40), *(between(random, 2, 10) for _ in range(order - 1))])

    def step(x: NDArray, v: NDArray) -> NDArray:
        outflow = x - bend / 2 * (np.sqrt(1 + x**2) - 1)
        return x + (np.hstack([x[:, 1:], gain * v]) - outflow) / times

    return Plant("lags", step, order, (1 / gain, times.sum()))


def _oscillator(random: np.random.Generator, bend: float) -> Plant:
    """A mass on a spring that hardens, or on one that softens."""
    rate, damping = between(random, 0.06, 0.3), between(random, 0.08, 0.8)
    gain, hardens = random.uniform(1, 2), random.random() < 0.5

    def step(x: NDArray, v: NDArray) -> NDArray:
        place, speed = x[:, :1], x[:, 1:]
        spring = (
            place + bend * (place * np.tanh(place) ** 2 if hardens else np.tanh(place) - place) / 2
        )
        speed = speed + rate * (gain * v - spring - 2 * damping * speed)
        return np.hstack([place + rate * speed, speed])

    return Plant("oscillator", step, 2, (0.3 * damping / gain, 0.6 / rate))


def _servo(random: np.random.Generator, bend: float) -> Plant:
    """A position behind a motor's lag, with friction that saturates."""
    rate, time = between(random, 0.02, 0.1), between(random, 3, 12)

    def step(x: NDArray, v: NDArray) -> NDArray:
        speed = x[:, 1:] + (v - x[:, 1:] - bend / 4 * np.tanh(3 * x[:, 1:])) / time
        return np.hstack([x[:, :1] + rate * speed, speed])

    return Plant("servo", step, 2, (min(0.2 / (rate * time), 2), 25 * time), integrates=True)


def _coupled(random: np.random.Generator, bend: float) -> Plant:
    """Two heaters that warm each other, each less able the warmer it is, perhaps behind a lag."""
    times = np.array([between(random, 8, 30) for _ in range(2)])
    coupling, gain = random.uniform(-0.3, 0.4), random.uniform(1, 2)
    lag = between(random, 2, 6) if random.random() < 0.5 else None

    def step(x: NDArray, v: NDArray) -> NDArray:
        y, power = x[:, :2], x[:, 2:] if lag else v
        y = y + (gain * power * (1 - bend / 3 * np.tanh(y)) + coupling * y[:, ::-1] - y) / times
        return np.hstack([y, power + (v - power) / lag]) if lag else y

    return Plant("coupled", step, 4 if lag else 2, (1 / gain, times.mean()), loops=2)


_FAMILIES = (_lags, _lags, _oscillator, _servo, _coupled)
_VALVES = (lambda a: np.tanh(1.5 * a), lambda a: a + 0.3 * a**2)


def draw_plant(random: np.random.Generator, nonlinear: bool) -> Plant:
    """A nonlinear one bends in its dynamics, or has a valve that saturates or is uneven."""
    in_valve = nonlinear and random.random() < 0.3
    bend = random.uniform(0.5, 1) * (nonlinear and not in_valve)
    plant = _FAMILIES[random.integers(len(_FAMILIES))](random, bend)
    return replace(plant, valve=_VALVES[random.integers(len(_VALVES))]) if in_valve else plant
