"""The signals against time: in the terminal, and as a picture."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...files import atomic_path
from .traces import Trace

FORMATS = (".png", ".svg", ".pdf")
#: The most signals in a picture, which bounds its height.
MAX_PANELS = 16

_COLOURS = {"action": "C1", "setpoint": "C2", "sensor": "C0"}


def span(traces: Sequence[Trace]) -> tuple[float, float]:
    return min(t.times[0] for t in traces), max(t.times[-1] for t in traces)


def sparkline(trace: Trace, start: float, end: float, width: int, levels: str) -> str:
    """The mean over each of ``width`` stretches of time, in characters from lowest to highest."""
    means = trace.at(np.linspace(start, end, 500 * width)).reshape(width, -1).mean(axis=1)
    shares = (means - means.min()) / (np.ptp(means) or 1)
    return "".join(levels[round(share * (len(levels) - 1))] for share in shares)


def save_plot(traces: Sequence[Trace], roles: dict[str, str], is_timed: bool, path: Path) -> None:
    """One panel for each signal; of more than `MAX_PANELS`, those that have a role."""
    from matplotlib.figure import Figure

    order = [*_COLOURS, *roles.values()]
    shown = sorted(traces, key=lambda trace: order.index(roles[trace.label]))[:MAX_PANELS]
    (start, end), height = span(shown), 0.7 + 1.2 * len(shown)
    figure = Figure((10, height))
    margins = {"left": 0.08, "right": 0.98, "bottom": 0.5 / height, "top": 1 - 0.3 / height}
    panels = figure.subplots(
        len(shown), sharex=True, squeeze=False, gridspec_kw=margins | {"hspace": 0.35}
    )
    for axes, trace in zip(panels[:, 0], shown, strict=True):
        role, times, values = roles[trace.label], trace.times - start, trace.values
        if len(times) > 4000:
            times = np.linspace(0, end - start, 2000, endpoint=False).repeat(2)
            values = np.column_stack(trace.envelope(start, end, 2000)).ravel()
        style = "steps-post" if role in ("action", "setpoint") else "default"
        axes.plot(times, values, color=_COLOURS.get(role, "C7"), linewidth=0.9, drawstyle=style)
        title = "".join(filter(str.isprintable, trace.label.strip()[:60]))
        axes.set_title(f"{title}: {role}", loc="left", fontsize=9, y=1, pad=3, parse_math=False)
        axes.locator_params(axis="y", nbins=3)
        axes.tick_params(labelsize=8)
    panels[-1, 0].set_xlabel("time, s (runs end to end)" if is_timed else "row")
    with atomic_path(path) as scratch:
        figure.savefig(scratch)
