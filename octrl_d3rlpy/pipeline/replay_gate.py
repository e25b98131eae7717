"""A planner against the logging controller, under the logged set-points and loads.

Both run in the fitted model and in each plausible one. The planner was tuned on their linear loops
alone, so these runs add the bounds, any sticking valve and the loads as they really came.
"""

from dataclasses import replace

import numpy as np
import torch

from ..data.findings import warn
from ..numerics.batches import Array
from ..numerics.progress import stage
from ..ope.verdict import MAX_MODEL_ERROR, figure
from ..plants.scenario import Scenario
from ..policies.cloned import ClonedController
from ..policies.predictive import PLANNER_BUDGET, PredictivePolicy
from ..simulation.closed_loop import Actor, ClosedLoop
from .gate import HOLDS_MEAN, decided, is_admissible
from .model import Model

# The share of the log that is played again in each model: a budget.
_SHARE = 1 / 6
# The fewest and the most rows of that. A planner whose verdict has a smaller budget gets fewer.
_ROWS = (320, 1600)
# The rows of one run, as a multiple of the plan's horizon, so that taking over counts for little.
_HORIZONS = 4
# Standard deviations of the gain, over the models, by which its mean must be above 0.
_SURE = 2.0
_UNOPPOSED = "The log shows no controller to hold the planner against."


@stage("Comparing the planner with the logging controller")
def held_against(model: Model) -> Model:
    """The model as it is, or with the clone in its policy's place; with its `Decision`."""
    if (pinned := model.settings.pin("policy")) == "improved":
        raise ValueError('A planner is no improved clone. Pin policy to "solved" or to "clone".')
    if pinned == "solved":
        return decided(model, "The planner was pinned.")
    if (clone := model.method.clone(model.problem)) is None:
        if pinned:
            raise ValueError("No relay made this log, so none can be cloned. Unpin policy.")
        return decided(model, _UNOPPOSED)
    cloned = replace(model, policy=clone)
    if pinned:
        return decided(cloned, "The clone of the logging controller was pinned.", "clone")
    if not is_admissible(model.problem):
        return decided(
            model, "The log breaks the limits or the bounds, so its clone is no candidate."
        )
    if model.plant.sign_doubt:
        return _cloned(cloned, "the log leaves the plant's gain in doubt")
    if not model.policy.is_stabilising:
        return _cloned(cloned, "no planner is stable in every model that the log allows")
    if model.audit.failed("excitation"):
        return _cloned(cloned, "the log cannot fix a model")
    is_refuted = model.audit.refutes_dynamics and not model.plant.has_loads
    if is_refuted or (clone.is_constant and model.plant.error > MAX_MODEL_ERROR):
        own = model.verdict(None, None, None)
        if (
            own.level == "poor"
            and cloned.verdict(None, None, None).estimate.mean > own.estimate.mean
        ):
            return _cloned(cloned, "the model is poor, and the planner did worse than this")
        return decided(model, "The model is poor, but the planner was not shown to do worse.")
    if clone.is_constant:
        return decided(model, _UNOPPOSED)
    return _compared(model, clone)


def _compared(model: Model, clone: ClonedController) -> Model:
    """A planner that wins only with a preview stays beside the clone, for rows that have one."""
    scenario, cloned = _scenario(model), replace(model, policy=clone)
    # Each model meets the loads that explain the log, so the logging controller would repeat it.
    # Its clone would not quite, since it takes over with no past.
    if clone.is_faithful and model.plant.has_loads:
        logged = np.array(model.evaluation.logged_return(scenario))
    else:
        logged = _returns(model, cloned.actor, scenario)

    def win(actor: Actor) -> str | None:
        gains = _returns(model, actor, scenario) - logged
        if not min(gains.min(), gains.mean() - _SURE * gains.std()) > 0:
            return None
        return (
            f"beats the logging controller in all {len(gains)} plausible models, by "
            f"{figure(gains.min(), 3)} or more over {scenario.horizon} steps."
        )

    if how := win(model.actor):
        return decided(model, f"Under the logged set-points and loads the planner {how}")
    if model.columns.exogenous and (how := win(model.previewed(None, True))):
        reason = (
            "Without a preview this is the logging controller's clone, since the planner was not "
            f"surely better. Given a preview it plans. With the log's own, of {model.policy.reach} "
            f"rows, it {how}"
        )
        assert isinstance(model.policy, PredictivePolicy)
        return decided(replace(model, policy=replace(clone, planner=model.policy)), reason, "clone")
    return _cloned(cloned, "the planner was not surely better in the models that the log allows")


def _scenario(model: Model) -> Scenario:
    share = (model.policy.budget.steps or 1) / (PLANNER_BUDGET.steps or 1)
    # Under levels the cost comes in whole cycles, so a short run says little.
    played = 1 if model.problem.spec.requirements.levels else _SHARE
    rows = round(share * np.clip(played * model.plant.count, *_ROWS))
    horizon = min(_HORIZONS * model.choices["horizon"], model.usual_horizon, rows)
    return model.evaluation.scenario(None, horizon).thinned(rows // horizon)


@torch.no_grad()
def _returns(model: Model, actor: Actor, scenario: Scenario) -> Array:
    """The mean in each model."""
    members = np.arange(1 + model.plant.variants)
    runs = ClosedLoop.start(model.problem, actor, scenario, members=members).run(scenario.horizon)
    return runs.rewards.sum(0).view(-1, len(members)).mean(0).cpu().numpy()


def _cloned(model: Model, why: str) -> Model:
    reason = (
        f"This is the logging controller's clone: {why}. Log more and larger set-point changes to "
        "improve on it."
    )
    if isinstance(model.policy, ClonedController) and model.policy.is_constant:
        reason = f"{HOLDS_MEAN}: {why}. To take the model's word, pin policy to 'solved'."
        warn(reason)
    return decided(model, reason, "clone")
