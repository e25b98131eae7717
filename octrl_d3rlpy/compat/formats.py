"""Finishes the controllers of model formats 1 and 2, which held only a part of theirs.

Release 2 computed the rest on loading, with the constants below. They are those formats' own, and
never change. If a function that they are passed to must change, copy it here first.
"""

from dataclasses import replace
from typing import Any

from ..identification.logged_data import KeptLog
from ..identification.windowing import no_window
from ..observers.window import Window
from ..paper.controller import PaperController
from ..pipeline.methods.feedback import FeedbackMethod
from ..pipeline.methods.paper import PaperMethod
from ..pipeline.methods.predictive import PredictiveMethod
from ..pipeline.model import Model
from ..plants.one_step import OneStepPlant
from ..plants.state_space import HiddenStatePlant
from ..policies.feedback import FeedbackPolicy
from ..policies.predictive import PredictivePolicy
from ..problem.control_problem import ControlProblem, Problem
from ..problem.objective import ObjectiveSpec
from ..problem.rewards.penalised import Penalties
from ..problem.settings import Settings
from ..problem.stage_cost import StageCostOptions, stage_cost
from ..records import reader
from ..signals.columns import Columns
from ..solvers.offset import OffsetOptions, offset_free

_OFFSET = OffsetOptions(
    rate=0.05,
    halving_dead_time=4.0,
    nudge=0.02,
    wide=0.2,
    state_price=1e-5,
    action_price=1e-8,
    damping=1e-6,
    unforeseen=0.9,
    accumulated=0.5,
    errors=3.0,
    patience=0,
)
_STAGE_COST = StageCostOptions(
    rows=1500,
    points_per_term=10,
    reach=1.5,
    exact=1e-7,
    flat=1e-4,
    well_fitted=0.1,
    least_scale=1e-12,
)


@reader("Format2Model")
def feedback_model(
    columns: Columns,
    settings: Settings,
    problem: ControlProblem,
    solved: Any,
    scaled_problem: ControlProblem | None = None,
    window: Window | None = None,
) -> Model:
    def restated(old: ObjectiveSpec) -> ObjectiveSpec:
        """The penalties held the price on moves, scaled as the reward was."""
        price = old.penalties.rate_cost or old.requirements.action_rate_cost
        requirements = replace(settings.requirements, action_rate_cost=price)
        return replace(old, penalties=Penalties(), requirements=requirements, scaled=None)

    plant = OneStepPlant.of(problem.plant, columns, window or no_window(columns))
    scaled = restated(scaled_problem.spec) if scaled_problem else None
    spec = replace(restated(problem.spec), scaled=scaled)
    policy = FeedbackPolicy(plant, solved, offset_free(plant, spec, _OFFSET))
    method = PaperMethod() if isinstance(solved, PaperController) else FeedbackMethod()
    return Model(settings, ControlProblem(plant, spec), policy, method)


@reader("Format2PredictiveModel")
def predictive_model(settings: Settings, solved: dict[str, Any], **_: Any) -> Model:
    """Its problem was posed on a linear one-step model, of which only the log is of use."""
    fit, old, spec = solved["plant"], solved["problem"].data, solved["problem"].spec
    data = KeptLog(old.summary, old.behaviour, old.normaliser, old.unit_landmarks)
    problem = Problem(
        HiddenStatePlant(data, fit, not settings.memory),
        replace(spec, requirements=settings.requirements),
    )
    solved.update(problem=problem, cost=stage_cost(problem, fit.scales, _STAGE_COST))
    return Model(settings, problem, PredictivePolicy(**solved), PredictiveMethod())
