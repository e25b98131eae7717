"""Tests of what a fit assumes: rich actions, a whole state, a reward of it, and no drift."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.quality.richness import TEST_SIGNAL, poor_excitation
from ..data.rows import Steps
from ..identification.narx.cross_validation import ReferenceNarx
from ..identification.narx.drift import cause_of_gain
from ..numerics.linalg import in_chunks
from ..problem.control_problem import Problem
from ..signals.columns import Columns

# A state is missing if a model with the past cuts some column's error to this share of that without
# it. Filtering a noisy sensor alone cuts it to about 0.7.
_MISSING_STATE_RATIO = 0.6
# The share that suffices if the model with the past has a dead time, which is then named.
_DEAD_TIME_RATIO = 0.8
# The reward lacks a column if errors that last from row to row make up this share of its spread.
_UNEXPLAINED = 0.15
# The fewest pairs of consecutive rows for that test. With fewer, noise may look as if it lasted.
_MIN_PAIRS = 50
_MEMORY = 'Name the sensors with measured (--measured) in place of state, or set memory="auto".'


@dataclass(frozen=True)
class Finding:
    """An assumption that the log refutes.

    Attributes:
        test: ``"excitation"``, ``"state"``, ``"dead_time"``, ``"reward"``, ``"drift"``,
            ``"stiction"`` or ``"friction"``.
        message: The cause, and the option that cures it.
    """

    test: str
    message: str


@dataclass(frozen=True)
class Audit:
    """The outcome of the tests.

    Attributes:
        findings: The assumptions that were refuted.
        tested: The tests that applied and could be run.
        reference: The best NARX model; None if the log is too broken for any.
    """

    findings: tuple[Finding, ...]
    tested: frozenset[str]
    reference: ReferenceNarx | None

    def failed(self, *tests: str) -> bool:
        return any(finding.test in tests for finding in self.findings)

    @property
    def refutes_dynamics(self) -> bool:
        return self.failed("state", "dead_time", "drift")


def audit(problem: Problem[Any], columns: Columns, has_memory: bool) -> Audit:
    """Runs every test. A model with memory does not assume that it sees the state."""
    reference = problem.plant.reference
    found: list[Finding | None] = []
    tested = {"reward"} if reference or problem.spec.reward is not None else set()
    if rows := problem.data.summary.stretches:
        message = poor_excitation(Steps.of(rows, columns), columns, has_memory)
        found.append(Finding("excitation", f"{message} {TEST_SIGNAL}") if message else None)
        tested.add("excitation")
    if reference and not has_memory:
        found.append(past := _past_finding(reference, columns))
        tested |= {"dead_time", past.test if past else "state"}  # A dead time masks the rest.
    found.append(_reward_finding(problem))
    found += [Finding(test, fault) for test, fault in problem.plant.faults.items() if fault]
    tested |= problem.plant.faults.keys()
    if reference and not (problem.plant.has_loads or columns.choices):  # Those have no gain.
        found.append(_drift_finding(reference, columns))
        tested.add("drift")
    return Audit(tuple(filter(None, found)), frozenset(tested), reference)


def _past_finding(reference: ReferenceNarx, columns: Columns) -> Finding | None:
    """Whether the past predicts better than the state."""
    ratios, (shortest, rows) = reference.gain_from_past, reference.validation.dead_times
    is_late = shortest or reference.rich.structure.dead_time
    if ratios.min() > (_DEAD_TIME_RATIO if is_late else _MISSING_STATE_RATIO):
        return None
    name = columns.embedded[reference.log.data.normaliser.driven[ratios.argmin()]]
    evidence = f"the past predicts {name!r} with {1 - ratios.min():.0%} less error than the state"
    if is_late:
        late = f"{rows} row{'s' * (rows > 1)}"
        late = f"{rows * columns.dt:.3g} s ({late})" if columns.dt else late
        return Finding("dead_time", f"There is a dead time of about {late}: {evidence}. {_MEMORY}")
    return Finding(
        "state",
        f"A state or a load is missing from the logs, or the sensors are noisy: {evidence}. "
        f"{_MEMORY} Name a column that no action moves with disturbance (--disturbance).",
    )


def _reward_finding(problem: Problem[Any]) -> Finding | None:
    """Noise in a logged reward averages out. What lasts comes from a column that is not there."""
    data, regression = problem.data, problem.spec.regression
    rows = data.summary.stretches
    if problem.spec.reward is not None or regression is None or not rows:
        return None
    pairs = (rows.continues() & ~rows.terminals.roll(-1)).cpu().numpy()[:-1]
    reward, cost = regression.split(data)
    paid = data.arrivals(rows) if reward.on_arrival else rows.states
    logged = rows.rewards.cpu().numpy()
    fitted = in_chunks(reward, paid, rows.actions, rows.next_states) - cost(rows.actions)
    errors = logged - fitted.cpu().numpy()
    if pairs.sum() < _MIN_PAIRS or not logged[:-1][pairs].std():
        return None
    share = np.sqrt(max((errors[:-1] * errors[1:])[pairs].mean(), 0)) / logged[:-1][pairs].std()
    if share < _UNEXPLAINED:
        return None
    return Finding(
        "reward",
        f"The reward depends on a column that the policy lacks: {min(share, 1):.0%} of its spread "
        "is unexplained, and is not noise. Name a target with setpoint (--setpoint), and any other "
        "such column with disturbance or state; or give the reward's formula.",
    )


def _drift_finding(reference: ReferenceNarx, columns: Columns) -> Finding | None:
    gain, load = reference.drift
    if not (gain or load):
        return None
    given = columns.embedded_indices(columns.disturbances)
    if (cause := cause_of_gain(reference.log, given)) is not None:
        return Finding(
            "drift",
            f"The plant's gain depends on {columns.embedded[cause]!r}, and varies by about "
            f"{gain:.0%} over the log. If the loop is slow at one end of that column's range or "
            "swings at the other, fit a controller for each part of it, with exclude (--exclude).",
        )
    advice = (
        "Log the cause and name it with disturbance (--disturbance), or fit on the recent runs."
    )
    if given:
        names = " or ".join(repr(columns.state[i]) for i in columns.disturbances)
        advice = f"It does not plainly follow {names}. If it is wear, fit on the recent runs."
    return Finding(
        "drift",
        f"The plant drifts from one part of the log to another: its gain by about {gain:.0%}, and "
        f"a load by about {load / 2:.0%} of the action's range. {advice} controller() removes a "
        "load's offset, and predict does not.",
    )
