"""The figures of classical control: step responses, and the Bode plot."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ..numerics.batches import Array
from .figures import ALARM, FAINT, INK, MODEL, WIDTH, label
from .loci import RANGE, Crossing, Loci
from .paths import Paths

# Inches left of the step responses, right of them, below and above. They are fixed, since an
# automatic layout of 64 panels takes seconds.
_BORDERS = (0.95, 0.15, 0.5, 0.3)
# Inches between two panels: for the labels of the y axis, and one above another.
_GAPS = (0.5, 0.18)
# Letters of a name that fit in an inch.
_LETTERS = 12
# How far a band is drawn beyond the fit's response, in that response's own range.
_BAND_REACH = 1.5
# The seconds in each unit of a time axis.
_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
# The most of one unit on a time axis, before the next is taken.
_MOST_UNITS = 900
# The top of the phase axis, in degrees. It spans one turn, so that -180 is the only critical line.
_TOP_PHASE = 30
# The factors by which the frequency axis reaches below the lowest margin and above the highest.
_FREQUENCY_REACH = (30, 5)

_LOCI = (MODEL, "#2a9d8f", "#7b5ea7", "#b08900", "#5a6672", "#56b4e9", "#1b7440", "#cc79a7")


def step_responses(paths: Paths) -> Figure:
    """A row of panels for each sensor, and a column for each action."""
    columns, (sensors, actions) = paths.test.plant.columns, paths.shown
    (left, right, bottom, top), down, across = _BORDERS, len(sensors), len(actions)
    tall = 2.2 if down == 1 else 1.6 if down < 4 else 1.05
    wide = (WIDTH - left - right - _GAPS[0] * (across - 1)) / across
    height = down * tall + _GAPS[1] * (down - 1) + bottom + top
    figure = Figure(figsize=(WIDTH, height), layout="none")  # type: ignore[arg-type]
    spacing = {"left": left / WIDTH, "right": 1 - right / WIDTH, "wspace": _GAPS[0] / wide}
    spacing |= {"bottom": bottom / height, "top": 1 - top / height, "hspace": _GAPS[1] / tall}
    grid = figure.subplots(down, across, squeeze=False, gridspec_kw=spacing)
    lengths = [paths.rows_shown(j) for j in actions]
    unit, step = _time_unit(columns.dt, max(lengths))
    for panels, j, rows in zip(grid.T, actions, lengths, strict=True):
        time = np.arange(rows) * step
        for axes, i in zip(panels, sensors, strict=True):
            colour = ALARM if paths.gains[i][j].is_in_doubt else MODEL
            _path(axes, time, paths.response[:rows, :, i, j], paths.near[j], colour)
            axes.locator_params("x", nbins=min(int(1.3 * wide) + 2, 8))
            axes.tick_params(labelbottom=i == sensors[-1], labelsize=9 if across < 5 else 7)
        panels[0].set_title(label(columns.action[j], int(_LETTERS * (wide + _GAPS[0] / 2))))
        panels[-1].set_xlabel(unit)
    for axes, i in zip(grid[:, 0], sensors, strict=True):
        axes.set_ylabel(label(columns.state[columns.sensors[i]], int(_LETTERS * tall) + 2))
        axes.yaxis.set_label_coords((0.25 - left) / wide, 0.5)
    return figure


def _time_unit(dt: float | None, rows: int) -> tuple[str, float]:
    """Its name, and the length of a row in it."""
    if not dt:
        return "steps", 1
    fitting = (name for name, seconds in _UNITS.items() if rows * dt <= _MOST_UNITS * seconds)
    unit = next(fitting, "days")
    return unit, dt / _UNITS[unit]


def _path(axes: Axes, time: Array, members: Array, near: int, colour: str) -> None:
    fit = members[:, 0]
    axes.axhline(0, color=FAINT, linewidth=0.6)
    axes.fill_between(time, members.min(1), members.max(1), color=colour, alpha=0.18, lw=0)
    axes.plot(time[:near], fit[:near], color=colour)
    axes.plot(time[near - 1 :], fit[near - 1 :], ":", color=colour)
    if reach := _BAND_REACH * np.ptp(fit):
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, fit.min() - reach), min(high, fit.max() + reach))
    axes.set_xlim(0, time[-1])
    axes.locator_params("y", nbins=4)
    axes.yaxis.set_major_formatter("{x:.3g}")


def bode(loci: Loci, dt: float | None) -> Figure:
    """The gain and the phase of each locus. The figures at the marks are the verdict's own."""
    figure, margins, step = Figure(figsize=(WIDTH, 4.4)), loci.margins, dt or 1
    gain, phase = figure.subplots(2, sharex=True)
    sizes, phases = np.abs(loci.values), _degrees(loci.values)
    # A line is broken where it wraps, and where its gain is too far from 1 to be measured.
    phases[1:][np.abs(np.diff(phases, axis=0)) > 180] = np.nan
    phases[(sizes > RANGE) | (sizes < 1 / RANGE)] = np.nan
    for axes, curves, critical in ((gain, _decibels(sizes), 0), (phase, phases, -180)):
        axes.set_prop_cycle(color=_LOCI)
        axes.semilogx(loci.frequencies / step, curves)
        axes.axhline(critical, color=INK, linewidth=0.7)
        axes.grid(which="both", color="0.93", linewidth=0.6)

    def mark(axes: Axes, crossing: Crossing, text: str) -> None:
        x, is_gain = crossing.frequency / step, axes is gain
        ends = (0, _decibels(abs(crossing.point))) if is_gain else (-180, _degrees(crossing.point))
        for each in (gain, phase):
            each.axvline(x, color=FAINT, linestyle=":", linewidth=0.9)
        axes.plot([x, x], ends, "o-", color=ALARM, lw=2.2, ms=4, markevery=[1], clip_on=False)
        # The text is on the other side of the critical line from the curve.
        is_above, place = ends[1] < ends[0], np.log(x / low) / np.log(high / low)
        axes.annotate(
            text,
            (x, ends[0]),
            (0, (5 + 13 * len(axes.texts) * (not is_gain)) * (1 if is_above else -1)),
            textcoords="offset points",
            ha="left" if place < 0.15 else "right" if place > 0.85 else "center",
            va="bottom" if is_above else "top",
            color=ALARM,
            bbox={"fc": "white", "ec": "none", "alpha": 0.8, "pad": 1},
        )

    low, high = (end / step for end in _frequency_range(loci))
    if loci.high_gain:
        mark(gain, loci.high_gain, f"gain margin \N{MULTIPLICATION SIGN} {margins.high_gain:.2g}")
    if loci.low_gain:
        mark(
            gain, loci.low_gain, f"lower gain margin \N{MULTIPLICATION SIGN} {margins.low_gain:.2g}"
        )
    if loci.phase:
        mark(phase, loci.phase, f"phase margin {loci.phase.value:.0f}°")
    if loci.delay:
        mark(phase, loci.delay, f"delay margin {margins.delay} step{'s' * (margins.delay != 1)}")
    limit = _decibels(RANGE)
    gain.set(ylabel="gain (dB)", xlim=(low, high), ylim=(-limit, limit))
    phase.set(ylabel="phase (degrees)", xlabel="radians a second" if dt else "radians a step")
    phase.set(yticks=[-270, -180, -90, 0], ylim=(_TOP_PHASE - 360, _TOP_PHASE))
    phase.xaxis.set_major_formatter("{x:g}")
    phase.xaxis.set_minor_formatter(NullFormatter())
    figure.align_ylabels()
    return figure


def _frequency_range(loci: Loci) -> tuple[float, float]:
    """About the marks, and every crossover."""
    first, last = loci.frequencies[[0, -1]]
    crossovers = loci.frequencies[1:][np.diff(np.abs(loci.values) > 1, axis=0).any(1)]
    marked = [*crossovers, *(c.frequency for c in (loci.low_gain, loci.high_gain) if c)]
    if not len(crossovers):
        marked.append(first)
    high = max(marked) * _FREQUENCY_REACH[1] if loci.high_gain else last
    return max(min(marked) / _FREQUENCY_REACH[0], first), min(high, last)


def _decibels(size: Any) -> Any:
    return 20 * np.log10(np.maximum(size, np.finfo(float).tiny))


def _degrees(point: Any) -> Any:
    return (np.angle(point, deg=True) - _TOP_PHASE) % 360 + _TOP_PHASE - 360
