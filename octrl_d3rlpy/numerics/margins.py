"""Gain and delay margins of any closed loop, from its answer to a pulse at the plant's input.

That answer is the complementary sensitivity T. If the plant's input is multiplied by
``g z^-d``, the loop stays stable as long as ``det(I - (g z^-d - 1) T)`` does not circle the origin:
Nyquist's criterion. Nothing need be known of what is inside the controller.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .batches import Array

#: Margins are searched up to this factor on the gain, either way, and this many steps of delay.
MAX_GAIN, MAX_DELAY = 10.0, 200
_GAINS = np.geomspace(1, MAX_GAIN, 94)[1:]
# The pulse, as a share of the action's range: large enough to reach across a table's roughness.
_PULSE = 0.02
# A loop is at rest, and an answer has died out, when the last third of it varies by under this
# share of the pulse. That is looked at every so many steps.
_QUIET, _CHECK = 1e-3, 15
# An answer whose last third holds this share of its energy does not die out.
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


@dataclass(frozen=True)
class Sensitivity:
    """The controller's actions after a unit pulse on each input, shape (steps, m, m)."""

    response: Array

    @property
    def settles(self) -> bool:
        energy = (self.response**2).sum((1, 2))
        return bool(energy[-len(energy) // 3 :].sum() <= _RINGING * energy.sum() + _QUIET**2)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """One step's delay, and the eigenvalues of T, at each frequency up to Nyquist's."""
        steps = len(self.response)
        taper = np.linspace(3, 0, steps).clip(max=1)[:, None, None]
        size = 1 << (4 * (steps + MAX_DELAY)).bit_length()
        transfer = np.fft.rfft(self.response * taper, size, axis=0)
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

        return Margins(
            float(last([(1 / gain, 0) for gain in _GAINS])[0]),
            float(last([(gain, 0) for gain in _GAINS])[0]),
            last([(1.0, delay) for delay in range(1, MAX_DELAY + 1)])[1],
        )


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
            not step % _CHECK
            and free
            and (np.ptp(seen[-step // 3 :], axis=0) < _QUIET * size).all()
        ):
            break
    answers: list[Array] = []
    for step in range(1, steps + 1):
        up, down = (
            (loop(pulse * (step == 1)) / size).reshape(points, 2, len(size), -1).swapaxes(0, 1)
        )
        answers.append((up - down) / 2)
        if (
            not step % _CHECK
            and np.abs(answers[-step // 3 :]).max() < _QUIET * np.abs(answers).max()
        ):
            break
    return [Sensitivity(part) for part in np.nan_to_num(answers).swapaxes(0, 1)]
