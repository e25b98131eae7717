"""From a user's table to the numeric columns that a fit needs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from ...signals.columns import Columns
from ...signals.formula import Formula
from ...signals.names import Names, locate, split_names
from ..findings import Findings, warn
from ..rows import Array, Mask, next_rows
from . import cells
from .vectors import without_lists

NO_NUMBERS = "Rows without numbers were skipped."


@dataclass(frozen=True)
class Table:
    """Rows as they were logged, in numbers.

    Attributes:
        times: Seconds, shape (n,); zeros if the log has no time column.
        states: Shape (n, d).
        held: The actions, then the other columns that the reward uses; shape (n, m + k). Each
            holds until the next row. NaN only on a row that ``ends``.
        episodes: Labels to compare for equality, shape (n,).
        terminals: The episode ended for good on this row.
        ends: The next row does not follow from this one.
        lost: The row is unusable, and follows from nothing.
        lines: Row numbers for messages.
    """

    times: Array
    states: Array
    held: Array
    episodes: NDArray
    terminals: Mask
    ends: Mask
    lost: Mask
    lines: NDArray

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: NDArray | slice) -> Self:
        return type(self)(*(getattr(self, f.name)[rows] for f in fields(self)))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def joined(self) -> Mask:
        """Whether flags and labels let each row lead to the next, shape (n - 1,)."""
        return ~self.ends[:-1] & ~self.lost[1:] & (self.episodes[:-1] == self.episodes[1:])


@dataclass(frozen=True)
class Layout:
    """Which column of a table plays which part. See `read_log` for the fields."""

    columns: Columns
    time: str | None = None
    episode: str | None = None
    terminal: str | None = None
    timeout: str | None = None
    formula: Formula | None = None
    # The formula's columns, in the order of ``hstack([states, held])``; None for an unused one.
    inputs: tuple[str | None, ...] = ()
    # How many of the time column's unit make a second.
    per_second: float = 1
    # How the time column is written, if it could be read in more than one way.
    time_layout: str = ""

    @property
    def numeric(self) -> tuple[str, ...]:
        """The names of the columns of ``hstack([states, held])``."""
        named = self.columns.state + self.columns.action
        return named + tuple(map(str, self.inputs[len(named) :]))

    @property
    def wanted(self) -> tuple[str, ...]:
        """The names of all the columns to read."""
        others = (self.time, self.episode, self.terminal, self.timeout)
        return self.numeric + tuple(name for name in others if name is not None)

    def seconds(self, stamps: pd.Series, origin: str, decimal: str | None) -> Array:
        """Reads the time column."""
        return cells.seconds(stamps, origin, decimal, self.per_second, self.time_layout)

    def with_reward(self, reward: str | None, header: Sequence[str], origin: str) -> Self:
        """Binds a reward column or formula to the columns of a table."""
        named = self.columns.state + self.columns.action
        labels = [header[locate(name, header, origin)] for name in named]
        for i, label in enumerate(labels):
            if label in labels[:i]:
                raise ValueError(f"Column {label!r} is named twice. Give each column one role.")
        if reward is None:
            return self
        formula, size = Formula(reward, header, origin), len(self.columns.state)
        formula.require_next_of(labels[:size], labels[size:])
        inputs = [label if label in formula.names else None for label in labels]
        inputs += [name for name in formula.names if name not in labels]
        return replace(self, formula=formula, inputs=tuple(inputs))

    @property
    def own_formula(self) -> Formula | None:
        """The reward over the names in ``columns``; None if it needs any other column."""
        named = self.columns.state + self.columns.action
        if self.formula is None or len(self.inputs) > len(named):
            return None
        pairs = zip(self.inputs, named, strict=True)
        return self.formula.renamed({label: name for label, name in pairs if label is not None})

    def warn_of_unseen_columns(self) -> None:
        """A formula of other columns too gives a reward that no policy can see."""
        named = len(self.columns.state + self.columns.action)
        if (
            self.formula
            and len(self.inputs) > named
            and any(self.inputs[: len(self.columns.state)])
        ):
            warn(
                f"The reward depends on {', '.join(map(repr, self.inputs[named:]))}, which the "
                "policy does not see, so it can only aim at the average. Name a target with "
                "setpoint (--setpoint), and any other such column with disturbance or state."
            )

    def rewards(self, states: Array, held: Array, arrivals: Array | None = None) -> Array:
        """Evaluates the reward on each row, by default at rest there; zero if there is none."""
        if self.formula is None:
            return np.zeros(len(states))
        pairs = zip(self.inputs, [*states.T, *held.T], strict=True)
        later = next_rows(states, states if arrivals is None else arrivals, self.columns)
        following = zip(self.inputs, later.values(), strict=False)
        return self.formula(*({name or "": v for name, v in row} for row in (pairs, following)))

    def run_rewards(self, states: Array, held: Array, lasts: NDArray, finals: Array) -> Array:
        """`rewards` for runs laid end to end.

        Args:
            states: Shape (n, d).
            held: As in `Table`.
            lasts: The index of each run's last row.
            finals: Where each of those led. If that is NaN, the row is taken to stay where it is,
                and earns nothing if the formula is then undefined.
        """
        if self.formula is None or not self.formula.uses_next:
            return self.rewards(states, held)
        arrivals, unknown = np.roll(states, -1, axis=0), lasts[np.isnan(finals).any(axis=1)]
        arrivals[lasts], arrivals[unknown] = finals, states[unknown]
        rewards = self.rewards(states, held, arrivals)
        rewards[unknown] = np.nan_to_num(rewards[unknown], posinf=0, neginf=0)
        return rewards

    def inspect_labels(self, table: Table, origin: str, findings: Findings, whole: bool) -> None:
        """Records the rows that are lost because no neighbour shares their episode label.

        Unless the table is ``whole``, its first and last rows may have such a neighbour elsewhere.
        """
        if self.episode is not None:
            changes = np.r_[whole, table.episodes[1:] != table.episodes[:-1], whole]
            findings.add(
                f"A row is alone in its episode and was left out; check its {self.episode!r}.",
                changes[:-1] & changes[1:] & ~table.terminals & ~table.lost,
                lambda row: f"{origin}, row {table.lines[row]}",
            )

    def inspect_angles(self, table: Table, origin: str, findings: Findings) -> None:
        """Records angles that look like degrees, and rewards that count whole turns."""

        def place(row: int) -> str:
            return f"{origin}, row {table.lines[row]}"

        for i in self.columns.angles:
            name, angles = self.columns.state[i], table.states[:, i]
            leaps = table.joined() & (np.abs(np.diff(angles)) > 3 * np.pi)
            findings.add(f"Angle {name!r} leaps by several turns; is it in degrees?", leaps, place)
            # Within one turn, any formula is a function of the cosine and sine.
            if np.fmax.reduce(angles) - np.fmin.reduce(angles) > 2.01 * np.pi:
                turned = table.states + 2 * np.pi * (np.arange(table.states.shape[1]) == i)
                here, there = (
                    self.rewards(at, table.held, np.roll(at, -1, axis=0))
                    for at in (table.states, turned)
                )
                fault = (
                    f"The reward changes with a whole turn of {name!r}, which the policy cannot "
                    f"see. Write it with wrap({name} - target), cos or sin."
                )
                findings.add(fault, ~np.isclose(here, there, atol=1e-6, equal_nan=True), place)

    def parse(
        self,
        frame: pd.DataFrame,
        origin: str,
        findings: Findings,
        decimal: str | None = None,
        excluded: Mask | None = None,
    ) -> Table:
        """Reads a frame whose index holds row numbers, and sets aside rows with missing cells.

        The ``excluded`` rows are set aside too, whatever their signals hold, and break their runs.
        """
        header = list(frame.columns)
        excluded = np.zeros(len(frame), dtype=bool) if excluded is None else excluded

        def column(name: str) -> pd.Series:
            return frame.iloc[:, locate(name, header, origin)]

        def place(row: int) -> str:
            return f"{origin}, row {frame.index[row]}"

        signals = [column(name) for name in self.numeric]
        if excluded.any():
            signals = [signal[~excluded] for signal in signals]
        values = np.full((len(frame), len(signals)), np.nan)
        empty, remark = excluded.copy(), excluded.copy()
        values[~excluded], empty[~excluded], remark[~excluded] = cells.readings(
            signals, origin, decimal
        )
        findings.add(NO_NUMBERS, empty & ~excluded, place)

        def others(name: str) -> pd.Series:
            return column(name).mask(remark) if remark.any() else column(name)

        size, d = len(frame), len(self.columns.state)
        times, episodes = np.zeros(size), np.zeros(size, dtype=int)
        terminals = timeouts = np.zeros(size, dtype=bool)
        missing = dict(zip(self.numeric, np.isnan(values).T, strict=True))
        if self.time is not None:
            clock = column(self.time)
            # Where it can be read, an excluded row's time shows the order and the rate of the log.
            unread = empty & ~excluded if types.is_numeric_dtype(clock) else empty
            times = self.seconds(clock.mask(unread) if unread.any() else clock, origin, decimal)
            missing[self.time] = ~np.isfinite(times)
        if self.episode is not None:
            episodes, missing[self.episode] = cells.labels(others(self.episode))
        if self.terminal is not None:
            terminals = cells.flags(others(self.terminal), origin)
        if self.timeout is not None:
            timeouts = cells.flags(others(self.timeout), origin)

        incomplete, lost = np.zeros((2, size), dtype=bool)
        for name, absent in missing.items():
            fault = f"Column {name!r} has missing cells. The steps that need them were left out"
            bridged = self.time is not None and name in self.columns.state
            fault += ", or interpolated where max_gap spans the gap." if bridged else "."
            findings.add(fault, absent & ~empty, place)
            incomplete |= absent
            if name in (*self.columns.state, self.time, self.episode):
                lost |= absent
        flagged = terminals | timeouts | excluded
        table = Table(
            times,
            values[:, :d],
            values[:, d:],
            episodes,
            terminals & ~incomplete,
            flagged | incomplete,
            lost,
            frame.index.to_numpy(),
        )
        # With a clock, a lost row is a gap like any other, and a short gap can be bridged.
        return table[~lost | flagged] if self.time is not None and lost.any() else table


def name_columns(
    state: Names,
    action: Names,
    angle: Names,
    dt: float | None,
    measured: Names = None,
    setpoint: Names = None,
    disturbance: Names = None,
) -> Columns:
    """Validates the names and the time step that a user gave, and lays the columns out by role."""
    if split_names(state) and split_names(measured):
        raise ValueError(
            "Give state or measured, not both. If any sensor is missing, put them all in measured."
        )
    sensors, actions = split_names(state) or split_names(measured), split_names(action)
    if not sensors or not actions:
        raise ValueError("Name the columns to use, as in state=['x', 'v'], action=['u'].")
    wished = sensors + split_names(setpoint)
    states = wished + split_names(disturbance)
    return Columns(
        states,
        actions,
        tuple(sorted({locate(name, states, "the state") for name in split_names(angle)})),
        positive(dt, "dt"),
        setpoints=tuple(range(len(sensors), len(wished))),
        disturbances=tuple(range(len(wished), len(states))),
        measured=not split_names(state),
    )


def positive(value: float | None, name: str) -> float | None:
    """Validates an optional number of seconds."""
    if value is not None and not (
        isinstance(value, int | float | np.number) and 0 < value < np.inf
    ):
        raise ValueError(f"{name} must be a positive number of seconds, not {value!r}.")
    return None if value is None else float(value)


def numbered(frame: pd.DataFrame, first: int = 0) -> pd.DataFrame:
    """Turns a named index and lists into columns, and numbers the rows from ``first``."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(level=levels)
    frame = frame.set_axis(pd.RangeIndex(first, first + len(frame)))
    for i, kind in enumerate(frame.dtypes):
        if isinstance(kind, np.dtype) and not kind.isnative:  # Much of pandas fails on those.
            frame.isetitem(i, frame.iloc[:, i].astype(kind.newbyteorder("=")))
    return without_lists(frame.set_axis([str(label) for label in frame.columns], axis=1))
