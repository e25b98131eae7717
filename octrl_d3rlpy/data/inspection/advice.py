"""From a survey to what the user should do next: a better test, or a fit."""

import keyword
import re
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..quality.excitation import require_exploration
from ..quality.richness import TEST_SIGNAL, poor_excitation
from ..readers.tables import Reading
from ..rows import Array, Steps
from .roles import namesake
from .survey import Survey, noting

# The least total travel of an action, in its own ranges; with less, a better test is advised.
_CROSSINGS = 5


class Excitation(NamedTuple):
    """Whether the actions vary enough, what was found, and the test to run if they do not."""

    is_enough: bool
    findings: list[str]
    test: str | None


def excitation(reading: Reading, steps: Steps | None = None) -> Excitation:
    """Judges the sound ``steps``, or else all those that were read."""
    columns, notes = reading.columns, list[str]()
    steps = steps or Steps.of_rows(reading.runs, columns)
    states, actions = steps.states, steps.actions
    acting = np.delete(states, columns.setpoints, axis=1)
    with noting(notes):
        try:
            require_exploration(acting, actions, columns.action, int((~steps.follows).sum()))
        except ValueError as error:
            notes.append(str(error))
    if poor := poor_excitation(steps, columns, columns.measured):
        # The sensors then show the sine's period, and nothing of how long to hold a step.
        return Excitation(False, [*notes, poor], f"Test signal: {TEST_SIGNAL}")
    for name, action in zip(columns.action, actions.T, strict=True):
        crossings = np.abs(np.diff(action)).sum() / (np.ptp(action) or 1)
        if crossings < _CROSSINGS and not any(repr(name) in note for note in notes):
            notes.append(f"The action {name!r} crosses its range only {crossings:.2g} times.")
    # A relay may be switched well.
    if all("action_levels" in note for note in notes):
        return Excitation(True, notes, None)
    hold = max(_response_rows(states[:, list(columns.sensors)]) // 2, 1)
    scale, unit = (columns.dt, "s") if columns.dt else (1, "rows")
    test = (
        "Test signal: step each action on its own to random levels across its safe range, up and "
        f"down, and hold each for a random {_round(hold * scale)} to {_round(4 * hold * scale)} "
        f"{unit}. Log 30 steps or more. If a controller must stay on, step its set-point in that "
        "way and log it, or add such steps, a tenth of the range, to its output."
    )
    return Excitation(False, notes, test)


def _response_rows(sensors: Array) -> int:
    """The lag at which the median sensor's autocorrelation has fallen to 1/e."""
    centred = (sensors - sensors.mean(axis=0))[:, np.ptp(sensors, axis=0) > 0][:, :20]
    power = np.abs(np.fft.rfft(centred, 2 * len(centred), axis=0)) ** 2
    correlation = np.fft.irfft(power, axis=0)
    lags = (correlation < correlation[0] * np.exp(-1)).argmax(axis=0)
    return int(np.median(lags)) if len(lags) else 10


def _round(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def example_reward(found: Survey) -> str | None:
    """Tracking of the set-points, or else of a level that the first sensor has seen."""
    if "reward" in found.options or not (sensors := found.having("sensor")):
        return None

    def term(label: str) -> str:
        name = found.name_of(label)
        is_plain = re.fullmatch(r"[^\W\d]\w*(\.[^\W\d]\w*)*", name) and not any(
            map(keyword.iskeyword, name.split("."))
        )
        return name if is_plain else f"c{name}" if name.isdecimal() else f"`{name}`"

    if wishes := found.having("setpoint"):
        free, terms = {sensor.label: sensor for sensor in sensors}, []
        for wish in wishes[: len(free)]:
            nearest = min(free, key=lambda label: free[label].distance(wish))
            y = free.pop(namesake(wish.label, list(free)) or nearest)
            terms.append(f"-({term(y.label)} - {term(wish.label)})**2")
        return " ".join(terms)
    level = float(f"{np.median(sensors[0].values):.3g}")
    sign = "+" if level < 0 else "-"
    return f"-({term(sensors[0].label)} {sign} {abs(level):g})**2"


def fit_command(sources: Sequence[str], found: Survey, given: dict[str, Any]) -> str:
    """The command line, quoted for a POSIX shell. A dataset needs none of the guesses."""
    options = dict(given) if found.is_dataset else dict(found.options)
    unit = found.unit
    if unit and unit.doubt and (unit.per_second != 1 or unit.layout) and "time" in options:
        options["time_unit"] = unit.layout or unit.symbol
    if not found.is_dataset and (reward := example_reward(found)):
        options["reward"] = reward
    paths = (f"./{source}" if source.startswith("-") else source for source in sources)
    words = ["octrl", "fit", *map(shlex.quote, paths)]
    for name in sorted(options, key=lambda name: (name == "reward", not name.startswith("time"))):
        value = str(options[name])
        words.append(
            f"--{name.replace('_', '-')}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}"
        )
    return " ".join(words)
