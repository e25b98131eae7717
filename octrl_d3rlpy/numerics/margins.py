"""Gain and delay margins of any closed loop, from its answer to a pulse at the plant's input.

That answer is the complementary sensitivity T. If the plant's input is multiplied by
``g z^-d``, the loop stays stable as long as ``det(I - (g z^-d - 1) T)`` does not circle the origin:
Nyquist's criterion. Nothing need be known of what is inside the controller.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from .batches import Array

#: The largest factor on the plant's gain, up or down, at which a margin is sought.
MAX_GAIN = 10.0
#: The most steps of further dead time at which a margin is sought.
MAX_DELAY = 200
# The factors on the gain that are tried. They lie 2.5% apart, which is a margin's resolution.
_GAINS = np.geomspace(1, MAX_GAIN, 94)[1:]
# The pulse, as a share of the action's range: large enough to reach across a table's roughness.
_PULSE = 0.02
# Settling tolerance on the last third of a run: a share of the pulse while the loop comes to rest,
# and of the response's peak while that dies out.
_SETTLED = 1e-3
# Steps between two tests of settling, each of which reads the run so far.
_CHECK_INTERVAL = 15
# Share of a pulse response's energy, in its last third, above which the loop does not settle.
_RINGING = 0.1


@dataclass(frozen=True)
class Margins:
    """How wrong the model may be, about a point of rest, before the loop goes unstable.

    Every action is changed alike, and each margin holds with the others at their nominal values.

    Attributes:
        low_gain: The least factor on the plant's gain; 0.1 if that or less.
        high_gain: The largest; 10 if that or more.
        delay: Whole steps of further dead time; 200 if that or more.

    Examples:
        >>> margins = algo.verdict().margins
        >>> margins.high_gain > 2 and margins.delay > 1
        True
    """

    low_gain: float
    high_gain: float
    delay: int

    # The pulse test that gave them, for a plot. It is no field, so is not compared or put in JSON.
    _source: ClassVar["Sensitivity | None"] = None


@dataclass(frozen=True)
class Sensitivity:
    """The controller's actions after a unit pulse on each input, shape (steps, m, m)."""

    response: Array

    @property
    def settles(self) -> bool:
        energy = (self.response**2).sum((1, 2))
        return bool(energy[-len(energy) // 3 :].sum() <= _RINGING * energy.sum() + _SETTLED**2)

    @staticmethod
    def behind(margins: Margins | None) -> "Sensitivity | None":
        """That from which these margins were read, if they were."""
        return margins._source if margins else None

    @property
    def tapered(self) -> Array:
        """With its last third faded out, so that its end leaves no ripple in its spectrum."""
        return self.response * np.linspace(3, 0, len(self.response)).clip(max=1)[:, None, None]

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """One step's delay, and the eigenvalues of T, at each frequency up to Nyquist's."""
        size = 1 << (4 * (len(self.response) + MAX_DELAY)).bit_length()
        transfer = np.fft.rfft(self.tapered, size, axis=0)
        poles = transfer[:, 0] if transfer.shape[1] == 1 else np.linalg.eigvals(transfer)
        return np.exp(-2j * np.pi * np.fft.rfftfreq(size))[:, None], poles

    def survives(self, gain: float, delay: int) -> bool:
        lag, eigenvalues = self._spectrum
        curve = (1 - (gain * lag**delay - 1) * eigenvalues).prod(1)
        turn = np.angle(curve[1:] * curve[:-1].conj()).sum()
        return self.settles and bool(curve[0].real > 0 and abs(turn) < np.pi / 2)

    @property
    def margins(self) -> Margins:
        def last(cases: list[tuple[float, int]]) -> tuple[float, int]:
            failed = (i for i, case in enumerate(cases) if not self.survives(*case))
            return [(1.0, 0), *cases][next(failed, len(cases))]

        margins = Margins(
            float(last([(1 / gain, 0) for gain in _GAINS])[0]),
            float(last([(gain, 0) for gain in _GAINS])[0]),
            last([(1.0, delay) for delay in range(1, MAX_DELAY + 1)])[1],
        )
        object.__setattr__(margins, "_source", self)
        return margins


def pulse_test(
    loop: Callable[[Array], Array], points: int, bounds: Array, steps: int
) -> list[Sensitivity]:
    """Lets a loop come to rest, and pulses each input up and down.

    Args:
        loop: Takes one step with this added to the plant's input, and gives the controller's
            actions. Its batch is ``2 m`` copies of each point in turn.
        points: How many starts it has.
        bounds: Of the actions, shape (2, m).
        steps: The most to wait, for the rest and for the answer each.
    """
    size = _PULSE * (bounds[1] - bounds[0])
    pulse = np.tile(np.vstack([np.diag(size), -np.diag(size)]), (points, 1))
    seen: list[Array] = []
    for step in range(1, steps + 1):
        seen.append(loop(0 * pulse))
        free = ((seen[-1] > bounds[0]) & (seen[-1] < bounds[1])).all()
        if (
            not step % _CHECK_INTERVAL
            and free
            and (np.ptp(seen[-step // 3 :], axis=0) < _SETTLED * size).all()
        ):
            break
    answers: list[Array] = []
    for step in range(1, steps + 1):
        actions = loop(pulse if step == 1 else 0 * pulse)
        up, down = (actions / size).reshape(points, 2, len(size), -1).swapaxes(0, 1)
        answers.append((up - down) / 2)
        if (
            not step % _CHECK_INTERVAL
            and np.abs(answers[-step // 3 :]).max() < _SETTLED * np.abs(answers).max()
        ):
            break
    return [Sensitivity(part) for part in np.nan_to_num(answers).swapaxes(0, 1)]
