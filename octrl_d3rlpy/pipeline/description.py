"""What a fit found of the plant, in plain sentences."""

from ..problem.settings import DEFAULT_GAMMA
from .model import Model


def describe(model: Model) -> list[str]:
    """The roles, a longer discount, a trial's outcome, order and dead time; often nothing."""
    columns, choices, sentences = model.columns, model.choices, []
    for role, indices in (
        ("Set-points", columns.setpoints),
        ("Disturbances", columns.disturbances),
    ):
        if indices:
            sentences.append(f"{role}: {', '.join(columns.state[i] for i in indices)}.")
    if model.settings.may_lengthen and model.settings.gamma > DEFAULT_GAMMA:
        steps = 1 / (1 - model.gamma)
        ahead = f"{float(f'{steps * columns.dt:.3g}'):,g} s" if columns.dt else f"{steps:.0f} steps"
        sentences.append(
            f"A discount of {DEFAULT_GAMMA} a step is too short to see this task, so it was "
            f"lengthened to {model.gamma:.6g}, which looks {ahead} ahead."
        )
    if model.decision and (model.decision.floor or model.decision.policy == "clone"):
        sentences.append(model.decision.reason)
    if (levels := model.settings.requirements.levels) and choices.get("switch_price"):
        prices = (
            f"{choices['switch_price'][j]:.3g} for {columns.action[j]}" for j in levels.staged
        )
        sentences.append(
            f"A switch is planned as if it cost {' and '.join(prices)}. Give switch_cost for more "
            "or fewer of them."
        )
    if "observer" not in choices:
        return sentences
    rows = choices["dead_time"]
    seconds = f" ({rows * columns.dt:.4g} s)" if columns.dt else ""
    late = f"a dead time of {_counted(rows, 'step')}{seconds}" if rows else "no dead time"
    if choices["observer"] == "kalman":
        kind = "nonlinear" if choices["nonlinear"] else "linear"
        form = f"of order {choices['order']}, with {late}"
        if choices["order"] is None:
            form = "with a lag and a dead time of its own for each path"
        loads = " It allows for unmeasured loads." * model.plant.has_loads
        return [*sentences, f"The model is {kind}, {form}.{loads}"]
    changes, actions = choices["lags"]
    if not changes and not actions:
        return [*sentences, f"The observation is the whole state, with {late}."]
    past = f"{_counted(changes, 'earlier reading')} and {_counted(actions, 'earlier action')}"
    return [*sentences, f"The model looks back on {past}, with {late}."]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
