"""The study's tables: OCTRL beside each baseline, seed by seed, and every method's own figures."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..harness.pages import markdown_table, tally
from .catalogue import COLUMNS, PLANTS
from .control import MORE_GAIN
from .pendulum import PENDULUMS
from .recordings import RECORDINGS

TITLES = {
    name: row.title for rows in (PLANTS, RECORDINGS) for name, row in rows.items()
} | PENDULUMS
METHODS = {
    "logger": "the logging controller",
    "pid": "the best PID with the same margins",
    "true-mpc": "constrained MPC on the true model",
    "arx": "the best ARX",
    "optimum": "the optimum",
    "octrl": "OCTRL",
}
#: Those that are published. Seeds from 100 up are for development.
REPORT_SEEDS = list(range(10, 20))
# How many of the seeds serve the recordings, the pendulums, and the MPC on the true model.
FEW_SEEDS = 3


def seeds_of(row: str, method: str | None, seeds: Sequence[int]) -> Sequence[int]:
    """Those of the study's seeds on which a method runs."""
    return seeds if row in PLANTS and method != "true-mpc" else seeds[:FEW_SEEDS]


def _runs(
    results: pd.DataFrame, row: str, method: str, seeds: Sequence[int], key: str
) -> pd.Series:
    runs = results[(results.row == row) & (results.method == method)]
    return runs.set_index("seed").reindex(index=seeds, columns=[key])[key]


def measure(
    results: pd.DataFrame, row: str, key: str, seeds: Sequence[int], versus: str | None = None
) -> pd.Series:
    """OCTRL's figure for each seed: NaN if a run is missing, and infinite if OCTRL's failed.

    It is divided by that of ``versus`` on the same seed. A return is taken from that of ``versus``
    instead, which gives the regret.
    """

    def column(method: str, name: str) -> pd.Series:
        return _runs(results, row, method, seeds_of(row, versus, seeds), name)

    values = column("octrl", key)
    if versus:
        theirs = column(versus, key)
        values = theirs - values if key == "return" else values / theirs
    return values.mask(column("octrl", "failure").notna(), np.inf)


def good_yet_unstable(results: pd.DataFrame, row: str, seeds: Sequence[int]) -> pd.Series:
    """For each loop that was called good, whether more gain or more dead time upset it."""
    good = _runs(results, row, "octrl", seeds, "verdict") == "good"
    gain, delay = (
        _runs(results, row, "octrl", seeds, key).isin([True])
        for key in ("bears_gain", "bears_delay")
    )
    return ~(gain & delay)[good]


def _present(results: pd.DataFrame, rows: Iterable[str]) -> list[str]:
    return [row for row in rows if row in set(results.row[results.method == "octrl"])]


def plant_table(results: pd.DataFrame, seeds: Sequence[int]) -> str:
    """Each plant's cost beside the baselines', its verdicts and the policies that were chosen."""
    lines = []
    for row in _present(results, PLANTS):
        logger, pid = (measure(results, row, "cost", seeds, method) for method in ("logger", "pid"))
        has_pid = _runs(results, row, "pid", seeds, "failure").isna().all()
        ratios = [_number(logger.median()), _number(logger.max())]
        ratios += [_number(pid.median()) if has_pid else "no PID has them"]
        kinds = (_runs(results, row, "octrl", seeds, k).dropna() for k in ("verdict", "policy"))
        unstable = str(good_yet_unstable(results, row, seeds).sum())
        seconds = _number(_runs(results, row, "octrl", seeds, "fit_seconds").max())
        lines.append([TITLES[row], *ratios, *map(tally, kinds), unstable, seconds])
    header = ["plant", "over the logging controller, median", "worst log"]
    header += ["over the best PID with the same margins, median", "verdicts", "policies"]
    header += [f'"good" loops unstable at {MORE_GAIN:g} times the gain or a row later']
    return markdown_table([*header, "slowest fit, s"], lines)


def gain_table(results: pd.DataFrame, seeds: Sequence[int]) -> str:
    lines = []
    for row in _present(results, COLUMNS):
        signs, errors = (measure(results, row, key, seeds) for key in ("wrong_signs", "gain_error"))
        wrong = f"{signs.sum():g} of {signs.count() * len(PLANTS[row].action) ** 2}"
        lines.append([TITLES[row], wrong, _number(errors.median())])
    return markdown_table(["plant", "steady gains of the wrong sign", "their median error"], lines)


def other_table(results: pd.DataFrame, seeds: Sequence[int]) -> str:
    """The rows whose yardstick is no PID."""
    wanted = [
        (row, f"cost over that of {METHODS['true-mpc']}", "cost", "true-mpc")
        for row in _present(results, PLANTS)
        if PLANTS[row].limits
    ]
    wanted += [
        (row, f"RMSE of `{signal}` over the best ARX's", f"rmse{number}", "arx")
        for row in _present(results, RECORDINGS)
        for number, signal in enumerate(RECORDINGS[row].measured, 1)
    ]
    wanted += [(row, "regret", "return", "optimum") for row in _present(results, PENDULUMS)]
    lines = []
    for row, figure, key, versus in wanted:
        values = measure(results, row, key, seeds, versus)
        lines.append([TITLES[row], figure, _number(values.mean()), _number(values.max())])
    return markdown_table(["row", "figure", "OCTRL, mean", "worst seed"], lines)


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
                [TITLES[row], METHODS[method], str(len(group))]
                + [_number(group[key].agg(how, skipna=False)) for key, (_, how) in shown.items()]
                for (row, method), group in runs.groupby(["row", "method"], sort=False)
            ]
            header = ["row", "method", "seeds", *(title for title, _ in shown.values())]
            tables.append(markdown_table(header, lines))
    return "\n\n".join(tables)


def report(results: pd.DataFrame, seeds: Sequence[int] = REPORT_SEEDS) -> str:
    """Every table of the study."""
    ratios = [table(results, seeds) for table in (plant_table, gain_table, other_table)]
    return "\n\n".join([*ratios, figure_table(results)])


def _number(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.4g}"
