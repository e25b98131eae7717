"""Recognises set-points and disturbances that nobody declared: they hold still, and jump."""

from dataclasses import replace

import numpy as np

from ...numerics.least_squares import residuals
from ...signals.columns import Columns
from ...signals.transitions import Transitions
from ..rows import Array, Mask
from .quick_fits import are_flags, polynomial, thin

# The least share of the steps in which a set-point or a disturbance holds still.
_STILL = 0.9
# The least share of its changes that have no other in the step before or after: jumps, not ramps.
_ALONE = 0.7
# The fewest transitions from which roles are recognised; fewer say too little.
_MIN_ROWS = 50
# Typical jump, in the smallest gaps between its levels, under which a column may be a coarse
# sensor, which also holds still but moves one level at a time.
_QUANTA = 1.5
# Typical jump, as a share of its range, from which a column is no coarse sensor: it has few levels.
_LEAST_JUMP = 0.3
# Factor by which leaving out a set-point must raise the error in the reward, which depends on it.
_REWARD_ERROR_RATIO = 1.1
# Factor on the error in the other columns' steps from which the column left out moves the plant,
# and so is a disturbance.
_STEP_ERROR_RATIO = 2.0
# The most states and actions together for which those regressions are quadratic: a budget.
_QUADRATIC_COLUMNS = 12
# The fewest jumps one way from which a flag may be the plant's own. Fewer are foretold by chance.
_MIN_JUMPS = 10
# The most rows, as a share, that may look more like its next jump than a typical jump does.
_FALSE_ALARMS = 0.1
# The share of a timer's false alarms that those must also stay under.
_TIMER_SHARE = 0.5


def with_found_roles(
    columns: Columns, transitions: Transitions, has_memory: bool = False
) -> Columns:
    """Without memory, a goal that differs only between episodes stays an ordinary state.

    The one-step model holds such a column by itself, and other columns may be functions of it.
    """
    rows = transitions[~transitions.terminals]
    if len(rows) < _MIN_ROWS:
        return columns
    states, arrivals = (columns.restore(part).numpy() for part in (rows.states, rows.next_states))
    changes, actions = arrivals - states, rows.actions.numpy()
    still = (changes == 0).mean(0) >= _STILL
    if not (has_memory or columns.measured):
        still &= changes.any(0)
    if not still[list(columns.sensors)].any():
        return columns
    moves = np.abs(np.diff(actions, axis=0, prepend=actions[:1])).sum(1) * ~rows.starts.numpy()
    held = [i for i in columns.sensors if still[i] and _is_held(states[:, i], changes[:, i], moves)]
    held = [i for i in held if not _is_contact(states, changes, i, rows.continues().numpy())]
    driven = [i for i in columns.sensors if i not in held]
    if not held or not np.ptp(changes[:, driven], axis=0).any():
        return columns
    kept, both = thin(np.arange(len(rows))), np.hstack([states, actions])
    inputs = ((both - both.mean(0)) / (both.std(0) + 1e-300))[kept]
    rewards, steps = rows.rewards.numpy()[kept, None], changes[kept][:, driven]
    setpoints = [
        i
        for i in held
        if _loss(inputs, rewards, i) > _REWARD_ERROR_RATIO
        and _loss(inputs, steps, i) < _STEP_ERROR_RATIO
    ]
    return replace(
        columns,
        recognised=tuple(held),
        setpoints=tuple(sorted({*columns.setpoints, *setpoints})),
        disturbances=tuple(sorted({*columns.disturbances, *held} - {*setpoints})),
    )


def _is_held(values: Array, changes: Array, moves: Array) -> bool:
    levels = np.unique(np.append(values, values + changes))
    jumps: Mask = changes != 0
    if len(levels) < 2 or not jumps.any():
        return len(levels) > 1  # It differs between episodes, as a goal does.
    size = np.median(np.abs(changes[jumps]))
    is_coarse = size < min(
        _QUANTA * np.diff(np.unique(levels.round(9))).min(initial=np.inf),
        _LEAST_JUMP * np.ptp(levels),
    )
    alone = ~(np.roll(jumps, 1) | np.roll(jumps, -1))[jumps]
    # A fast state jumps in the step in which the action does; a set-point, in the step before.
    follows_action = moves[jumps] > 2 * np.maximum(
        np.roll(moves, -1)[jumps], np.quantile(moves, _STILL)
    )
    return bool(not is_coarse and alone.mean() >= _ALONE and follows_action.mean() < 1 / 2)


def _is_contact(states: Array, changes: Array, column: int, continues: Mask) -> bool:
    """Whether a column is a 0/1 flag whose jumps the state foretells, and better than a timer.

    A plant that has settled also foretells an operator's next jump, but only as a timer does.
    """
    flag, jumps = states[:, column], changes[:, column] != 0
    if not are_flags(flag):
        return False
    index = np.arange(len(flag))
    waited = index - np.maximum.accumulate(index * np.roll(jumps | ~continues, 1))
    for level in (flag == 0, flag == 1):
        x, events = states[level], jumps[level]
        if min(events.sum(), (~events).sum()) < max(_MIN_JUMPS, x.shape[1]):
            continue
        terms = polynomial((x - x.mean(0)) / (x.std(0) + 1e-300), quadratic=False)
        foretold = events - residuals(terms, 1.0 * events[:, None])[:, 0]
        own, timer = (
            np.mean(s[~events] >= np.median(s[events])) for s in (foretold, waited[level])
        )
        if own < min(_FALSE_ALARMS, _TIMER_SHARE * timer):
            return True
    return False


def _loss(inputs: Array, targets: Array, column: int) -> float:
    """The most that a polynomial's error in any target is multiplied without one column."""

    def errors(points: Array) -> Array:
        terms = polynomial(points, quadratic=inputs.shape[1] <= _QUADRATIC_COLUMNS)
        misses = residuals(terms, targets)
        return misses.std(0) + 1e-3 * targets.std(0) + 1e-300

    return float((errors(np.delete(inputs, column, 1)) / errors(inputs)).max())
