"""The loop's frequency response, and where on it the verdict's margins lie.

The pulse test gives ``-T``, so the loop's eigenvalues are ``t / (1 - t)`` for those of T. They are
its characteristic loci, and a like change in every action's gain or delay scales or turns each.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from ..numerics.batches import Array
from ..numerics.margins import MAX_DELAY, MAX_GAIN, Margins, Sensitivity

#: The loop's gain, up or down, beyond which the pulse test's own error would show.
RANGE = 100.0
# Frequencies, spaced evenly in their logarithm: enough to follow the phase of a long dead time.
_POINTS = 1000
# The lowest frequency, in radians over the whole pulse test.
_LOWEST = 0.02
# The imaginary share under which a locus is real, where it ends at 0 or at Nyquist's frequency.
_REAL = 1e-6


class Crossing(NamedTuple):
    """Where a locus crosses the unit circle or the negative real axis.

    Attributes:
        value: The margin there: a factor on the gain, degrees, or steps of delay.
        frequency: In radians a step.
        point: Of the locus.
    """

    value: float
    frequency: float
    point: complex


@dataclass(frozen=True)
class Loci:
    """A margin's crossing is None if it lies beyond the range that was searched.

    Attributes:
        frequencies: In radians a step, up to Nyquist's.
        values: Shape (frequencies, loci). Those too small to be measured are left out.
    """

    margins: Margins
    frequencies: Array
    values: NDArray[np.complex128]
    low_gain: Crossing | None
    high_gain: Crossing | None
    phase: Crossing | None
    delay: Crossing | None

    @classmethod
    def behind(cls, margins: Margins | None) -> Self | None:
        """None if there is no loop to show."""
        if margins is None or (tested := Sensitivity.behind(margins)) is None:
            return None
        response = -tested.tapered
        frequencies = np.append(0, np.geomspace(_LOWEST / len(response), np.pi, _POINTS))
        lags = np.exp(-1j * np.outer(frequencies, np.arange(len(response))))
        t = _followed(np.linalg.eigvals(np.tensordot(lags, response, 1)))
        values = t / np.where(t == 1, np.finfo(float).eps, 1 - t)
        values = values[:, np.abs(values).max(0) > 1 / RANGE]
        if not values.size:
            return None

        on_axis = _crossings(frequencies, values, values.imag)
        for end in (0, -1):
            real = values[end][np.abs(values[end].imag) <= _REAL * np.abs(values[end])]
            on_axis += [(max(frequencies[end], frequencies[1]), point) for point in real]
        gains = [Crossing(-1 / z.real, w, z) for w, z in on_axis if z.real < 0]
        on_circle = _crossings(frequencies[1:], values[1:], np.abs(values[1:]) - 1)
        phases = [Crossing(abs(np.angle(-z, deg=True)), w, z) for w, z in on_circle]
        delays = [Crossing(np.angle(-z) % (2 * np.pi) / w, w, z) for w, z in on_circle]
        lower = [c for c in gains if c.value < 1 and margins.low_gain > 1 / MAX_GAIN]
        higher = [c for c in gains if c.value > 1 and margins.high_gain < MAX_GAIN]
        return cls(
            margins,
            frequencies[1:],
            values[1:],
            min(lower, key=lambda c: abs(c.value - margins.low_gain), default=None),
            min(higher, key=lambda c: abs(c.value - margins.high_gain), default=None),
            min(phases, key=_value, default=None),
            min(delays, key=_value, default=None) if margins.delay < MAX_DELAY else None,
        )


def _value(crossing: Crossing) -> float:
    return crossing.value


def _followed(eigenvalues: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Orders each frequency's eigenvalues so that every column is a smooth curve."""
    ordered = eigenvalues.copy()
    for k in range(1, len(ordered)):
        expected = 2 * ordered[k - 1] - ordered[max(k - 2, 0)]
        ordered[k] = ordered[k, linear_sum_assignment(np.abs(expected[:, None] - ordered[k]))[1]]
    return ordered


def _crossings(
    frequencies: Array, values: NDArray[np.complex128], level: Array
) -> list[tuple[float, complex]]:
    """The frequency and the point wherever ``level`` changes sign along a locus."""
    found = []
    for k, j in np.argwhere(level[:-1] * level[1:] < 0):
        share = level[k, j] / (level[k, j] - level[k + 1, j])
        frequency, point = (x[k] + share * (x[k + 1] - x[k]) for x in (frequencies, values[:, j]))
        found.append((float(frequency), complex(point)))
    return found
