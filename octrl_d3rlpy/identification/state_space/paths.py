"""Transfer functions with a dead time each: from one input to one sensor."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter

from ...numerics.batches import Array

# The value of the backward shift at which a path's gain is counted: about 50 rows after a step. The
# steady gain of an integrator would depend on its pole, and slow the fit.
_SHIFT = 0.98
#: Time constants, in rows, from which the search for a path starts.
TIME_CONSTANTS = np.geomspace(1, 512, 7)


def stable_polynomial(shape: ArrayLike, radius: float) -> Array:
    """Monic, with roots within the radius; ``tanh(shape)`` are its reflection coefficients."""
    polynomial = np.ones(1)
    for reflection in np.tanh(np.asarray(shape)):
        padded = np.append(polynomial, 0)
        polynomial = padded + reflection * padded[::-1]
    return polynomial * radius ** np.arange(len(polynomial))


def shape_of(*poles: float) -> tuple[float, ...]:
    """Of the `stable_polynomial` with one or two real roots, as shares of its radius."""
    product = float(np.prod(poles)) if len(poles) > 1 else 0.0
    return tuple(np.arctanh([-sum(poles) / (1 + product), product][: len(poles)]))


def shifted(values: Array, rows: int) -> Array:
    """Later by so many rows, after zeros."""
    return np.concatenate([np.zeros_like(values[:rows]), values[: max(len(values) - rows, 0)]])


@dataclass(frozen=True)
class Path:
    """A lag of first order, or of second order with a zero, after a dead time.

    Attributes:
        weights: The dead time in rows, which need not be whole; the gain; the shape of the poles;
            and at second order the weight of the input's change.
        radius: The largest modulus of a pole.
    """

    weights: tuple[float, ...]
    radius: float

    @classmethod
    def of(cls, delay: float, gain: float, poles: tuple[float, ...], radius: float) -> Self:
        return cls((delay, gain, *shape_of(*poles), *[0.0] * (len(poles) - 1)), radius)

    @classmethod
    def like(cls, steps: Array, least_delay: int, most_delay: int, radius: float) -> Self:
        """Of first order, near this step response and most of all its start."""
        last = max(min(most_delay, len(steps) * 2 // 3), least_delay)
        rows, delays = np.arange(len(steps)), np.arange(least_delay, last + 1)
        poles = 1 - 1 / np.geomspace(1, TIME_CONSTANTS[-1], 4 * len(TIME_CONSTANTS))
        units = np.array([cls.of(0, 1, (pole,), radius).response(1 + 0.0 * rows) for pole in poles])
        shapes = units[:, (rows - delays[:, None]).clip(0)]
        pulls, sizes = shapes @ (steps / (1 + rows)), shapes**2 @ (1 / (1 + rows)) + 1e-300
        best = np.unravel_index((pulls**2 / sizes).argmax(), pulls.shape)
        pole, delay = float(poles[best[0]]), int(delays[best[1]])
        return cls.of(delay, pulls[best] / sizes[best], (pole,), radius)

    @property
    def order(self) -> int:
        return len(self.weights) // 2

    @property
    def delay(self) -> float:
        return self.weights[0]

    @cached_property
    def denominator(self) -> Array:
        return stable_polynomial(self.weights[2 : 2 + self.order], self.radius)

    @cached_property
    def numerator(self) -> Array:
        gain, lead = self.weights[1], self.weights[4:]
        terms = [gain + lead[0], -lead[0]] if lead else [gain]
        return np.array(terms) * np.polyval(self.denominator[::-1], _SHIFT)

    def response(self, inputs: Array) -> Array:
        """From rest, along the first axis. With no dead time it answers in the next row."""
        rows, share = divmod(self.delay, 1)
        numerator = np.convolve(self.numerator, [1 - share, share])
        return lfilter(numerator, self.denominator, shifted(inputs, int(rows) + 1), axis=0)
