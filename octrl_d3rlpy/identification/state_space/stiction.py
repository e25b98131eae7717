"""A valve that sticks, or a linkage with slack: the stem follows the action only in jumps.

It is the two-parameter model of He, Wang, Pottmann and Qin, "A curve fitting method for detecting
valve stiction in oscillating control loops" (2007), found by a search as in a Hammerstein model.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...numerics.batches import Array, Mask
from ...numerics.progress import stage
from ...records import record
from ...runtime.valves import moved_stems
from .box_jenkins import BoxJenkins
from .signals import Signals

# The stem's mean lag behind a moving action, as first tried, in half-ranges of the logged action.
_LAGS = np.geomspace(0.003, 0.4, 30)
# The later searches: changes of that lag and of the jump, as shares of the best lag so far. The lag
# is found from afar, but a jump fits only if it is within a few percent.
_SEARCHES = (
    (np.linspace(-0.2, 0.2, 21), np.zeros(1)),
    (np.linspace(-0.1, 0.1, 11), np.linspace(0, 2, 81)),
    (np.linspace(-0.02, 0.02, 9), np.linspace(-0.03, 0.03, 9)),
)
# The most stems that are followed at once: a budget for memory.
_AT_ONCE = 300
# The deviance a row that the first search must gain for the finer ones to run.
_PROMISING = 0.004
# That which they must gain in all. Less is also gained on plants that are merely not linear.
_PROVEN = 0.03
# The share of the band by which a stem falls short, from which that is backlash and not stiction.
_BACKLASH = 0.8


@record("Stiction")
@dataclass(frozen=True)
class Stiction:
    """Of each action, in half-ranges; both are 0 for one that moves freely.

    Attributes:
        band: The stem stays until the action is further than this from it.
        shortfall: It then jumps to this far short of the action. Under backlash the two are equal.
    """

    band: Array
    shortfall: Array

    @classmethod
    def none(cls, actions: int) -> Self:
        return cls(np.zeros(actions), np.zeros(actions))

    def __bool__(self) -> bool:
        return bool(self.band.any())

    def moved(self, stems: Array, actions: Array) -> Array:
        return moved_stems(stems, actions, self.band, self.shortfall)

    def stems(self, actions: Array, starts: Mask | None = None) -> Array:
        """Along the first axis. At a start the stem is taken to be where the action is."""
        if not self:
            return actions
        stems = np.empty(np.broadcast_shapes(actions.shape, self.band.shape))
        for row, action in enumerate(actions):
            is_first = not row or (starts is not None and starts[row])
            stems[row] = action if is_first else self.moved(stems[row - 1], action)
        return stems

    def described(self, names: tuple[str, ...], half_ranges: Array) -> str:
        """In the user's units."""
        found = [
            f"{name!r} has backlash: it must turn back by {2 * band:.2g} before the plant feels it."
            if short > _BACKLASH * band
            else f"{name!r} sticks: the plant feels no change until it is {band:.2g} from where it "
            f"stuck, and then a jump of {band - short:.2g}."
            for name, band, short in zip(
                names, self.band * half_ranges, self.shortfall * half_ranges, strict=True
            )
            if band
        ]
        return " ".join([*found, "The model allows for that. Have the actuator serviced."])

    def behind(self, signals: Signals) -> Signals:
        """The log with the stems in the actions' place."""
        return replace(signals, actions=self.stems(signals.actions, signals.starts))


@stage("Looking for a valve that sticks")
def find_stiction(fit: BoxJenkins) -> tuple[Stiction, BoxJenkins]:
    """And the fit to the stems, given that to the actions."""
    signals = fit.log.signals
    found, rows = Stiction.none(signals.actions.shape[1]), len(signals)
    for action in range(len(found.band)):
        own, refit, lag, jump = np.arange(len(found.band)) == action, fit, 0.0, 0.0
        for search in (None, *_SEARCHES):
            axes = (lag * (1 + search[0]), jump + lag * search[1]) if search else (_LAGS, [0.0])
            lag, jump = _likeliest(refit, signals, action, *map(np.ravel, np.meshgrid(*axes)))
            trial = Stiction(
                found.band + own * (lag + jump / 2), found.shortfall + own * (lag - jump / 2)
            )
            refit = refit.refitted(replace(fit.log, signals=trial.behind(signals)))
            if refit.penalised > fit.penalised - _PROMISING * rows:
                break
        if refit.penalised < fit.penalised - _PROVEN * rows:
            found, fit = trial, refit.swept(1)
    return found, fit


def _likeliest(
    fit: BoxJenkins, signals: Signals, action: int, lags: Array, jumps: Array
) -> tuple[float, float]:
    jumps, logged, deviances = jumps.clip(0, 2 * lags), signals.actions[:, [action]], []
    for some in np.array_split(np.arange(len(lags)), len(lags) // _AT_ONCE + 1):
        tried = Stiction(lags[some] + jumps[some] / 2, lags[some] - jumps[some] / 2)
        deviances.append(fit.deviances_with(action, tried.stems(logged, signals.starts)))
    best = np.concatenate(deviances).argmin()
    return lags[best], jumps[best]
