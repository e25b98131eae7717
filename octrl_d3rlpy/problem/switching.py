"""How often staged actions switch, and whether a log keeps to their levels and their dwell."""

import numpy as np

from ..data.findings import warn
from ..numerics.batches import Array, Mask
from ..runtime.levels import Levels
from ..signals.transitions import Transitions

# The share of the least gap between two levels within which a logged value is at one.
_AT_LEVEL = 0.1
# The share of a log's rows that may be off every level, as the row before was. One alone may
# be the mean of a row in which the action switched.
_STRAY = 0.05


def switches(levels: Levels, actions: Array) -> Mask:
    """Whether each staged action leaves its level, from each row to the next; time first."""
    return np.diff(levels.numbers(actions), axis=0) != 0


def is_at_levels(levels: Levels, log: Transitions) -> Mask:
    """Whether each staged action had its levels when it was logged."""
    gaps = [np.diff(own).min() for own in levels.values if own]
    misses = levels.distances(log.actions.cpu().numpy()).min(-1)
    is_off = misses > _AT_LEVEL * np.array(gaps)
    return (is_off[1:] & is_off[:-1]).sum(0) <= _STRAY * len(is_off)


def warn_of_other_levels(levels: Levels, log: Transitions, names: tuple[str, ...]) -> None:
    """Of a log that did not keep to the levels, or never came near some."""
    logged = log.actions.cpu().numpy()
    for j, is_at in zip(levels.staged, is_at_levels(levels, log), strict=True):
        low, high, own = logged[:, j].min(), logged[:, j].max(), np.array(levels.values[j])
        found = f"In the log {names[j]!r} runs from {low:.6g} to {high:.6g}"
        if not is_at:
            warn(
                f"{found}, and is often at none of its action_levels. So the fit can neither clone "
                "the logging controller nor count its switches. Check the levels and their units."
            )
        elif (
            is_beyond := np.abs(own - own.clip(low, high)) > _AT_LEVEL * np.diff(own).min()
        ).any():
            warn(
                f"{found}, so the effect of the level {own[is_beyond][-1]:.6g} is a guess along a "
                "straight line. Log some rows there, or leave it out of action_levels."
            )


def _logged_switches(levels: Levels, log: Transitions) -> tuple[Mask, Mask]:
    """`switches`, and whether each row is followed by the next."""
    joined = log.continues()[:-1].cpu().numpy()
    return switches(levels, log.actions.cpu().numpy()) & joined[:, None], joined


def logged_switch_rates(levels: Levels, log: Transitions | None) -> Array | None:
    """Of each staged action, in a row; None if the log cannot tell."""
    if not log or not is_at_levels(levels, log).all():
        return None
    switched, joined = _logged_switches(levels, log)
    return switched.sum(0) / joined.sum() if joined.any() else None


def logged_holds(levels: Levels, log: Transitions) -> Array:
    """The rows since each staged action last switched, for each row but the first.

    Returns:
        Shape (rows - 1, staged); infinite until a run has shown a switch.
    """
    switched, joined = _logged_switches(levels, log)
    rows = np.arange(len(joined))[:, None]
    last = np.maximum.accumulate(np.where(switched, rows, -1))
    began = np.maximum.accumulate(np.where(joined[:, None], -1, rows))
    last = np.vstack([np.full_like(last[:1], -1), last[:-1]])
    return np.where(last > began, rows - last, np.inf)


def shortest_holds(levels: Levels, log: Transitions, holds: Array | None = None) -> Array:
    """The fewest rows before a logged switch of each staged action; by default since its own."""
    switched, _ = _logged_switches(levels, log)
    holds = logged_holds(levels, log) if holds is None else holds
    return np.where(switched, holds, np.inf).min(0, initial=np.inf)
