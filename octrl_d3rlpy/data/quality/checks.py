"""The data check before each fit: repair with a warning, or refuse with the cause."""

from collections.abc import Collection

import numpy as np

from ...signals.columns import Columns
from ...signals.transitions import Transitions
from ..choices import require_tries
from ..findings import DataWarning, Findings, warn
from ..places import Route
from ..rows import Array, Steps
from . import excitation as exploration
from .faults import repair
from .quick_fits import thin
from .winding import winding_angles

__all__ = ["DataWarning", "check", "check_columns"]

# Ratio of the widest state column's span to the narrowest's above which the user is warned: each is
# rescaled, so a column of mere noise would count in full.
_SCALE_RATIO = 1e6
# Ratio of a column's size to its span above which the user is warned: d3rlpy rounds observations to
# float32, which then keeps under 200 distinct values.
_OFFSET_RATIO = 1e5


def check(
    transitions: Transitions,
    columns: Columns,
    require_exploration: bool = True,
    route: Route | None = None,
    staged: Collection[int] = (),
) -> Transitions:
    """Returns the transitions without the faulty ones; their columns do not change.

    Args:
        transitions: In logged order and on the CPU, before any subsampling.
        columns: Their meaning.
        require_exploration: False for data that only add to others.
        route: Where they stand in the log, if that is known.
        staged: The actions whose levels have been declared.

    Raises:
        ValueError: The actions never vary, or are a row late.

    Warns:
        DataWarning: Once for each kind of fault.
    """
    findings = Findings()
    transitions = repair(transitions, columns, findings, route=route)
    findings.warn()
    if require_exploration:
        exploration.require_next_row(Steps.of(transitions, columns), columns)
    check_columns(transitions, columns, require_exploration, staged)
    return transitions


def check_columns(
    transitions: Transitions,
    columns: Columns,
    require_exploration: bool = True,
    staged: Collection[int] = (),
) -> None:
    """The part of `check` that concerns whole columns, and so can be done on a sample."""
    states, actions = transitions.states.numpy(), transitions.actions.numpy()
    setpoints = columns.embedded_indices(columns.setpoints)
    if require_exploration and columns.choices:
        require_tries(actions, columns)
    elif require_exploration:
        runs = int(transitions.starts.sum())
        # A set-point does not move the plant, so what the action owes to it is exploration.
        acting = np.delete(states, setpoints, axis=1)
        exploration.require_exploration(acting, actions, columns.action, runs, staged)
    if len(transitions) < 20:
        return
    values = np.ascontiguousarray(states.T)
    arrivals = transitions.next_states.numpy()
    spans = np.ptp(values, axis=1)
    names = np.array(columns.embedded, dtype=object)
    for i in np.flatnonzero(spans == 0):
        # A set-point's role is given, so it may well be constant.
        if (arrivals[:, i] == values[i, 0]).all() and i not in setpoints:
            warn(f"The state column {names[i]!r} is constant, so the policy cannot learn its role.")
    targets = np.column_stack([arrivals - states, transitions.rewards.numpy()])
    for column, unit in winding_angles(states, actions, targets):
        warn(
            f"The state column {names[column]!r} looks like an angle in {unit} that winds past a "
            "turn, so the fit would learn each turn anew. Declare it with read_log's angle"
            f"{'' if unit == 'radians' else ', in radians'}, or give its cosine and sine."
        )
    values, names, spans = thin(values[spans > 0]), names[spans > 0], spans[spans > 0]
    for first, second in _duplicates(values):
        warn(f"The state column {names[second]!r} duplicates {names[first]!r}. Leave one out.")
    for first, second in () if columns.choices else _duplicates(thin(actions.T)):
        warn(
            f"The actions {columns.action[first]!r} and {columns.action[second]!r} always move "
            "together, so their effects cannot be told apart. Log a run that varies each."
        )
    if len(spans) and spans.max() > _SCALE_RATIO * spans.min():
        warn(
            f"The state columns differ wildly in scale: {names[spans.argmax()]!r} spans "
            f"{spans.max():.3g} and {names[spans.argmin()]!r} {spans.min():.3g}. Each is rescaled "
            "for the fit, so leave out the small one if it is only noise."
        )
    for name in names[np.abs(values[:, 0]) > _OFFSET_RATIO * spans]:
        warn(
            f"The state column {name!r} varies too little beside its size for the float32 in which "
            "d3rlpy predicts. Subtract its mean."
        )


def _duplicates(values: Array) -> list[tuple[int, int]]:
    """Pairs each column that is an affine image of an earlier one with the first such."""
    centred = values - np.median(values, axis=1, keepdims=True)
    centred /= np.abs(centred).max(axis=1, keepdims=True) + 1e-300
    # An unstable system's largest states all lie along one line, so the small ones must agree too.
    sizes = np.abs(centred).sum(axis=0)
    same = np.ones((len(values), len(values)), dtype=bool)
    for part in (centred, centred[:, np.argsort(sizes)[: max(len(sizes) // 4, 20)]]):
        part = part - part.mean(axis=1, keepdims=True)
        part /= np.linalg.norm(part, axis=1, keepdims=True) + 1e-300
        same &= np.abs(part @ part.T) > 1 - 1e-9
    same = np.triu(same, 1)
    return [(int(same[:, j].argmax()), int(j)) for j in np.flatnonzero(same.any(axis=0))]
