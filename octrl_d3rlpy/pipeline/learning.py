"""The ways in which a `Model` is made: from nothing, with more data, or for another objective."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..data.findings import warn
from ..identification.summary import summarise
from ..numerics.progress import stage
from ..numerics.threads import single_threaded_numpy
from ..ope.health import fit_monitor
from ..ope.verdict import BREACH
from ..problem.control_problem import Problem
from ..problem.costs import ActionCost
from ..problem.requirements import warn_of_limit
from ..problem.rewards.formula import RewardFormula
from ..problem.scaling import RewardScaling
from ..problem.settings import Settings
from ..problem.switching import warn_of_other_levels
from ..signals.columns import Columns
from ..signals.transitions import Source, Transitions
from .gate import gated
from .methods import METHODS
from .methods.base import Method
from .model import Model
from .replay_gate import held_against
from .request import Recipe, Request

#: A formula, or a function of the embedded states.
Reward = RewardFormula | Callable[[Tensor], Tensor]
_MARGINS = "gain_margin", "delay_margin"


@single_threaded_numpy()
@stage("Learning the model")
def learn(
    source: Source,
    columns: Columns,
    recipe: Recipe,
    formula: RewardFormula | None = None,
    inherited: Model | None = None,
) -> Model:
    """Fits from nothing, choosing whatever the recipe leaves open.

    Args:
        source: The data.
        columns: Their meaning.
        recipe: What was asked for.
        formula: That gave the logged rewards, if it is known.
        inherited: A model whose given reward, if it has one, takes the place of the logged.
    """
    request = Request(source, columns, recipe, formula)
    method, problem = next(filter(None, (method.identify(request) for method in METHODS)))
    for name in () if problem.plant.replays_log else (*_MARGINS, "gain_signs"):
        if getattr(recipe.settings, name) != getattr(Settings, name):
            warnings.warn(
                f"{name} is not used, since the policy is a feedback law and no planner. Leave it "
                "out, or read the log with measured.",
                stacklevel=2,
            )
    if (levels := recipe.settings.requirements.levels) and (log := problem.plant.log):
        warn_of_other_levels(levels, log, columns.action)
    if inherited is not None:
        problem = replace(problem, spec=problem.spec.inheriting(inherited.problem.spec))
    return _finish(method, problem, recipe.settings, source=source)


@single_threaded_numpy()
@stage("Adding the new data to the model")
def extend(model: Model, source: Source, scaling: RewardScaling | None) -> Model:
    """Adds transitions to a model and solves again, keeping the choices that it made."""
    problem = model.method.update(model.problem, source, scaling)
    return _finish(model.method, problem, model.settings, model, has_new_data=True)


def in_order(source: Source) -> Transitions:
    """Its rows; of shards, some long stretches."""
    rows = source if isinstance(source, Transitions) else summarise(source, 0, "cpu").stretches
    assert rows is not None
    return rows


@single_threaded_numpy()
@stage("Checking whether the plant has changed")
def follow(
    model: Model, source: Source, recipe: Recipe, formula: RewardFormula | None
) -> Model | None:
    """A model of new data alone, within the same bounds, if they show other gains or dead times.

    Warns:
        DataWarning: If they do. It returns None if they do not, or are too poor for a fit.
    """
    if not (found := model.check(in_order(source))).changes:
        return None
    low, high = map(tuple, model.problem.bounds_array.tolist())
    recipe = replace(recipe, settings=replace(recipe.settings, action_low=low, action_high=high))
    try:
        followed = learn(source, model.columns, recipe, formula, model)
    except ValueError as error:
        why = f"The new data are only added to the old, since a fit of them alone failed: {error}"
        warn(f"{found.reasons[0]} {why}")
        return None
    warn(f"{found.reasons[0]} The model is now that of the new data alone.")
    return followed


@single_threaded_numpy()
@stage("Taking in the new reward")
def swap_reward(
    model: Model, reward: Reward | None, cost: ActionCost | None, scaling: RewardScaling | None
) -> Model:
    """Solves a model's plant for another reward, another action cost, or both."""
    if cost is not None:
        cost.require_sizes(len(model.columns.embedded), len(model.columns.action))
    problem = model.problem.with_reward(reward, cost, scaling)
    swapped = _finish(model.method, problem, model.settings, model)
    if swapped.choices.get("policy") == "clone" and not model.settings.pin("policy"):
        warn(
            "The log shows no policy to be surely better for the new objective, so this is the "
            "logging policy's clone. To take the model's word, pin policy to 'solved' in the fit."
        )
    return swapped


@single_threaded_numpy()
def retune(model: Model, asked: Settings) -> Model:
    """Designs a planner again, for the margins, the prices and the dwell of other settings."""
    margins: dict[str, Any] = {name: getattr(asked, name) for name in _MARGINS}
    settings = replace(model.settings, requirements=asked.requirements, **margins)
    problem = model.problem.changed(requirements=asked.requirements)
    return _finish(model.method, problem, settings, model)


@single_threaded_numpy()
def restrict_actions(model: Model, low: tuple[float, ...], high: tuple[float, ...]) -> Model:
    """Solves a model again within other action bounds."""
    problem = model.problem.changed(action_low=low, action_high=high)
    return _finish(model.method, problem, model.settings, model)


@stage("Trying the controller in the model")
def _finish(
    method: Method,
    problem: Problem[Any],
    settings: Settings,
    previous: Model | None = None,
    has_new_data: bool = False,
    source: Source | None = None,
) -> Model:
    """How every model ends: the discount, the policy, the monitor and the checks.

    Warns:
        LimitWarning: Of each limit that the controller breaks in its own model.
        DataWarning: Of each assumption that the log refutes.
    """
    if (gamma := method.discount(problem, settings)) != settings.gamma:
        settings, problem = replace(settings, gamma=gamma), problem.changed(gamma=gamma)
    if method.has_floor:
        model = gated(method, problem, settings, source, previous, has_new_data)
    else:
        policy = method.design(problem, settings, previous and previous.policy, has_new_data)
        model = Model(settings, problem, policy, method)
        if problem.plant.replays_log:
            model = held_against(model)
    watched = previous.monitor if previous and previous.plant is model.plant else None
    model = replace(model, monitor=watched or fit_monitor(model.plant))
    if problem.objective.requirements.limits:
        runs = model.trajectories(None, None, model.usual_horizon)
        for name, share in model.evaluation.breaches(runs.observations).items():
            if share > BREACH:
                warn_of_limit(name, f"the policy goes past it by {share:.0%} of the logged range")
    for finding in model.audit.findings:
        warn(finding.message)
    return model
