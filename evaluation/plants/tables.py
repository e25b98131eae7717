"""The targets, whether each is met, and the baselines' figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..harness.pages import markdown_table
from .catalogue import PLANTS
from .pendulum import PENDULUMS
from .recordings import RECORDINGS

TITLES = {
    name: row.title for rows in (PLANTS, RECORDINGS) for name, row in rows.items()
} | PENDULUMS
METHODS = {
    "logger": "the logging PI",
    "pid": "the best PID",
    "sippy-mpc": "SIPPY under do-mpc",
    "detuned-mpc": "SIPPY under do-mpc, detuned",
    "oracle": "the oracle",
    "true-mpc": "constrained MPC on the true model",
    "unconstrained": "MPC that ignores the limit",
    "arx": "the best ARX",
    "optimum": "the optimum",
    "octrl": "OCTRL",
}
FIT_SECONDS = 20


@dataclass(frozen=True)
class Target:
    """An upper bound on a column of OCTRL's results, over that of ``versus`` on the same seed.

    A return is taken from that of ``versus`` instead, which gives the regret.
    """

    row: str
    figure: str
    column: str
    bound: float
    versus: str | None = None


def targets() -> Iterator[Target]:
    for name, plant in PLANTS.items():
        bounds = {"pid": 1, "sippy-mpc": 1.05}
        for method, bound in ({"true-mpc": 1.1} if plant.limits else bounds).items():
            yield Target(name, f"cost over that of {METHODS[method]}", "cost", bound, method)
        if plant.limits:
            yield Target(name, "worst excess, share of the logged range", "excess", 0.02)
        else:
            yield Target(name, "steady offset", "offset", plant.noise)
        yield Target(name, "fit, s", "fit_seconds", FIT_SECONDS)
    for name, recording in RECORDINGS.items():
        for number, signal in enumerate(recording.measured, 1):
            yield Target(name, f"RMSE of `{signal}` over the best ARX's", f"rmse{number}", 1, "arx")
        if recording.target:
            yield Target(name, "RMSE", "rmse1", recording.target)
    for name in PENDULUMS:
        yield Target(name, "regret", "return", 10, "optimum")
    yield Target("pendulum-late", "fit, s", "fit_seconds", FIT_SECONDS)


def measure(target: Target, results: pd.DataFrame, seeds: Sequence[int]) -> pd.Series:
    """The figure for each seed: NaN if a run is missing, and infinite if OCTRL's failed."""

    def column(method: str, name: str) -> pd.Series:
        runs = results[(results.row == target.row) & (results.method == method)]
        return runs.set_index("seed").reindex(index=seeds, columns=[name])[name]

    values = column("octrl", target.column)
    if target.versus:
        theirs = column(target.versus, target.column)
        values = theirs - values if target.column == "return" else values / theirs
    return values.mask(column("octrl", "failure").notna(), np.inf)


def verdict(values: pd.Series, bound: float) -> str:
    """A target is met only if every seed was run and meets it."""
    return "**no**" if (values > bound).any() else "not run" if values.isna().any() else "yes"


def target_table(results: pd.DataFrame, seeds: Sequence[int]) -> str:
    lines = []
    for target in targets():
        if target.row in set(results.row):
            values = measure(target, results, seeds)
            cells = [TITLES[target.row], target.figure, f"≤ {target.bound:g}"]
            cells += [_number(values.mean()), _number(values.max()), verdict(values, target.bound)]
            lines.append(cells)
    return markdown_table(["row", "figure", "target", "OCTRL, mean", "worst seed", "met"], lines)


def figure_table(results: pd.DataFrame) -> str:
    """Every method's own figures: the mean over seeds, or the worst of an offset or an excess."""
    summaries = {
        "cost": ("cost", "mean"),
        "offset": ("worst offset", "max"),
        "excess": ("worst excess", "max"),
        "rmse1": ("RMSE", "mean"),
        "rmse2": ("RMSE, second sensor", "mean"),
        "return": ("return", "mean"),
    }
    tables = []
    for names in (PLANTS, RECORDINGS, PENDULUMS):
        runs = results[results.row.isin(list(names))].dropna(axis=1, how="all")
        if shown := {key: value for key, value in summaries.items() if key in runs}:
            lines = [
                [TITLES[row], METHODS[method]]
                + [_number(group[key].agg(how, skipna=False)) for key, (_, how) in shown.items()]
                for (row, method), group in runs.groupby(["row", "method"], sort=False)
            ]
            tables.append(markdown_table(["row", "method", *(s[0] for s in shown.values())], lines))
    return "\n\n".join(tables)


def _number(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.4g}"
