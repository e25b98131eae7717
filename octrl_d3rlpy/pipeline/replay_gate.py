"""A planner against the logging controller, under the logged set-points and loads.

Both run in the fitted model and in each plausible one. The planner was tuned on their linear loops
alone, so these runs add the bounds, any sticking valve and the loads as they really came.
"""

from dataclasses import replace

import numpy as np
import torch

from ..numerics.batches import Array
from ..ope.verdict import figure
from ..plants.scenario import Scenario
from ..policies.base import ControlPolicy
from ..policies.predictive import PLANNER_BUDGET
from ..simulation.closed_loop import ClosedLoop
from .gate import decided, is_admissible
from .model import Model

# The share of the log that is played again in each model: a budget.
_SHARE = 1 / 6
# The fewest and the most rows of that. A planner whose verdict has a smaller budget gets fewer.
_ROWS = (320, 1600)
# The rows of one run, as a multiple of the plan's horizon, so that taking over counts for little.
_HORIZONS = 4
# Standard deviations of the gain, over the models, by which its mean must be above 0.
_SURE = 2.0


def held_against(model: Model, clone: ControlPolicy | None) -> Model:
    """The model as it is, or with the clone in its policy's place; with its `Decision`."""
    pinned = model.settings.pin("policy")
    if clone is None:
        if pinned == "clone":
            raise ValueError("No controller made this log, so none can be cloned. Unpin policy.")
        return decided(model, "The log shows no controller to hold the planner against.")
    cloned = replace(model, policy=clone)
    if pinned:
        kind = "clone" if pinned == "clone" else "solved"
        return decided(cloned if kind == "clone" else model, f"policy={pinned!r} was pinned.", kind)
    if not is_admissible(model.problem):
        reason = "The logging controller broke the limits or the bounds, so it is no candidate."
        return decided(model, reason)
    if model.plant.sign_doubt or not model.policy.is_stabilising:
        return _cloned(cloned, "no planner is stable in every model that the log allows")
    if model.audit.failed("excitation"):
        return _cloned(cloned, "the log cannot fix a model")
    scenario = _scenario(model)
    gains = _returns(model, scenario) - _returns(cloned, scenario)
    if not min(gains.min(), gains.mean() - _SURE * gains.std()) > 0:
        return _cloned(
            cloned, "the planner was not surely better in the models that the log allows"
        )
    reason = (
        f"Under the logged set-points and loads the planner beats the logging controller in all "
        f"{len(gains)} plausible models, by {figure(gains.min(), 3)} or more over "
        f"{scenario.horizon} steps."
    )
    return decided(model, reason)


def _scenario(model: Model) -> Scenario:
    share = (model.policy.budget.steps or 1) / (PLANNER_BUDGET.steps or 1)
    # Under levels the cost comes in whole cycles, so a short run says little.
    played = 1 if model.problem.spec.requirements.levels else _SHARE
    rows = round(share * np.clip(played * model.plant.count, *_ROWS))
    horizon = min(_HORIZONS * model.choices["horizon"], model.usual_horizon, rows)
    return model.evaluation.scenario(None, horizon).thinned(rows // horizon)


@torch.no_grad()
def _returns(model: Model, scenario: Scenario) -> Array:
    """The mean in each model."""
    members = np.arange(1 + model.plant.variants)
    runs = ClosedLoop.start(model.problem, model.actor, scenario, members=members).run(
        scenario.horizon
    )
    return runs.rewards.sum(0).view(-1, len(members)).mean(0).cpu().numpy()


def _cloned(model: Model, why: str) -> Model:
    reason = (
        f"This is the logging controller's clone: {why}. Log more and larger set-point changes to "
        "improve on it."
    )
    return decided(model, reason, "clone")
