"""Whether the logged actions vary enough, given the state, for their effect to be learned.

If ``a = pi(s)`` on every row, then ``f(s) + G(s) a`` fits the data equally well for every ``G``.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...numerics.batches import Mask
from ...numerics.least_squares import least_squares
from ...signals.columns import Columns
from ..findings import warn
from ..rows import Array, Steps
from . import step_tests
from .quick_fits import polynomial, thin
from .richness import same_row_action

if TYPE_CHECKING:  # Logs are inspected without torch.
    from ...signals.transitions import Transitions

# Share of an action's standard deviation, unexplained by the state, that rounding alone leaves.
# With no more than that, the action is a function of the state.
_NO_EXCITATION = 0.002
# The unexplained share under which the user is warned that the action is almost pure feedback.
_LITTLE_EXCITATION = 0.02
# Error, in the action's standard deviations, that a smooth fit may make at a law's corners.
_CORNER = 0.2

# The most rows on which an action is regressed on the state: a budget.
_ROWS = 8000
# The most rows at which a nonlinear feedback law is tested: a budget.
_PROBES = 400
# The fewest rows from which an action is reported to have two levels; fewer may do so by chance.
_TWO_LEVEL_ROWS = 20
# The numbers of levels that are reported as few.
_FEW = "two", "three", "four", "five", "six"
# The visits to each of more than two, on average, with fewer than which they are a test's steps.
_VISITS = 4
# The share of the rows with a switch from which they are a random test signal's, and no stages.
_HELD = 0.5
# The fewest runs from which a nonlinear law is recognised. In fewer, a slow open-loop input also
# traces out a function of the state.
_MIN_RUNS = 5
# Share of a sensor's error, left by the action of its own row, under which that action can be read
# off the sensors. A model with memory then has nothing to learn its effect from.
_READ_OFF = 0.01


def require_exploration(
    states: Array, actions: Array, names: tuple[str, ...], runs: int, staged: Collection[int] = ()
) -> None:
    """Refuses actions that never vary, and warns of those that follow from the state.

    Args:
        states: Shape (n, d), in logged order.
        actions: Shape (n, m).
        names: Of the actions.
        runs: The number of episodes.
        staged: The actions whose levels have been declared.
    """
    varied = _varies(actions)
    fixed = ", ".join(repr(name) for name, varies in zip(names, varied, strict=True) if not varies)
    if not varied.any() and runs < _MIN_RUNS and step_tests.is_step_response(states):
        raise ValueError(step_tests.one_level(fixed))
    if not varied.any():
        raise ValueError(
            f"The action {fixed} never varies, so the effect of acting cannot be learned. "
            "Log a run in which it does."
        )
    if fixed:
        warn(f"The action {fixed} never varies, so its effect cannot be learned.")
    for j, name in enumerate(names):
        if j not in staged:
            _warn_of_few_levels(actions[:, j], name)
    for i, (share, is_determined) in _unexplained(states, actions, runs).items():
        if share >= _LITTLE_EXCITATION:
            continue
        if (steps := step_tests.steps_of(actions[:, i])) is not None:
            cause = step_tests.shortfall(names[i], states, steps)
            if is_determined:
                raise ValueError(cause)
            warn(cause)
        elif is_determined:
            warn(f"{determined(names[i])} Until then a fit can only imitate that controller.")
        else:
            warn(
                f"The action {names[i]!r} is almost a function of the state, so its effect is "
                "learned from very little. Log a run with more noise on the action."
            )


def require_next_row(steps: Steps, columns: Columns) -> None:
    """Refuses, or warns of, an action that was logged beside the readings that it led to."""
    if not (found := same_row_action(steps, columns)):
        return
    name, share = found
    message = (
        f"The action {name!r} seems to act on its own row: each row holds the readings that it led "
        "to. A row must hold the action that is applied after its readings, so shift that column "
        f"up by one row, as with log[{name!r}] = log[{name!r}].shift(-1)."
    )
    if columns.measured and share < _READ_OFF:
        raise ValueError(message)
    warn(message)


def determined(name: str) -> str:
    return (
        f"The action {name!r} is a function of the state, as under feedback with no exploration, "
        "so the effect of acting cannot be learned: it cannot be told from the system's own "
        "motion. Log a run with noise added to the action (a tenth of its range is a good start), "
        "or add runs under a different controller."
    )


def determined_action(rows: "Transitions", columns: Columns) -> str | None:
    """The name of an action that is a function of the observation, if there is one."""
    states = rows.states[:, : len(columns.embedded)].cpu().numpy()
    acting = np.delete(states, columns.embedded_indices(columns.setpoints), axis=1)
    found = _unexplained(acting, rows.actions.cpu().numpy(), int(rows.starts.sum()))
    return next((columns.action[i] for i, (_, follows) in found.items() if follows), None)


def _unexplained(states: Array, actions: Array, runs: int) -> dict[int, tuple[float, bool]]:
    """By action, the share of its spread that the state leaves, and whether that is none."""
    rows = thin(np.arange(len(states)), _ROWS)
    states, actions, found = states[rows], actions[rows], dict[int, tuple[float, bool]]()
    states = states[:, np.ptp(states, axis=0) > 0]
    if len(states) < 10 * (states.shape[1] + 2) or not states.size:
        return found
    states = (states - states.mean(axis=0)) / states.std(axis=0)
    for i in np.flatnonzero(_varies(actions)).tolist():
        action = actions[:, i] / actions[:, i].std()
        linear = float(np.sqrt(np.mean(_linear_errors(states, action) ** 2)))
        smooth = _smooth_share(states, action) if linear > _NO_EXCITATION else linear
        is_determined = linear <= _NO_EXCITATION or (smooth <= _NO_EXCITATION and runs >= _MIN_RUNS)
        found[i] = min(linear, smooth), is_determined
    return found


def _varies(actions: Array) -> Mask:
    return np.ptp(actions, axis=0) > 1e-12 * np.abs(actions).max(axis=0)


def _warn_of_few_levels(values: Array, name: str) -> None:
    levels, switches = np.unique(values), np.count_nonzero(np.diff(values))
    if len(values) < _TWO_LEVEL_ROWS or not 2 <= len(levels) <= len(_FEW) + 1:
        return
    *lower, highest = (f"{level:.6g}" for level in levels)
    listed = f"{', '.join(lower)} and {highest}"
    if len(levels) == 2 and switches <= 2:
        warn(
            f"The action {name!r} makes a single step test, between {listed}. Its effect in "
            "between is taken to be a straight line, and no second step can test the model. Log "
            "steps to several levels, up and down."
        )
    elif len(levels) == 2 or _VISITS * len(levels) <= switches < _HELD * len(values):
        warn(
            f"The action {name!r} has only {_FEW[len(levels) - 2]} levels in the log, {listed}. If "
            f"it can take no others, set action_levels=[{', '.join([*lower, highest])}] "
            "(--action-levels), and min_dwell if it must hold each for a while. Otherwise the "
            "policy's output lies anywhere between them, which for a relay is a duty cycle. If the "
            "actuator is continuous, log levels in between, since the log cannot show their effect."
        )


def _smooth_share(states: Array, action: Array) -> float:
    """The typical error of a nonlinear feedback law; 1 if some rows plainly follow none."""
    if states.shape[1] > 30 or len(states) < 200:
        return 1.0
    probes = thin(np.arange(len(states)), _PROBES)
    errors = np.abs(_local_errors(states, action, probes))
    # Saturation hides any noise.
    free = (action[probes] > action.min()) & (action[probes] < action.max())
    if np.quantile(errors, 0.98) > _CORNER or not free.any():
        return 1.0
    # Along one path any slow input is locally smooth. A law also holds on other paths.
    if np.median(np.abs(_transfer_errors(states, action))) > _CORNER / 2:
        return 1.0
    return float(np.median(errors[free]))


def _linear_errors(states: Array, action: Array) -> Array:
    """The errors of the best linear feedback that saturates at the action's extremes."""
    terms, low, high = polynomial(states, quadratic=False), action.min(), action.max()
    free = (action > low) & (action < high)
    if free.sum() < 5 * terms.shape[1]:
        free[:] = True
    gains = least_squares(terms[free], action[free])
    return action - np.clip(terms @ gains, low, high)


def _local_errors(states: Array, action: Array, probes: NDArray) -> Array:
    """The errors, at the probes, of polynomials fitted to their nearest neighbours."""
    quadratic = states.shape[1] <= 6
    count = 2 * polynomial(states[0], quadratic).size + 4
    distances, nearest = KDTree(states).query(states[probes], count + 1)
    distances, nearest = distances[:, 1:] + 1e-12, nearest[:, 1:]
    offsets = (states[nearest] - states[probes, None]) / distances[:, -1, None, None]
    terms = polynomial(offsets, quadratic)
    weighted = (terms / (distances / distances[:, -1:] + 0.1)[..., None] ** 4).transpose(0, 2, 1)
    gram = weighted @ terms + 1e-6 * np.eye(terms.shape[-1])
    return action[probes] - np.linalg.solve(gram, weighted @ action[nearest, None])[:, 0, 0]


def _transfer_errors(states: Array, action: Array) -> Array:
    """The errors of a smooth interpolant on stretches of the log that it has not seen."""
    unseen = np.arange(len(states)) * 20 // len(states) % 4 == 1
    probes, known = thin(np.flatnonzero(unseen), _PROBES), thin(np.flatnonzero(~unseen), 1200)
    kernel = cdist(states[known], states[known]) ** 3
    terms = polynomial(states[known], quadratic=False)
    size = terms.shape[1]
    system = np.block(
        [[kernel + 1e-8 * np.eye(len(known)), terms], [terms.T, -1e-8 * np.eye(size)]]
    )
    weights = np.linalg.solve(system, np.append(action[known], np.zeros(size)))
    at = np.hstack([cdist(states[probes], states[known]) ** 3, polynomial(states[probes], False)])
    return action[probes] - at @ weights
