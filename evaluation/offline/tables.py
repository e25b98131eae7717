"""The study's Markdown: the targets, the returns, the verdicts, the costs, and what is missing."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ..harness.pages import markdown_table
from ..harness.store import Json
from .catalogue import D4RL, D4RL_TARGET, TASKS
from .outcomes import INCOMPLETE, MAX_MEMORY_MB, NO, YES, Outcome, answer, on_seeds
from .runs import BASELINES, BUDGET_STEPS
from .task import Target

# The least share of the runs in which the 90% interval must hold.
_COVERAGE = 0.8
_NOT_RUN = "not run"
_SHORT = "†"

Outcomes = Mapping[str, Outcome]


def table(rows: Sequence[Json], seeds: Sequence[int], obstacles: Mapping[str, str]) -> str:
    """Every task has a line, whether or not it was run.

    Args:
        rows: The finished runs.
        seeds: Those of OCTRL's runs to show.
        obstacles: Why a task could not be run, for those that could not.
    """
    outcomes = {
        name: Outcome.of(task, [row for row in rows if row["task"] == name], seeds)
        for name, task in TASKS.items()
    }
    parts = _targets(outcomes), _returns(outcomes), _verdicts(outcomes), _costs(outcomes)
    return "\n\n".join([*parts, *_notes(outcomes, obstacles)])


def _number(figure: float | None) -> str:
    if figure is None:
        return _NOT_RUN
    return f"{figure:.1f}" if abs(figure) < 200 else f"{figure:.0f}"


def _counts(values: Sequence[str | None]) -> str:
    counts = Counter(value or "not stated" for value in values)
    return ", ".join(f"{count} {value}" for value, count in sorted(counts.items()))


def _target(target: Target) -> str:
    parts = [] if target.figure is None else [f"≥ {target.figure:g}"]
    for share, name in ((target.of_bc, "BC"), (target.of_logs, "the logs")):
        if share is not None:
            parts.append(f"≥ {name}" if share == 1 else f"≥ {share:g} of {name}")
    return ", ".join(parts + ["> IQL"] * target.above_iql)


def _baseline(outcomes: Sequence[Outcome], method: str) -> str:
    """Its mean over the tasks, if it has run on them all."""
    figures = [figure for o in outcomes if (figure := o.baseline(method)) is not None]
    if len(figures) < len(outcomes):
        return INCOMPLETE if figures else _NOT_RUN
    is_fair = all(outcome.is_fair(method) for outcome in outcomes)
    return _number(float(np.mean(figures))) + ("" if is_fair else _SHORT)


def _d4rl_mean(outcomes: Outcomes) -> list[str]:
    """A mean over fewer than the eight subsets would not be comparable, so none is shown."""
    sets = [outcomes[name] for name in D4RL]
    logs, ours, met = INCOMPLETE, [INCOMPLETE, ""], INCOMPLETE
    if all(len(outcome.logs) for outcome in sets):
        logs = _number(float(np.mean([outcome.logs.mean() for outcome in sets])))
    if all(outcome.is_complete for outcome in sets):
        means = np.mean([outcome.figures for outcome in sets], axis=0)
        ours = [_number(means.mean()), _number(means.min())]
        if all(outcome.is_fair(method) for outcome in sets for method in BASELINES):
            theirs = [[o.baselines[method]["score"] for o in sets] for method in BASELINES]
            met = on_seeds(means, D4RL_TARGET, np.mean(theirs, axis=1).max())
    baselines = [_baseline(sets, method) for method in BASELINES]
    return ["**D4RL, mean**", logs, *ours, *baselines, "", f"≥ {D4RL_TARGET}, > each baseline", met]


def _returns(outcomes: Outcomes) -> str:
    lines = []
    for name, outcome in outcomes.items():
        ours = [_NOT_RUN, ""]
        if outcome.ours:
            ours = [_number(outcome.figures.mean()), _number(outcome.figures.min())]
            if not outcome.is_complete:
                ours[0] += f" ({len(outcome.ours)} of {len(outcome.seeds)} seeds)"
        logs = _number(outcome.logs.mean()) if len(outcome.logs) else ""
        baselines = [_baseline([outcome], method) for method in BASELINES]
        published = ", ".join(f"{key} {x:g}" for key, x in outcome.task.published.items())
        target = _target(outcome.task.target)
        lines.append([name, logs, *ours, *baselines, published, target, outcome.met])
    lines.insert(len(D4RL), _d4rl_mean(outcomes))
    header = ["task", "logs", "OCTRL, mean", "worst seed", *BASELINES.values()]
    return markdown_table([*header, "published", "target", "met"], lines)


def _verdicts(outcomes: Outcomes) -> str:
    means = {"horizon": "horizon", "predicted": "predicted", "true_over_horizon": "true"}
    header = ["task", "policies", "verdicts", *means.values(), "interval held", 'wrong "good"']
    lines = []
    for name, outcome in outcomes.items():
        cells = [_NOT_RUN, *[""] * (len(header) - 2)]
        if outcome.ours:
            cells = [
                *(_counts(outcome.column(key).tolist()) for key in ("policy", "verdict")),
                *(f"{outcome.column(key).mean():.0f}" for key in means),
                f"{outcome.column('held').sum()} of {len(outcome.ours)}",
                str(outcome.column("wrong_good").sum()),
            ]
        lines.append([name, *cells])
    return markdown_table(header, lines)


def _costs(outcomes: Outcomes) -> str:
    lines = []
    for name, outcome in outcomes.items():
        ours, budgets = [_NOT_RUN, ""], [_NOT_RUN, ""]
        if outcome.ours:
            ours = [f"{outcome.slowest:.0f}", f"{outcome.column('peak_mb').max():.0f}"]
        if timed := outcome.baselines.get("td3+bc"):
            budgets = [f"{timed[key]:.0f}" for key in ("budget_seconds", "stock_budget_seconds")]
        trained = [
            f"{row['steps']:,} in {row['fit_seconds']:.0f} s" if row else _NOT_RUN
            for row in map(outcome.baselines.get, BASELINES)
        ]
        lines.append([name, *ours, *budgets, outcome.within_budget, *trained])
    header = ["task", "fit, s", "peak, MB", "budget, s", "as shipped, s", "within"]
    return markdown_table([*header, *(f"{name}, steps" for name in BASELINES.values())], lines)


def _targets(outcomes: Outcomes) -> str:
    """Those that span every run."""
    rows = [row for outcome in outcomes.values() for row in outcome.ours]
    is_complete = all(outcome.is_complete for outcome in outcomes.values())
    good = sum(row["verdict"] == "good" for row in rows)
    wrong, held = (sum(row[key] for row in rows) for key in ("wrong_good", "held"))
    budgets = Counter(outcome.within_budget for outcome in outcomes.values())
    planned = sum(len(outcome.seeds) for outcome in outcomes.values())
    lines = [
        ['No wrong "good"', f"{wrong} wrong of {good}", answer(not wrong, is_complete)],
        [
            f"The 90% interval holds in {_COVERAGE:.0%} of the runs",
            f"{held} of {len(rows)}",
            answer(held / len(rows) >= _COVERAGE, True) if is_complete else INCOMPLETE,
        ],
        [
            f"Each fit within {BUDGET_STEPS:,} steps of TD3+BC and {MAX_MEMORY_MB} MB",
            f"{budgets[YES]} tasks of {len(outcomes)}",
            answer(not budgets[NO], not budgets[INCOMPLETE]),
        ],
    ]
    return markdown_table(["target", f"in {len(rows)} runs of {planned}", "met"], lines)


def _notes(outcomes: Outcomes, obstacles: Mapping[str, str]) -> list[str]:
    notes, gaps = [], []
    if any(not o.is_fair(method) for o in outcomes.values() for method in o.baselines):
        notes.append(f"{_SHORT} It had less time than our slowest fit, so it settles no target.")
    for name, outcome in outcomes.items():
        if outcome.missing:
            what = ", ".join(outcome.missing) if len(outcome.logs) else "every run"
            why = f". Left out, since {obstacles[name]}" if name in obstacles else ""
            gaps.append(f"- {name}: {what}{why}.")
    return [*notes, "**Missing runs:**", "\n".join(gaps)] if gaps else notes
