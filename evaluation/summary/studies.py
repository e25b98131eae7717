"""A few sentences on each study, for docs/results.md. Each names the losses that its rows hold."""

from collections.abc import Callable, Iterable

import pandas as pd

from ..calibration.study import scored
from ..control_suite.catalogue import TASKS as CONTROL_SUITE
from ..discrete.catalogue import TASKS as DISCRETE
from ..harness.pages import markdown_table
from ..offline.catalogue import D4RL
from ..offline.tables import outcomes_of
from ..plants.catalogue import PLANTS
from ..plants.control import MORE_GAIN
from ..plants.health import FAULTS
from ..plants.running import PREVIEWS, health_shares
from ..plants.tables import REPORT_SEEDS, good_yet_unstable, measure
from ..speed.hard_tasks import in_steps
from ..speed.pendulum import PENDULUM_FIT
from ..speed.planner import PYTHON_STEP
from ..speed.scaling import ROBOT_FIT
from ..tasks.catalogue import TASKS
from ..tasks.study import figures
from .published import freshness, ours, rows

#: The deep offline baselines of the Pendulum benchmark.
DEEP = ["cql", "iql", "td3+bc"]
# The share of the best published return from which a task is not named as well short of it.
_NEAR = 0.9


def _named(opening: str, names: Iterable[str]) -> str:
    """A further sentence that lists them; or nothing, if there are none."""
    if not (listed := list(names)):
        return ""
    *first, last = listed
    if any("," in name for name in listed):
        return f" {opening}: {'; '.join(listed)}."
    return f" {opening} {', '.join(first) + ' and ' if first else ''}{last}."


def _times(runs: pd.DataFrame) -> str:
    seconds = runs.fit_seconds
    return f"The median fit takes {seconds.median():.0f} s, and the slowest {seconds.max():.0f} s."


def pendulum() -> str:
    runs = rows("pendulum")
    regrets = runs.pivot_table("regret", "method", "dataset")
    deep = regrets.loc[DEEP].mean(axis=1).idxmin()
    names = {
        "octrl": "The default",
        "octrl-kernel": '`method="kernel"`',
        "octrl-paper": '`method="paper"`, tuned in a simulator',
        deep: f"{deep.upper()}, the best of CQL, IQL and TD3+BC",
    }
    seconds = runs.groupby("method").fit_seconds.mean()
    lines = [
        [name, *(f"{regrets.at[m, d]:.1f}" for d in ("random", "replay")), f"{seconds[m]:.0f}"]
        for m, name in names.items()
    ]
    return markdown_table(["Method", "Regret, random log", "Regret, replay log", "Fit, s"], lines)


def tasks() -> str:
    results, runs = rows("tasks"), ours("tasks")
    means = {name: figures(results, name) for name in runs.task.unique()}
    lead = {
        name: (m["iql"] - m["octrl"]) * (1 if TASKS[name].lower_is_better else -1)
        for name, m in means.items()
        if "iql" in m
    }
    lost = [TASKS[name].title for name in lead if lead[name] <= 0]
    linear = runs[runs.task.str.startswith("linear")].figure.max() - 1
    return (
        f"It beats IQL in {len(lead) - len(lost)} rows of {len(lead)}."
        + _named("It does not on", lost)
        + f" On linear-quadratic problems it costs at most {linear:.1%} more than the optimum. "
        + _times(runs)
    )


def suite_means() -> pd.DataFrame:
    """For each task of the suite: our return, the logs', and the best that is published."""
    runs = ours("control_suite")
    runs = runs[[CONTROL_SUITE[name].in_suite for name in runs.task]]
    means = runs.groupby("task", sort=False)[["return", "logs_return"]].mean()
    known = (CONTROL_SUITE[name] for name in means.index)
    best = [max((*(t.td_mpc2 or ()), *(t.sac or ())), default=None) for t in known]
    return means.assign(published=best)


def control_suite() -> str:
    means = suite_means().dropna()
    short = means[means["return"] < _NEAR * means.published]
    returns = rows("control_suite").pivot_table("return", "task", "method")
    return (
        f"On {len(means) - len(short)} of the {len(means)} tasks that have published returns, it "
        f"earns at least {_NEAR:.0%} of the best of those, which come from online learning."
        + _named(
            "It falls well short on",
            (f"{n} ({t['return']:.0f} against {t.published:.0f})" for n, t in short.iterrows()),
        )
        + _named("IQL, on the same log, does better on", returns.query("iql > octrl").index)
        + f" {_times(ours('control_suite'))}"
    )


def offline() -> str:
    runs = ours("offline")
    done = {name: o for name, o in outcomes_of(rows("offline")).items() if o.ours}
    yardsticks: dict[str, dict[str, float | None]] = {
        "The logs": {name: o.logs.mean() for name, o in done.items()},
        "A clone (BC)": {name: o.baseline("bc") for name, o in done.items()},
        "The best of TD3+BC, IQL and CQL": {
            name: max((x for m in DEEP if (x := o.baseline(m)) is not None), default=None)
            for name, o in done.items()
        },
        "The best published figure": {
            name: max(o.task.published.values(), default=None) for name, o in done.items()
        },
    }
    lines = []
    for title, theirs in yardsticks.items():
        is_above = {n: done[n].figures.mean() > x for n, x in theirs.items() if x is not None}
        lost = ", ".join(name for name in is_above if not is_above[name])
        lines.append([title, f"{sum(is_above.values())} of {len(is_above)}", lost])
    d4rl = runs[runs.task.isin(list(D4RL))]
    return (
        markdown_table(["Beside", "Our mean is higher on", "It is not on"], lines)
        + f"\n\nOf the {len(runs)} fits, {(runs.policy == 'clone').sum()} returned a clone of the "
        f"better logged runs; on D4RL, {(d4rl.policy == 'clone').sum()} of {len(d4rl)} did. "
        + _times(runs)
    )


def over(method: str) -> pd.DataFrame:
    """Our cost over a baseline's: a row for each seed, and a column for each plant."""
    results = rows("plants")
    ratios = {row: measure(results, row, "cost", REPORT_SEEDS, method) for row in PLANTS}
    return pd.DataFrame(ratios).dropna(axis=1, how="all")


def over_arx() -> pd.Series:
    """Our free run's error over the best ARX model's, for each sensor of each real log."""
    results = rows("plants").set_index(["row", "seed"])
    own, arx = (results.loc[results.method == m, ["rmse1", "rmse2"]] for m in ("octrl", "arx"))
    return (own / arx).groupby("row").mean().stack().dropna()


def plants() -> str:
    logger, pid, arx = over("logger"), over("pid").median(), over_arx()
    upset = pd.concat(good_yet_unstable(rows("plants"), row, REPORT_SEEDS) for row in PLANTS)
    lost = (f"{PLANTS[row].title} ({ratio:.2f})" for row, ratio in pid[pid >= 1].items())
    return (
        f"Averaged over the plants, the cost is {logger.median().mean():.2f} of the logging "
        f"controller's, and on the worst log {logger.max().max():.2f}. On average it is "
        f"{pid.mean():.2f} of that of a PID which was tuned on the true plant."
        + _named("That PID wins on", lost)
        + f' Of the {len(upset)} loops called "good", {upset.sum()} went unstable with '
        f"{MORE_GAIN:g} times the gain or one more row of dead time. {_times(ours('plants'))}\n\n"
        f"On logs of real machines, the model predicts worse than the best linear ARX model for "
        f"{(arx > 1).sum()} sensors of {len(arx)}."
    )


def running() -> str:
    parts = []
    for row, runs in rows("preview").groupby("row", sort=False):
        blind, seen = ((runs[key] / runs.logger).mean() for key in ("blind", "previewed"))
        parts.append(
            f"On the {PREVIEWS[row][0]}, the cost is {seen:.2f} of the logging controller's with a "
            f"preview, and {blind:.2f} without."
        )
    shares = health_shares(rows("health"))
    found = shares[list(FAULTS)]
    return " ".join(parts) + (
        f"\n\nThe controller flagged {found.mean().mean():.1%} of the faults in time, and "
        f"{found.min().min():.0%} for the worst plant and fault. It also flagged "
        f"{shares.healthy.mean():.3%} of the healthy steps, and {shares.healthy.max():.3%} on the "
        "worst plant."
    )


def discrete() -> str:
    means = rows("discrete").pivot_table("return", "task", "method")
    lost = means.index[means.octrl <= means.drop(columns="octrl").max(axis=1)]
    runs = ours("house")
    shares = (runs.error / runs.thermostat_error).groupby(runs.house, sort=False).mean()
    starts = (runs.starts / runs.thermostat_starts).max()
    return (
        f"It beats all of d3rlpy's discrete baselines on {len(means) - len(lost)} Gymnasium tasks "
        f"of {len(means)}."
        + _named("It does not on", (DISCRETE[name].env for name in lost))
        + f" {_times(ours('discrete'))}\n\nWith an on/off heat pump, its squared error as a share "
        f"of the thermostat's is {', '.join(f'{x:.2f} ({name})' for name, x in shares.items())}. "
        f"It starts the pump at most {starts:.2f} times as often."
    )


def verdicts() -> pd.DataFrame:
    """For each kind of task: the fits, those called good, those wrongly so, and the coverage."""
    small, logs = scored(rows("calibration")), ours("offline")
    suite = ours("control_suite")
    suite = suite[[CONTROL_SUITE[name].in_suite for name in suite.task]]
    kinds = {
        "Small random plants": (small, small.short),
        "DeepMind Control": (
            suite.assign(held=float("nan")),
            _is_short(suite["return"] - suite.logs_return, suite.predicted - suite.logs_return),
        ),
        "D4RL, NeoRL-2 and the rest of that study": (
            logs,
            logs.wrong_good.astype(bool)
            | _is_short(
                logs.true_over_horizon - logs.logs_as_stated, logs.predicted - logs.logs_as_stated
            ),
        ),
    }
    found = {}
    for name, (runs, is_short) in kinds.items():
        good = runs.verdict == "good"
        found[name] = len(runs), good.sum(), (good & is_short).sum(), runs.held.astype(float).mean()
    return pd.DataFrame.from_dict(found, "index", columns=["fits", "good", "wrong", "held"])


def _is_short(gain: pd.Series, promised: pd.Series) -> pd.Series:
    """The calibration study's test of a "good" verdict."""
    return gain < (promised / 2).clip(lower=0)


def calibration() -> str:
    lines = [
        [name, *map(str, counts), "not recorded" if pd.isna(held) else f"{held:.0%}"]
        for name, *counts, held in verdicts().itertuples()
    ]
    small = scored(rows("calibration"))
    header = ["Tasks", "Fits", 'Called "good"', "Wrongly", "The 90% interval held"]
    return markdown_table(header, lines) + (
        f"\n\nWhatever their verdict, {small.worse.sum()} of the policies for the small plants "
        f"were worse than their logs, and {small.runaway.sum()} cost over twice as much."
    )


def exports() -> str:
    results = rows("exports")
    board = results[results.study == "cortex-m4"].set_index("task")
    heater, table = board.loc["heater"], board.loc["pendulum"]
    return (
        f"Over {len(results) - len(board)} controllers, the C's action differs from Python's by at "
        f"most {results.gap_in_c.max():.3%} of its range. On an emulated Cortex-M4, a heater's "
        f"planner takes {heater.flash / 1e3:.0f} kB of flash and {heater.ram / 1e3:.1f} kB of RAM. "
        f"Pendulum's feedback law takes {table.flash / 1e3:.0f} kB of flash and "
        f"{table.ram / 1e3:.1f} kB of RAM."
    )


def curves() -> str:
    points = rows("curves").groupby(["method", "budget"])[["seconds", "score"]].mean()
    quick, default = points.xs("octrl").loc[0], points.xs("octrl").loc[1]
    others = points.drop("octrl")
    best = others.reset_index().sort_values("score").iloc[-1]
    return (
        f"On the D4RL subsets, with one seed, the default fit scores {default.score:.0f} in "
        f"{default.seconds:.0f} CPU seconds, and `effort=0` scores {quick.score:.0f} in "
        f"{quick.seconds:.0f}. The best that any baseline reaches along its training is "
        f"{best.score:.0f}: {best.method.upper()}, after {best.seconds:.0f} s."
    )


def speed() -> str:
    fits, ratios = rows("fit_times"), rows("speed").drop_duplicates("work").set_index("work")
    default, quick = (in_steps(fits, kind) for kind in ("default", "quick"))
    small, step, robot = (ratios.loc[work] for work in (PENDULUM_FIT, PYTHON_STEP, ROBOT_FIT))
    return (
        f"On DeepMind Control and the D4RL subsets, the median fit takes "
        f"{fits.default_seconds.median():.0f} s, which is as long as {default.median():,.0f} "
        f"steps of TD3+BC. The slowest, {fits.task[default.idxmax()]}, takes {default.max():,.0f} "
        f"steps. At `effort=0` they take {quick.min():,.0f} to {quick.max():,.0f}. Pendulum's fit "
        f"takes {120 * small.ratio:.0f} steps, and a million rows of a 17-state robot "
        f"{robot.ours:.0f} s. A linear planner's step in Python is {1 / step.ratio:.0f} times as "
        "fast as do-mpc's."
    )


#: By the names of their markers.
SUMMARIES: dict[str, Callable[[], str]] = {
    "freshness": freshness,
    "pendulum-summary": pendulum,
    "tasks-summary": tasks,
    "control-suite-summary": control_suite,
    "offline-summary": offline,
    "plants-summary": plants,
    "running-summary": running,
    "discrete-summary": discrete,
    "calibration-summary": calibration,
    "exports-summary": exports,
    "speed-summary": speed,
    "curves-summary": curves,
}
