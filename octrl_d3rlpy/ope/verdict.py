"""Whether a policy can be trusted to beat the logging policy, without running it for real."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..identification.lifetimes import expected_steps, time_limit
from ..identification.logged_data import LoggedData
from ..numerics.margins import MAX_DELAY, MAX_GAIN, Margins
from ..policies.base import ControlPolicy
from ..problem.control_problem import Problem
from ..problem.settings import DEFAULT_GAMMA, Settings
from ..signals.columns import Columns
from .assumptions import Audit, Finding
from .returns import ReturnEstimate

# The largest share of its time that a "good" policy spends off the data, where the model guesses.
_MAX_OFF_SUPPORT = 0.25
#: The largest held-out error behind a "good" verdict, as a share of that of predicting no change.
MAX_MODEL_ERROR = 0.8
#: A limit counts as broken beyond this share of its column's logged range. Limits are soft.
BREACH = 0.02
# Logged episodes of fewer steps than this say nothing of the task's horizon.
_SHORT_EPISODE = 10
# The steps of a verdict on such episodes, and the fewest where episodes terminate.
_DEFAULT_HORIZON = 200
# The most steps of a verdict, unless the discount's horizon is longer: a budget.
_MAX_HORIZON = 1_000
# The most steps even then: a budget.
_MAX_DISCOUNT_HORIZON = 5_000
# The share of the predicted gain over the logs that the whole interval must keep, for "good".
_SURE_GAIN = 0.5
_AT_REST = "At rest the loop stays stable"


@dataclass(frozen=True)
class Verdict:
    """Whether the data give reason to prefer a policy to the one that logged them.

    Attributes:
        level: ``"good"``, ``"uncertain"`` or ``"poor"``.
        reasons: Plain sentences.
        estimate: The policy's predicted return.
        logged_return: The logging policy's return over the same horizon.
        horizon: In steps.
        findings: The assumptions of the fit that the log refutes.
        margins: Of the loop at rest; None if it does not come to rest within the actions' bounds,
            or if an action has levels.
        logged_travel: The logging policy's mean move of each action in a step, if it is known.
        needs_effort: Whether a fit with a higher ``effort`` is likely to find a better policy.
        logged_switches: The share of the logs' steps in which each action with levels switches.

    Examples:
        >>> verdict = algo.verdict()
        >>> verdict.estimate.low > verdict.logged_return, verdict.findings
        (True, ())
    """

    level: str
    reasons: tuple[str, ...]
    estimate: ReturnEstimate
    logged_return: float
    horizon: int
    findings: tuple[Finding, ...] = ()
    margins: Margins | None = None
    logged_travel: tuple[float, ...] = ()
    needs_effort: bool = False
    logged_switches: tuple[float, ...] = ()


def is_above_logs(verdict: Verdict) -> bool:
    """Whether the whole interval is, in runs that keep to the data. "good" asks for more."""
    estimate = verdict.estimate
    is_known = estimate.off_support <= _MAX_OFF_SUPPORT and not estimate.diverged
    return is_known and estimate.low > verdict.logged_return


def logged_return(problem: Problem[Any], horizon: int) -> float:
    """The logging policy's mean reward times the steps that its episodes last within a horizon."""
    log, rows = problem.data.behaviour, problem.data.summary.stretches
    steps = min(horizon, log.count / log.terminals) if log.terminals else horizon
    if rows and 0 < log.terminals < log.episodes - 1:  # Others were cut short.
        steps = expected_steps(rows, horizon)
    return problem.logged_reward * steps


def usual_horizon(plant: LoggedData, gamma: float = DEFAULT_GAMMA) -> int:
    """The episodes' time limit or their mean length, unless that would be an unfair horizon."""
    log = plant.behaviour
    length = log.count / max(log.episodes, 1)
    if log.terminals:  # The set-points then hold, and each change counts as a start.
        length = max(2 * log.count / max(log.episodes + log.setpoint_changes, 1), _DEFAULT_HORIZON)
    if rows := plant.summary.stretches:
        length = time_limit(rows) or length
    most = max(_MAX_HORIZON, 1 / max(1 - gamma, 1 / _MAX_DISCOUNT_HORIZON))
    return round(min(length if length >= _SHORT_EPISODE else _DEFAULT_HORIZON, most))


def trial_horizon(problem: Problem[Any], gamma: float) -> int:
    """Where a run can fail and none was cut short, a short one would favour a dash and a fall."""
    usual, rows = usual_horizon(problem.data, gamma), problem.data.summary.stretches
    is_open = problem.can_fail and not (rows and time_limit(rows))
    return max(usual, _MAX_HORIZON) if is_open else usual


def figure(value: float, digits: int = 4) -> str:
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def with_limits(
    verdict: Verdict, breaches: Mapping[str, float], logged: Mapping[str, float]
) -> Verdict:
    """Adds how far the simulated loop and the log went past each limit, as shares of a range."""
    if not breaches:
        return verdict
    level, reason = (
        verdict.level,
        f"In simulation it keeps its limits, to within {BREACH:.0%} of the logged range.",
    )
    if broken := [f"{name} by {share:.0%}" for name, share in breaches.items() if share > BREACH]:
        level = "uncertain" if level == "good" else level
        reason = (
            f"In simulation it breaks the limit on {' and on '.join(broken)} of the logged range. "
            "Widen the limit or the action's bounds, or allow larger moves."
        )
    if ignored := [name for name, share in logged.items() if share > BREACH]:
        reason += (
            f" The logs broke the limit on {' and on '.join(ignored)}, which flatters their return."
        )
    return replace(verdict, level=level, reasons=(*verdict.reasons, reason))


def with_audit(verdict: Verdict, audit: Audit, in_reference: bool) -> Verdict:
    """Adds what the tests of the fit's assumptions found."""
    reasons = [finding.message for finding in audit.findings]
    if audit.reference is None:
        reasons.append(
            "The model keeps too few consecutive rows to test for a dead time or a missing state."
        )
    elif not reasons:
        reasons.append("The log refutes none of the fit's assumptions.")
    if in_reference:
        why = "allows for this" if audit.refutes_dynamics else "keeps the policy nearer to the data"
        reasons.append(f"The return and the margins are those in a reference model that {why}.")
    is_capped = verdict.level == "good" and audit.failed("reward", "excitation")
    level = "uncertain" if is_capped else verdict.level
    return replace(
        verdict, level=level, reasons=(*verdict.reasons, *reasons), findings=audit.findings
    )


def with_loop(
    verdict: Verdict, margins: Margins | None, logged_travel: tuple[float, ...], columns: Columns
) -> Verdict:
    """Adds the margins, and how much the actions move."""
    reason = "It has no margins, since the simulated loop does not settle within its bounds."
    if margins:
        steps = f"{margins.delay} step{'s' * (margins.delay != 1)}"
        steps += f" ({margins.delay * columns.dt:.3g} s)" if columns.dt and margins.delay else ""
        or_more = " or more" if margins.high_gain >= MAX_GAIN else ""
        at_least = "at least " if margins.delay >= MAX_DELAY else ""
        reason = (
            f"{_AT_REST} with {margins.low_gain:.2g} to {margins.high_gain:.2g}"
            f"{or_more} times the plant's gain, or with {at_least}{steps} of further delay."
        )
    moves = [
        f"{own:.2g} for {name}"
        + (f" ({logged_travel[i]:.2g} in the logs)" if logged_travel else "")
        for i, (name, own) in enumerate(zip(columns.action, verdict.estimate.travel, strict=True))
    ]
    travel = f"An action's mean change from one step to the next is {', '.join(moves)}."
    reasons = *verdict.reasons, f"{reason} {travel}"
    return replace(verdict, reasons=reasons, margins=margins, logged_travel=logged_travel)


def with_switches(verdict: Verdict, logged_travel: tuple[float, ...]) -> Verdict:
    """Adds how often the choice changes, which moves two indicators by 1 each."""
    logged = f" ({sum(logged_travel) / 2:.0%} in the logs)" if logged_travel else ""
    reason = (
        f"It changes its choice in {sum(verdict.estimate.travel) / 2:.0%} of its steps{logged}."
    )
    return replace(verdict, reasons=(*verdict.reasons, reason), logged_travel=logged_travel)


def with_doubt(verdict: Verdict, reason: str, leads: bool = False) -> Verdict:
    """Adds a reason for which it cannot be "good": the last, unless it ``leads``."""
    level = "uncertain" if verdict.level == "good" else verdict.level
    reasons = (reason, *verdict.reasons) if leads else (*verdict.reasons, reason)
    return replace(verdict, level=level, reasons=reasons)


def with_design(verdict: Verdict, policy: ControlPolicy, settings: Settings) -> Verdict:
    """Adds what the design of a planner could not achieve."""
    if not policy.is_stabilising:
        reason = (
            "No tuning makes the loop stable in every model that the log allows, so do not run "
            "this planner. Log larger and more varied changes of the actions."
        )
        reasons = [each for each in verdict.reasons if not each.startswith(_AT_REST)]
        return replace(verdict, level="poor", margins=None, reasons=(reason, *reasons))
    if policy.keeps_margins:
        return verdict
    reason = (
        f"No tuning keeps gain_margin={settings.gain_margin:g} and "
        f"delay_margin={settings.delay_margin} in every model that the log allows. This one keeps "
        "as much as it can. Ask for less with with_tuning, if the plant will not change so much."
    )
    return with_doubt(verdict, reason)


def as_clone(verdict: Verdict, is_faithful: bool = False) -> Verdict:
    """A shortfall within the interval proves nothing of a policy that copies the logging one."""
    if verdict.level != "poor":
        return verdict
    if verdict.estimate.high > verdict.logged_return:
        return replace(verdict, level="uncertain")
    reason = (
        "It gives the logged actions, so any shortfall is the cost of taking over with no past."
    )
    faithful = replace(verdict, level="uncertain", reasons=(*verdict.reasons, reason))
    return faithful if is_faithful else verdict


def with_trial(verdict: Verdict) -> Verdict:
    """Adds how the estimate was made."""
    reason = (
        "The return is that in a second model, which no solver saw, corrected by its error on the "
        "logging policy."
    )
    return replace(as_clone(verdict), reasons=(*verdict.reasons, reason))


def with_preview(verdict: Verdict, rows: int, is_read: bool) -> Verdict:
    """Adds what the controller was shown."""
    reason = (
        f"The controller was shown the log's set-points and disturbances {rows} rows ahead, with "
        "no error. A real forecast will earn less."
        if is_read
        else "A preview changes nothing, since this policy does not plan."
    )
    return replace(verdict, reasons=(*verdict.reasons, reason))


def with_effort(verdict: Verdict, effort: float) -> Verdict:
    """Adds that the solve had more to gain."""
    reason = (
        "The solve ended with more to gain, so more effort is likely to help: fit again with "
        f"effort={max(3 * effort, 1):g}."
    )
    return replace(verdict, reasons=(*verdict.reasons, reason), needs_effort=True)


def weigh(
    estimate: ReturnEstimate, logged: float, error: float, horizon: int, has_loads: bool = False
) -> Verdict:
    """The verdict, given the logs' return and the `Plant.error`."""
    gain, least = estimate.mean - logged, estimate.low - logged
    worse, better = gain <= 0, least > _SURE_GAIN * gain > 0
    on_support, predictive = estimate.off_support <= _MAX_OFF_SUPPORT, error <= MAX_MODEL_ERROR
    comparison = (
        "so it is not expected to do better"
        if worse
        else "so the whole interval is better"
        if better
        else "so it should do better, but perhaps by under half as much as predicted"
        if least > 0
        else "which lies inside that interval"
    )
    share = f"{error:.1%}" if error >= 0.001 else "under 0.1%"
    accuracy = f"On held-out data the model's error is {share} of that of predicting no change"
    if has_loads:
        accuracy = f"The log's unmeasured loads leave the step responses in doubt by {share}"
    parts = "The reward is known, so all of that doubt is the model's."
    if estimate.reward_margin:
        parts = (
            f"The model alone is unsure by {figure(estimate.model_margin, 2)}, and the fitted "
            f"reward alone by {figure(estimate.reward_margin, 2)}."
        )
    reasons = (
        f"Over {horizon} step{'s' * (horizon > 1)} the model predicts a return of "
        f"{figure(estimate.mean)} (90% interval {figure(estimate.low)} to "
        f"{figure(estimate.high)}). {parts} At their mean reward per step the logs earn "
        f"{figure(logged)}, {comparison}.",
        f"The simulated policy spends {estimate.off_support:.0%} of its time off the data"
        + ("." if on_support else ", where the model is a guess. Log more along its path."),
        accuracy
        + ("." if predictive else ": too much to rely on. Log larger changes of the actions."),
    )
    is_sure = better and on_support and predictive and not estimate.diverged
    level = "poor" if worse else "good" if is_sure else "uncertain"
    diverged = (
        f"The simulation diverged in {estimate.diverged:.0%} of its runs. They count at the worst "
        "logged reward from there on, so the true return may be far lower than predicted.",
    )
    return Verdict(level, diverged * bool(estimate.diverged) + reasons, estimate, logged, horizon)
