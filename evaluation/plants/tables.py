"""The targets, whether each is met, and the baselines' figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..harness.pages import markdown_table
from .catalogue import COLUMNS, PLANTS
from .control import MORE_GAIN
from .dynamics import StickyValve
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
# The most CPU seconds that a fit should take.
FIT_SECONDS = 20
# The most that any log's controller should cost, over the cost of the one that wrote the log.
OVER_LOGGER = 1.05
# The most that the median log's should cost, over the best PID's: on each plant, and on average.
OVER_PID, OVER_PID_ON_AVERAGE = 1.0, 0.85
# The most that the median steady gain should be off by, as a share of the true one.
GAIN_ERROR = 0.15
# How many of the seeds serve the recordings, the pendulums, and the MPC on the true model.
FEW_SEEDS = 3


def seeds_of(row: str, method: str | None, seeds: Sequence[int]) -> Sequence[int]:
    """Those of the study's seeds on which a method runs."""
    return seeds if row in PLANTS and method != "true-mpc" else seeds[:FEW_SEEDS]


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
        if plant.limits:
            yield Target(name, f"cost over that of {METHODS['true-mpc']}", "cost", 1.1, "true-mpc")
            yield Target(name, "worst excess, share of the logged range", "excess", 0.02)
        elif not isinstance(plant.transition, StickyValve):  # That cannot rest where it is told to.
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


def _runs(
    results: pd.DataFrame, row: str, method: str, seeds: Sequence[int], key: str
) -> pd.Series:
    runs = results[(results.row == row) & (results.method == method)]
    return runs.set_index("seed").reindex(index=seeds, columns=[key])[key]


def measure(target: Target, results: pd.DataFrame, seeds: Sequence[int]) -> pd.Series:
    """The figure for each seed: NaN if a run is missing, and infinite if OCTRL's failed."""

    def column(method: str, name: str) -> pd.Series:
        return _runs(results, target.row, method, seeds_of(target.row, target.versus, seeds), name)

    values = column("octrl", target.column)
    if target.versus:
        theirs = column(target.versus, target.column)
        values = theirs - values if target.column == "return" else values / theirs
    return values.mask(column("octrl", "failure").notna(), np.inf)


def verdict(values: pd.Series, bound: float) -> str:
    """A target is met only if every seed was run and meets it."""
    return "**no**" if (values > bound).any() else "not run" if values.isna().any() else "yes"


def _over(results: pd.DataFrame, row: str, method: str, seeds: Sequence[int]) -> pd.Series:
    return measure(Target(row, "", "cost", np.nan, method), results, seeds)


def _has_pid(results: pd.DataFrame, row: str, seeds: Sequence[int]) -> bool:
    return not _runs(results, row, "pid", seeds, "failure").notna().any()


def _good_yet_unstable(results: pd.DataFrame, row: str, seeds: Sequence[int]) -> pd.DataFrame:
    """For each loop that was called good, whether more gain, and more dead time, upset it."""
    good = _runs(results, row, "octrl", seeds, "verdict") == "good"
    keys = ("bears_gain", "bears_delay")
    return pd.DataFrame({k: ~_runs(results, row, "octrl", seeds, k).isin([True]) for k in keys})[
        good
    ]


def headline_table(results: pd.DataFrame, seeds: Sequence[int]) -> str:
    """The figures over all the simulated plants. One is met only if all its runs are there."""
    lines = []

    def add(figure: str, target: str, found: str, values: pd.Series, bound: float) -> None:
        lines.append([figure, target, found, verdict(values, bound)])

    def add_worst(figure: str, values: pd.Series, bound: float, rows: pd.Index) -> None:
        where = (
            f"{_number(values.max())}, {TITLES[rows[values.argmax()]]}" if values.count() else ""
        )
        add(figure, f"≤ {bound:g} on every plant", where, values, bound)

    def of_columns(key: str) -> dict[str, pd.Series]:
        return {row: measure(Target(row, "", key, np.nan), results, seeds) for row in COLUMNS}

    logger = pd.concat({row: _over(results, row, "logger", seeds) for row in PLANTS})
    figure = "the worst log's cost over the logging controller's"
    add_worst(figure, logger, OVER_LOGGER, logger.index.get_level_values(0))

    rows = [row for row in PLANTS if _has_pid(results, row, seeds)]
    medians = pd.Series({r: _over(results, r, "pid", seeds).median(skipna=False) for r in rows})
    figure = f"the median cost over that of {METHODS['pid']}"
    add_worst(figure, medians, OVER_PID, medians.index)
    mean, bound = medians.mean(skipna=False), OVER_PID_ON_AVERAGE
    add("the same", f"≤ {bound:g} on average", _number(mean), pd.Series([mean]), bound)

    errors = of_columns("gain_error")
    for row, signs in of_columns("wrong_signs").items():
        wrong = f"{signs.sum():g} of {signs.count() * len(PLANTS[row].action) ** 2}"
        add(f"{TITLES[row]}: steady gains of the wrong sign", "none", wrong, signs, 0)
        median = errors[row].median(skipna=False)
        figure = f"{TITLES[row]}: median error of the steady gains"
        add(figure, f"≤ {GAIN_ERROR:g}", _number(median), pd.Series([median]), GAIN_ERROR)

    upset = pd.concat([_good_yet_unstable(results, row, seeds) for row in PLANTS])
    changes = f"the gain times {MORE_GAIN:g}", "one more row of dead time"
    for change, (_, lost) in zip(changes, upset.items(), strict=True):
        # The NaN of a missing run keeps the target from being met.
        values = pd.Series([lost.sum(), *logger[logger.isna()]])
        add(
            f'"good" loops unstable with {change}',
            "none",
            f"{lost.sum()} of {len(lost)}",
            values,
            0,
        )
    return markdown_table(["figure", "target", "OCTRL", "met"], lines)


def plant_table(results: pd.DataFrame, seeds: Sequence[int]) -> str:
    """The same figures for each plant, with its verdicts and the policies that the fits chose."""
    lines = []
    for row in (row for row in PLANTS if row in set(results.row)):
        logger, pid = (_over(results, row, method, seeds) for method in ("logger", "pid"))
        ratios = [_number(logger.median()), _number(logger.max())]
        ratios += [_number(pid.median()) if _has_pid(results, row, seeds) else "no PID has them"]
        counts = (
            _runs(results, row, "octrl", seeds, k).value_counts() for k in ("verdict", "policy")
        )
        tallies = [", ".join(f"{n} {name}" for name, n in count.items()) for count in counts]
        unstable = _good_yet_unstable(results, row, seeds).any(axis=1).sum()
        lines.append([TITLES[row], *ratios, *tallies, str(unstable)])
    header = ["plant", "over the logging controller, median", "worst log"]
    header += ["over the best PID with the same margins, median", "verdicts", "policies"]
    return markdown_table([*header, '"good" loops without the margins'], lines)


def report(results: pd.DataFrame, seeds: Sequence[int]) -> str:
    """Every table of the study."""
    targeted = [table(results, seeds) for table in (headline_table, plant_table, target_table)]
    return "\n\n".join([*targeted, figure_table(results)])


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
