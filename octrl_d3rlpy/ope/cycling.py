"""What stands in for margins where an action has a few levels: its switches, and its cycle."""

from dataclasses import replace

import numpy as np

from ..imitation.relay_controller import RelayLog
from ..problem.switching import logged_switch_rates, shortest_holds, switches
from ..runtime.levels import Levels
from ..signals.columns import Columns
from .hunting import steady_runs, widest_swing
from .returns import RolloutEvaluation
from .verdict import Verdict, figure, with_doubt

# The factor on the logs' switches beyond which a controller makes more: a short run's sampling.
_MORE = 1.15
# Spans of time in which switches are counted, each with its seconds.
_SPANS = {"a second": 1, "a minute": 60, "an hour": 3600, "a day": 86_400}
# The rows in which they are counted if the log has no time.
_ROWS = 100


def with_cycling(verdict: Verdict, rollouts: RolloutEvaluation, levels: Levels) -> Verdict:
    """Adds how often each staged action switches, and what the loop does in steady conditions."""
    plant, rates = rollouts.problem.plant, np.array(verdict.estimate.switches)[levels.staged]
    names = [plant.columns.action[j] for j in levels.staged]
    logged = logged_switch_rates(levels, plant.log)
    rows, span = _span(plant.columns, (rates if logged is None else logged).max())
    counts = [
        f"{name!r} switches {figure(rows * rates[j], 2)} times {span}"
        + ("" if logged is None else f" ({figure(rows * logged[j], 2)} in the logs)")
        for j, name in enumerate(names)
    ]
    reasons = [f"In simulation {', and '.join(counts)}.", _at_rest(rollouts, levels)]
    if logged is not None and plant.log:
        is_hasty = shortest_holds(levels, plant.log) < levels.dwells
        if hasty := " and ".join(repr(names[j]) for j in np.flatnonzero(is_hasty)):
            reasons.append(f"The logs broke min_dwell on {hasty}, which may flatter their return.")
        each = np.zeros(len(levels.values))
        each[levels.staged] = logged
        verdict = replace(verdict, logged_switches=tuple(each.tolist()))
    verdict = replace(verdict, reasons=(*verdict.reasons, *reasons))
    is_unpriced = rollouts.problem.objective.requirements.switch_cost is None
    is_more = logged is not None and is_unpriced and (rates > _MORE * logged).any()
    if is_more and RelayLog(plant.log, plant.columns, levels).shows_relay:
        reason = (
            "It switches more often than the logging controller did, and the return does not count "
            "that wear. Give switch_cost, which may be 0, or a longer min_dwell."
        )
        return with_doubt(verdict, reason)
    return verdict


def _span(columns: Columns, rate: float) -> tuple[float, str]:
    """The shortest span that holds a cycle or so: its rows, and its name."""
    if not (dt := columns.dt):
        return _ROWS, f"in {_ROWS} steps"
    name = next((name for name, seconds in _SPANS.items() if rate * seconds / dt >= 2), "a day")
    return _SPANS[name] / dt, name


def _at_rest(rollouts: RolloutEvaluation, levels: Levels) -> str:
    plant = rollouts.problem.plant
    observations, actions = steady_runs(rollouts, plant)
    lead = "With levels the loop has no gain or delay margin. At a steady set-point and load it"
    if not switches(levels, actions).any():
        return f"{lead} stays at its levels."
    name, swing, _ = widest_swing(plant, observations)
    return f"{lead} cycles, and {name!r} swings through up to {figure(swing, 2)}."
