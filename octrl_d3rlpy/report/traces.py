"""Figures of signals over time: a free run, and the closed loop of a controller with memory."""

import numpy as np
from matplotlib.figure import Figure

from ..pipeline.model import Model
from ..simulation.closed_loop import Trajectories
from .evidence import MIN_SUPPORT
from .figures import ALARM, FAINT, INK, MODEL, SHOWN_RUNS, label, panels_of, within_reach
from .free_run import FreeRun

# The most sensors that get a panel, which bounds the figure's height. The table holds them all.
_SHOWN_SENSORS = 8


def free_run(found: FreeRun) -> Figure:
    figure, panels = panels_of(min(len(found.names), _SHOWN_SENSORS), 1, 1.7)
    for axes, name, logged, predicted in zip(
        panels, found.names, found.logged.T, found.predicted.T, strict=False
    ):
        axes.plot(logged, color=INK, linewidth=0.7, rasterized=True)
        axes.plot(predicted, color=MODEL, linewidth=2, alpha=0.55, rasterized=True)
        if logged.max() > logged.min():
            axes.set_ylim(within_reach(axes.get_ylim(), logged.min(), logged.max()))
        axes.set_title(label(name))
        axes.margins(x=0.005)
    panels[-1].set_xlabel("rows")
    figure.legend(["logged", "free run"], loc="outside upper right", ncols=2)
    return figure


def closed_loop(model: Model, runs: Trajectories) -> Figure:
    """Each sensor beside its set-point, the other columns, the actions and the support."""
    columns, observations = model.columns, runs.observations[:, :SHOWN_RUNS]

    def distance(sensor: int, setpoint: int) -> float:
        return float(np.abs(observations[..., sensor] - observations[..., setpoint]).mean())

    followed = {min(columns.sensors, key=lambda i: distance(i, j)): j for j in columns.setpoints}
    shown = [i for i in range(len(columns.state)) if i not in followed.values()]
    ends = model.settings.requirements.ends(len(columns.state)).T
    signals = [
        (columns.state[i], observations[..., i], ends[i][np.isfinite(ends[i])]) for i in shown
    ]
    actions = columns.as_logged(runs.actions[:, :SHOWN_RUNS])
    for j, (name, *bounds) in enumerate(model.action_ranges):
        signals.append((name, actions[..., j], np.array(bounds)))
    signals.append(("Support", runs.support[:, :SHOWN_RUNS], np.array([MIN_SUPPORT])))
    across = 1 if len(signals) < 5 else 2
    figure, panels = panels_of(len(signals), across, 1.6)
    time = np.arange(len(observations)) * (columns.dt or 1)
    for number, (axes, (name, values, lines)) in enumerate(zip(panels, signals, strict=True)):
        axes.plot(time, values, color=MODEL, linewidth=0.8, alpha=0.5, rasterized=True)
        is_sensor = number < len(shown)
        if is_sensor and shown[number] in followed:
            axes.plot(
                time,
                observations[..., followed[shown[number]]],
                "--",
                color=INK,
                lw=0.8,
                rasterized=True,
            )
        for line in lines:
            axes.axhline(line, color=ALARM if is_sensor else FAINT, linestyle="--", linewidth=0.8)
        axes.set_title(label(name))
        axes.margins(x=0.005)
    panels[-1].set_ylim(-0.05, 1.05)
    for axes in panels[-across:]:
        axes.set_xlabel("seconds" if columns.dt else "steps")
    return figure
