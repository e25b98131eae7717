"""Regret against training time, to show whether the baselines were still improving."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from numpy.typing import NDArray

from ..harness.store import Json
from .plan import CHECKPOINT_STARTS, METHODS
from .tables import NAMES, Results


def learning_curve(results: Results, run: Json) -> NDArray:
    """Seconds and regret at each checkpoint and at the end, on the same starts; shape (k, 2)."""
    last = {"seconds": run["fit_seconds"], "returns": run["returns"][:CHECKPOINT_STARTS]}
    points = [*run["checkpoints"], last]
    return np.array([(p["seconds"], results.regrets(p["returns"]).mean()) for p in points])


def plot_regret(results: Results) -> Figure:
    """One panel a dataset. A line is the mean over seeds, and its bars their range."""
    datasets = results.plan.datasets
    figure = Figure(figsize=(2 + 4 * len(datasets), 4.8), layout="constrained")
    panels = figure.subplots(1, len(datasets), sharex=True, sharey=True, squeeze=False)[0]
    legend = {}
    for panel, dataset in zip(panels, datasets, strict=True):
        for method in results.methods:
            runs = [run for run in results.of(method, dataset) if "fit_seconds" in run]
            if method == "optimum" or not runs:
                continue
            seconds, regrets = np.stack([learning_curve(results, run) for run in runs]).T
            mean = regrets.mean(1)
            legend[NAMES[method].replace("*", "").replace("`", "")] = panel.errorbar(
                seconds.mean(1),
                mean,
                np.abs([regrets.min(1) - mean, regrets.max(1) - mean]),
                color=f"C{METHODS.index(method)}",
                marker="o" if len(mean) > 1 else "D",
                markersize=4 if len(mean) > 1 else 7,
                linestyle="--" if method == "sac" else "-",
                elinewidth=0.8,
            )
        panel.set(title=results.title(dataset), xscale="log", xlabel="Training time (CPU seconds)")
        panel.set_yscale("symlog", linthresh=1, linscale=0.4)
        panel.yaxis.set_major_formatter(ScalarFormatter())
        panel.xaxis.set_major_formatter("{x:g}")
        panel.grid(alpha=0.3)
    starts = min(CHECKPOINT_STARTS, results.plan.starts)
    panels[0].set(ylabel=f"Regret over {starts} starts (0 is optimal)")
    panels[0].set_ylim(bottom=min(0, panels[0].get_ylim()[0]))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
    return figure
