"""The report's figures. Draw and encode them inside `style`, which keeps users' names inert."""

import base64
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ..algo.arrays import Array
from ..algo.octrl import OCTRL
from ..data.rows import wrap
from ..ope.verdict import Verdict
from .evidence import MIN_SUPPORT, Forecast, Gap, SimulatedRuns, View
from .plots import Coordinate, draw_map, slice_through

#: Simulated runs that are drawn over time. More would hide one another.
SHOWN_RUNS = 8
#: The width of every figure, in inches, so that their text is all of one size on the page.
WIDTH = 10.0
# Points along each axis of a map of the value or the policy: a budget.
_MAP_POINTS = 121

INK, MODEL, ALARM, FAINT = "#1d2733", "#1f6fb5", "#d1541c", "#98a2ad"
_STYLE = {
    "text.parse_math": False,
    "svg.fonttype": "none",  # The browser sets the text, so any script shows.
    "svg.hashsalt": "octrl",  # The same model gives the same page.
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.formatter.limits": (-4, 5),
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "hatch.linewidth": 0.5,
    "hatch.color": "0.35",
    "figure.constrained_layout.use": True,
}


@contextmanager
def style() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def data_uri(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def label(name: str, most: int = 30) -> str:
    """A user's name as a figure can hold it: short, and without control characters."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    most = min(most, 30)
    return name if len(name) <= most else f"{name[: most // 2 + 1]}…{name[2 - (most + 1) // 2 :]}"


def panels_of(count: int, across: int, height: float) -> tuple[Figure, list[Axes]]:
    down = math.ceil(count / across)
    figure = Figure(figsize=(WIDTH, height * down + 0.3))
    return figure, [figure.add_subplot(down, across, i + 1) for i in range(count)]


def returns(verdict: Verdict) -> Figure:
    """The predicted return and its interval, beside the logging policy's."""
    figure, (axes,) = panels_of(1, 1, 0.95)
    estimate = verdict.estimate
    axes.axvline(verdict.logged_return, color=FAINT, linestyle=":")
    axes.plot(verdict.logged_return, 0, "D", color=INK)
    axes.plot([estimate.low, estimate.high], [1, 1], "|-", color=MODEL, lw=2, ms=13, mew=1.5)
    axes.plot(estimate.mean, 1, "o", color=MODEL)
    axes.set_yticks([0, 1], ["Logging policy", "This policy, predicted"])
    axes.set(ylim=(-0.6, 1.6), xlabel=f"Return over {verdict.horizon} steps (higher is better)")
    axes.tick_params(left=False)
    return figure


def forecast(view: View, found: Forecast) -> Figure:
    """For each coordinate, a few stretches over time if any are long, and all as a cloud."""
    count, long = len(view.coordinates), found.lengths.max() >= 5
    if long:
        figure = Figure(figsize=(WIDTH, (1.7 if count < 5 else 1.35) * count + 0.5))
        grid = figure.subplots(count, 2, width_ratios=[4, 1], squeeze=False)
        _stretches(grid[:, 0].tolist(), view, found)
        clouds = grid[:, 1].tolist()
    else:
        figure, clouds = panels_of(count, min(max(count, 2), 4), 2.2)
    logged, predicted = found.changes()
    for i, axes in enumerate(clouds):
        axes.plot(logged[:, i], predicted[:, i], ".", color=MODEL, ms=3, mew=0, rasterized=True)
        axes.axline((0, 0), slope=1, color=INK, linewidth=0.5)
        axes.locator_params(nbins=4)
        if not long:
            axes.set_title(label(view.coordinates[i].name))
        if not long or i == count - 1:
            axes.set_xlabel("logged change")
        axes.set_ylabel("predicted change")
    return figure


def _stretches(panels: list[Axes], view: View, found: Forecast) -> None:
    ranked = found.ranked()
    places = {"median": 0.5, "75th percentile": 0.75, "90th percentile": 0.9, "worst": 1.0}
    shown = {ranked[round(share * (len(ranked) - 1))]: name for name, share in places.items()}
    pitch = 1.12 * found.lengths.max()
    for i, axes in enumerate(panels):
        for slot, run in enumerate(shown):
            steps = slot * pitch + np.arange(len(found.logged[run]))
            axes.plot(steps, found.logged[run][:, i], ".-", color=INK, lw=0.8, ms=4)
            axes.plot(steps, found.predicted[run][:, i], color=MODEL, lw=3, alpha=0.55)
            axes.axvspan(steps[0], steps[-1], color="0.96", zorder=0)
        axes.set_title(label(view.coordinates[i].name))
        axes.set_xticks([])
        axes.margins(x=0.01, y=0.1)
    middles = [slot * pitch + found.lengths[run] / 2 for slot, run in enumerate(shown)]
    names = [f"{name} error\n{found.lengths[run]} steps" for run, name in shown.items()]
    panels[-1].set_xticks(middles, names)
    panels[-1].tick_params(bottom=False)
    panels[0].figure.legend(["logged", "predicted"], loc="outside upper right", ncols=2)


def maps(algo: OCTRL, along: Sequence[Coordinate]) -> Figure:
    """The value and each action on a slice of the states, hatched where the data are lacking."""
    grid = slice_through(algo, along, _MAP_POINTS)
    shape, observations = grid.shape[:-1], grid.reshape(-1, grid.shape[-1])
    actions = algo.predict(observations).reshape(len(observations), -1)
    values = algo.predict_value(observations).reshape(shape)
    unknown = algo.support(observations, actions).reshape(shape) < MIN_SUPPORT
    count = 1 + actions.shape[1]
    figure, panels = panels_of(count, *((2, 3.3) if count in (2, 4) else (3, 2.6)))

    # Guesses off the data, or at their very edge, must not set the colour scale.
    known = values if unknown.all() else values[~unknown]
    layers = [(values, "Value", "viridis", np.quantile(known, [0.005, 1]).tolist())]
    for i, (name, *bounds) in enumerate(algo.model.action_ranges):
        layers.append((actions[:, i].reshape(shape), f"Policy: {label(name)}", "RdBu_r", bounds))
    ticks = [np.linspace(c.low, c.high, _MAP_POINTS) for c in along]
    for axes, (layer, title, colours, limits) in zip(panels, layers, strict=True):
        draw_map(axes, along, layer, title, colours)
        axes.set_xlabel(label(along[0].name))
        if len(along) == 2:
            axes.set_ylabel(label(along[1].name))
            axes.images[0].set_clim(*limits)
            veil = [(1, 1, 1, 0.6)]
            axes.contourf(*ticks, unknown.T.astype(float), [0.5, 2], colors=veil, hatches=["////"])
        else:
            full = axes.get_xaxis_transform()
            axes.fill_between(ticks[0], 0, 1, unknown, fc="none", hatch="//", lw=0, transform=full)
    return figure


def responses(view: View, loop: SimulatedRuns) -> Figure:
    """Each coordinate, each action and the support over time, for the first few runs."""
    columns = view.model.columns
    running = loop.running[:, :SHOWN_RUNS].cpu().numpy()
    last, runs = running.sum(0) - 1, np.arange(running.shape[1])
    states = view.unwrap(view.read(loop.states[:, :SHOWN_RUNS]))
    # Whole turns are taken off, so that runs which end in the same pose end on the same line.
    ends = states[last, runs]
    states -= view.periodic * 2 * np.pi * np.round((ends - wrap(ends[0])) / (2 * np.pi))
    actions, support = (x[:, :SHOWN_RUNS].cpu().numpy() for x in (loop.actions, loop.support))

    signals: list[tuple[str, Array, Sequence[float]]] = [
        (c.name, states[..., i], () if view.periodic[i] else (c.low, c.high))
        for i, c in enumerate(view.coordinates)
    ]
    for i, (name, *bounds) in enumerate(view.model.action_ranges):
        signals.append((name, columns.as_logged(actions)[..., i], bounds))
    signals.append(("Support", support, [MIN_SUPPORT]))

    across = 2 if len(signals) in (2, 4) else 3
    figure, panels = panels_of(len(signals), across, 1.9 if len(signals) < 7 else 1.6)
    time, ended = np.arange(len(running)) * (columns.dt or 1), ~running[-1]
    for axes, (name, values, limits) in zip(panels, signals, strict=True):
        axes.plot(time, np.where(running, values, np.nan), linewidth=0.9, alpha=0.85)
        axes.plot(time[last[ended]], values[last, runs][ended], "x", color=INK)
        for limit in limits:
            axes.axhline(limit, color=FAINT, linestyle="--", linewidth=0.8, zorder=0)
        if len(limits) == 2:
            axes.set_ylim(within_reach(axes.get_ylim(), *limits))
        axes.set_title(label(name))
        axes.margins(x=0.01)
    panels[-1].set_ylim(-0.05, 1.05)
    for axes in panels[-across:]:
        axes.set_xlabel("seconds" if columns.dt else "steps")
    return figure


def within_reach(limits: tuple[float, float], low: float, high: float) -> tuple[float, float]:
    """Keeps a runaway rollout from squeezing the logged range, low to high, out of sight."""
    return max(limits[0], 2 * low - high), min(limits[1], 2 * high - low)


def coverage(
    view: View, along: Sequence[Coordinate], loop: SimulatedRuns, gaps: list[Gap]
) -> Figure:
    """The logs and the closed loop in two coordinates, or in the only one and the first action."""
    sample, shown = view.model.plant.data.sample, [view.coordinates.index(c) for c in along]
    names = [*(c.name for c in along), view.model.columns.logged_action[0]]

    def project(states: Array, actions: Array) -> Array:
        return np.concatenate([states[..., shown], actions], axis=-1)[..., :2].T

    as_logged = view.model.columns.as_logged
    logged = project(view.read(sample.states), as_logged(sample.actions.cpu().numpy()))
    states, actions = loop.states[loop.running], loop.actions[loop.running]
    visited = project(view.read(states), as_logged(actions.cpu().numpy()))
    off = (loop.support[loop.running] < MIN_SUPPORT).cpu().numpy()
    figure = Figure(figsize=(WIDTH, 3.7))
    logs, policy = figure.subplots(1, 2, sharex=True, sharey=True)
    dots: dict[str, Any] = {"marker": ".", "ls": "", "ms": 3.5, "mew": 0, "rasterized": True}
    logs.plot(*logged, color="#6b7785", **dots)
    policy.plot(*visited[:, ~off], color=MODEL, label="on the data", **dots)
    policy.plot(*visited[:, off], color=ALARM, label="off the data", **dots)
    policy.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, markerscale=3)
    badge = {"boxstyle": "circle,pad=0.25", "fc": "white", "ec": INK}
    for axes, title in ((logs, "The logs"), (policy, "The simulated policy")):
        axes.set(title=title, xlabel=label(names[0]))
        for number, gap in reversed(list(enumerate(gaps, 1))):
            x, y = project(gap.state, gap.action)
            axes.annotate(str(number), (x, y), ha="center", va="center", weight="bold", bbox=badge)
    logs.set_ylabel(label(names[1]))
    if np.ptp(logged, axis=1).all():
        logs.set_xlim(within_reach(logs.get_xlim(), logged[0].min(), logged[0].max()))
        logs.set_ylim(within_reach(logs.get_ylim(), logged[1].min(), logged[1].max()))
    return figure


def convergence(history: Sequence[float]) -> Figure:
    """The size of each of the solver's steps."""
    figure, (axes,) = panels_of(1, 1, 1.8)
    steps = np.arange(1, len(history) + 1)
    axes.semilogy(steps, history, ".-" if len(steps) < 40 else "-", c=MODEL, nonpositive="mask")
    low, high = np.log10(axes.get_ylim())
    axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.locator_params("x", integer=True)
    axes.set(xlabel="iteration", ylabel="change in the value")
    axes.grid(color="0.92")
    return figure
