"""Guessing the part that each column plays: by its name, and then by how it moves."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...signals.names import short_names, split_unit
from ..tabular import cells
from ..tabular.sheets import Sheet
from ..tabular.time_units import unit_in
from ..tabular.tuples import next_columns
from .columns import without_words
from .traces import Trace

# The first role that has one of a name's words wins, so "torque_ref" is a set-point.
_WORDS = {
    "episode": "episode run trial experiment batch trajectory traj",
    "other": "index idx unnamed seq counter iteration id quality validity",
    "terminal": "terminal terminals terminated done",
    "timeout": "timeout timeouts truncated",
    "reward": "reward rewards",
    "setpoint": "sp set setpoint ref reference target desired des goal soll sollwert",
    "action": "u action actions cmd command pwm duty mv op throttle",
    "disturbance": "ambient amb outside outdoor disturbance load weather wind solar",
    "sensor": "y pv sensor measured meas temp temperature pos position vel velocity speed angle "
    "theta omega level pressure acc observation observations obs state gyro",
    "actuator": "torque tau force thrust heater valve pump relay power voltage volts control fan",
}
# The words by which a set-point and its sensor differ.
_QUALIFIERS = {*_WORDS["setpoint"].split(), "point", "pv", "current", "actual", "measured", "meas"}
# The most columns whose names are compared in pairs, to find next states: a budget.
_MAX_COMPARED = 60
# The most columns among which a set-point is told by a sensor that follows it. Among more, some
# follow others by chance.
_MAX_FOLLOWED = 10
_TIME_WORDS = {"t", "time", "timestamp", "stamp", "date", "datetime", "elapsed", "clock", "zeit"}
_TIME_WORDS |= {"changed", "updated", "datum", "uhrzeit", "received", "tout", "stats"}


def words_of(label: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_unit(label)[0])
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def role_by_name(label: str) -> str | None:
    # Home automation calls every signal a sensor or a number; the last part says more.
    for name in reversed(short_names(label)):
        words = set(words_of(name))
        for role, known in _WORDS.items():
            if not words.isdisjoint(known.split()):
                return "action" if role == "actuator" else role
    return None if label.strip() else "other"


def time_column(sheet: Sheet) -> str | None:
    """The name of the column that rises as a clock does; two, if the date stands apart."""
    dates: list[str] = []
    ranks: dict[str, int] = {}
    for i, (key, column) in enumerate(sheet.frame.iloc[:2000, :100].items()):
        label, is_text = str(key), not sheet.is_numeric(i)
        is_named = not _TIME_WORDS.isdisjoint(words_of(label)) or unit_in(label) is not None
        if is_text and cells.is_date(column):
            dates.append(label)
        elif role_by_name(label) in ("other", "episode") or (ranks and not (is_named or is_text)):
            continue
        elif _rises(column, sheet, is_named or is_text):
            # Timestamps need no unit, but a device's own clock beats the time of receipt.
            ranks[label] = 2 if label == "received" else 0 if is_text else 1 if is_named else 3
    best = min(ranks, key=ranks.__getitem__, default=None)
    if dates and best and cells.tidy(sheet.column(best)[:50]).str.match(r"\d+:").any():
        return f"{dates[0]},{best}"
    return best or next(iter(dates), None)


def _rises(column: pd.Series, sheet: Sheet, is_named: bool) -> bool:
    column = without_words(column)
    column = column[cells.filled(column)]
    try:
        steps = np.diff(cells.seconds(column, "", sheet.decimal))
    except ValueError:
        # Reading a time column says what is wrong with it.
        is_time = not _TIME_WORDS.isdisjoint(words_of(str(column.name)))
        return is_time and bool(cells.tidy(column).str.contains(r"\d").mean() > 0.5)
    steps = steps[np.isfinite(steps)]
    moving = np.abs(steps[steps != 0])
    if len(moving) < len(steps) / 50 or not len(moving):
        return False
    is_monotonic = max((steps > 0).sum(), (steps < 0).sum()) > 0.95 * len(moving)
    is_even = np.mean(np.abs(moving / np.median(moving) - 1) < 0.2) > 0.8
    # Temperature is T, too, and a heater's rises.
    is_clear = is_named and str(column.name) != "T" and not re.fullmatch(r"T\d+", str(column.name))
    return bool(
        is_monotonic
        and (is_clear or (is_even and len(moving) > 0.9 * len(steps) and steps.sum() > 0))
    )


def episode_tag(sheets: Sequence[Sheet]) -> str | None:
    """The tag of a long table whose words name each run or test."""
    words = {"test", *_WORDS["episode"].split()}
    tags = (sheet for sheet in sheets if sheet.header[-1:] == [sheet.name] and len(sheet.frame) > 1)
    return next(
        (s.name for s in tags if words & set(words_of(s.name)) and not s.is_numeric(-1)), None
    )


def namesake(wish: str, labels: Sequence[str]) -> str | None:
    """The column that a set-point is named after, as ``xd`` for ``xd_sp``."""

    def stem(label: str) -> list[str]:
        words = re.findall(
            r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_unit(label)[0])
        )
        return [word for word in map(str.casefold, words) if word not in _QUALIFIERS]

    found = [label for label in labels if label != wish and stem(label) == stem(wish) != []]
    return found[0] if len(found) == 1 else None


def guess_roles(traces: Sequence[Trace], given: dict[str, str]) -> dict[str, str]:
    """Returns each label's role. ``given`` are the user's own; no other column gets those roles."""
    by_label, closed = {trace.label: trace for trace in traces}, set(given.values())
    named = {trace.label: _role_alone(trace) for trace in traces}
    if len(traces) <= _MAX_COMPARED:
        named |= {new: "next_state" for old in by_label for new in next_columns([old], list(named))}
    pairs = {}
    for label in (
        label for label, role in named.items() if role in ("setpoint", "sensor", "constant")
    ):
        # A thermostat's temperature is what it wants its current_temperature to be.
        other = namesake(label, list(named)) if len(traces) <= _MAX_COMPARED else None
        is_wish = named[label] == "setpoint" or "current" in words_of(other or "")
        if other and is_wish and named[other] in (None, "sensor", "action"):
            pairs[label] = other
    named |= dict.fromkeys(pairs, "setpoint") | dict.fromkeys(pairs.values(), "sensor")
    roles = {label: "other" if role in closed else role for label, role in named.items()} | given

    def having(*wanted: str | None) -> list[Trace]:
        return [by_label[label] for label, role in roles.items() if role in wanted]

    if not having("action") and len(having("sensor")) > 1:  # Some tools call every signal Y.
        roles |= {trace.label: None for trace in having("sensor") if trace.is_held}
    # A wish needs a sensor that follows it, and a third column that makes it do so.
    followers = []
    for trace in having(None) if len(traces) <= _MAX_FOLLOWED else ():
        others = [t for t in having(None, "sensor") if t is not trace and not t.is_held]
        if len(having(None, "sensor", "action")) > 2 and (led := list(filter(trace.leads, others))):
            roles[trace.label] = "setpoint"
            followers += led
    # What holds and leaps was set by somebody. Or else, a plant smooths what drives it.
    unknown = [trace for trace in having(None) if trace not in followers]
    held = [trace for trace in unknown if trace.is_held]
    moving = [trace for trace in unknown if not trace.is_held]
    if (
        not having("action")
        and moving
        and (followers or pairs or not held)
        and len(having(None, "sensor")) > 1
    ):
        # Each loop has an action of its own.
        roughest = sorted(moving, key=lambda trace: -trace.roughness)[: len(pairs) or 1]
        roles |= dict.fromkeys((trace.label for trace in roughest), "action")
    if len(having(None, "sensor")) > len(held):
        roles |= dict.fromkeys(
            (t.label for t in held), "disturbance" if having("action") else "action"
        )
    # Where the names show the loops among many columns, the rest are a program's statistics.
    is_wide = len(traces) > _MAX_FOLLOWED or 1 < len(pairs) == len(having("action"))
    is_wide = is_wide and all(map(having, ("sensor", "setpoint", "action")))
    rest = "other" if "sensor" in closed or is_wide else "sensor"
    return {label: role or rest for label, role in roles.items()}


def _role_alone(trace: Trace) -> str | None:
    """The role that a name suggests, if the readings allow it."""
    role = role_by_name(trace.label)
    if role in ("terminal", "timeout"):
        return role if np.isin(trace.values, (0, 1)).all() else None
    is_timely = not (_TIME_WORDS - {"t"}).isdisjoint(words_of(trace.label))
    if is_timely and np.mean(trace.changes >= 0) > 0.95 and not trace.is_constant:
        return "other"  # A spare clock.
    if trace.is_constant:
        return role if role == "setpoint" else "constant"
    # The episode column has been found, and is no trace.
    return "other" if trace.is_counter else None if role == "episode" else role
