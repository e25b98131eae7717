"""The study's Markdown: the returns, the verdicts, the costs, and what is missing."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..harness.pages import markdown_table, tally
from .catalogue import D4RL, TASKS
from .outcomes import Outcome
from .runs import BASELINES

#: Those that are published. Seeds 0 to 9 are for development.
SEEDS = (11, 12, 13)
_NOT_RUN = "not run"
_INCOMPLETE = "incomplete"
_SHORT = "†"

Outcomes = Mapping[str, Outcome]


def outcomes_of(results: pd.DataFrame, seeds: Sequence[int] = SEEDS) -> Outcomes:
    """Of every task, whether or not it was run. ``seeds`` are those of OCTRL's runs to take."""
    rows = results.to_dict("records")
    return {
        name: Outcome.of(task, [row for row in rows if row["task"] == name], seeds)
        for name, task in TASKS.items()
    }


def table(results: pd.DataFrame, seeds: Sequence[int] = SEEDS) -> str:
    outcomes = outcomes_of(results, seeds)
    parts = _returns(outcomes), _verdicts(outcomes), _costs(outcomes)
    return "\n\n".join([*parts, *_notes(outcomes)])


def _number(figure: float | None) -> str:
    if figure is None:
        return _NOT_RUN
    return f"{figure:.1f}" if abs(figure) < 200 else f"{figure:.0f}"


def _baseline(outcomes: Sequence[Outcome], method: str) -> str:
    """Its mean over the tasks, if it has run on them all."""
    figures = [figure for o in outcomes if (figure := o.baseline(method)) is not None]
    if len(figures) < len(outcomes):
        return _INCOMPLETE if figures else _NOT_RUN
    is_fair = all(outcome.is_fair(method) for outcome in outcomes)
    return _number(float(np.mean(figures))) + ("" if is_fair else _SHORT)


def _d4rl_mean(outcomes: Outcomes) -> list[str]:
    """A mean over fewer than the eight subsets would not be comparable, so none is shown."""
    sets = [outcomes[name] for name in D4RL]
    logs, ours = _INCOMPLETE, [_INCOMPLETE, ""]
    if all(len(outcome.logs) for outcome in sets):
        logs = _number(float(np.mean([outcome.logs.mean() for outcome in sets])))
    if all(outcome.is_complete for outcome in sets):
        means = np.mean([outcome.figures for outcome in sets], axis=0)
        ours = [_number(means.mean()), _number(means.min())]
    baselines = [_baseline(sets, method) for method in BASELINES]
    return ["**D4RL, mean**", logs, *ours, *baselines, ""]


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
        lines.append([name, logs, *ours, *baselines, published])
    lines.insert(len(D4RL), _d4rl_mean(outcomes))
    header = ["task", "logs", "OCTRL, mean", "worst seed", *BASELINES.values()]
    return markdown_table([*header, "published"], lines)


def _verdicts(outcomes: Outcomes) -> str:
    means = {"horizon": "horizon", "predicted": "predicted", "true_over_horizon": "true"}
    header = ["task", "policies", "verdicts", *means.values(), "interval held", 'wrong "good"']
    lines = []
    for name, outcome in outcomes.items():
        cells = [_NOT_RUN, *[""] * (len(header) - 2)]
        if outcome.ours:
            cells = [
                *(tally(outcome.column(key)) for key in ("policy", "verdict")),
                *(f"{outcome.column(key).mean():.0f}" for key in means),
                f"{outcome.column('held').sum()} of {len(outcome.ours)}",
                str(outcome.column("wrong_good").sum()),
            ]
        lines.append([name, *cells])
    return markdown_table(header, lines)


def _costs(outcomes: Outcomes) -> str:
    lines = []
    for name, outcome in outcomes.items():
        ours = [_NOT_RUN, ""]
        if outcome.ours:
            ours = [f"{outcome.slowest:.0f}", f"{outcome.column('peak_mb').max():.0f}"]
        trained = [
            f"{row['steps']:,.0f} in {row['fit_seconds']:.0f} s" if row else _NOT_RUN
            for row in map(outcome.baselines.get, BASELINES)
        ]
        lines.append([name, *ours, *trained])
    header = ["task", "fit, s", "peak, MB"]
    return markdown_table([*header, *(f"{name}, steps" for name in BASELINES.values())], lines)


def _notes(outcomes: Outcomes) -> list[str]:
    notes, gaps = [], []
    if any(not o.is_fair(method) for o in outcomes.values() for method in o.baselines):
        notes.append(f"{_SHORT} It had less time than our slowest fit.")
    for name, outcome in outcomes.items():
        if outcome.missing:
            what = ", ".join(outcome.missing) if len(outcome.logs) else "every run"
            gaps.append(f"- {name}: {what}.")
    return [*notes, "**Missing runs:**", "\n".join(gaps)] if gaps else notes
