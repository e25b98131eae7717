"""Release 2's `Model`, which was made of other parts, and a planner's stand-in one-step model."""

from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...identification.logged_data import KeptLog
from ...identification.plant import PlantModel
from ...identification.structure import LINEAR, choose_dynamics
from ...identification.summary import summarise
from ...identification.uncertainty import UncertaintyModel
from ...numerics.batches import Array
from ...observers.window import Window
from ...pipeline.model import Model
from ...policies.predictive import PredictivePolicy
from ...problem.control_problem import Problem
from ...problem.stage_cost import stage_cost
from ...runtime.laws import Law
from ..formats import feedback_model, predictive_model
from .processes import MarkovProcess, Process
from .replay import Replay
from .worlds import Trial

_PARTS = "columns", "settings", "problem", "solved", "scaled_problem", "window"
_RELEASE_1 = {"world": "problem", "controller": "solved", "scaled_world": "scaled_problem"}


def init_model(
    self: Model,
    *args: Any,
    policy: Any = None,
    method: Any = None,
    decision: Any = None,
    monitor: Any = None,
    **given: Any,
) -> None:
    """``dataclasses.replace`` also passes the ``policy``, which tells the parts that stay.

    The ``monitor`` goes, since its plant may be among those that change.
    """
    parts = dict(zip(_PARTS, args, strict=False))
    if policy is not None:
        kept: Any = Model(given["settings"], _own_problem(policy, given["problem"]), policy, method)
        parts = {name: getattr(kept, name) for name in _PARTS}
    parts |= {name: value for name, value in given.items() if name not in _RELEASE_1}
    parts |= {new: given[old] for old, new in _RELEASE_1.items() if old in given}
    plans = isinstance(parts.get("solved"), PredictivePolicy)
    made = _planning(**parts) if plans else feedback_model(**parts)
    Model.__init__(self, made.settings, made.problem, made.policy, made.method, decision)


def _own_problem(policy: Any, problem: Problem[Any]) -> Problem[Any]:
    """A problem whose plant has columns."""
    if hasattr(problem.plant, "columns"):
        return problem
    if isinstance(policy, PredictivePolicy):
        return policy.problem
    return replace(problem, plant=policy.plant)


def _planning(settings: Any, problem: Problem[Any], solved: PredictivePolicy, **_: Any) -> Model:
    own = {field.name: getattr(solved, field.name) for field in fields(solved)}
    made = predictive_model(settings, own)
    if problem is solved.problem:
        return made
    data = problem.data
    log = KeptLog(data.summary, data.behaviour, data.normaliser, data.unit_landmarks)
    spec = replace(problem.spec, requirements=settings.requirements)
    return replace(made, problem=Problem(replace(made.problem.plant, data=log), spec))


class _Plans(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, Model) and isinstance(instance.policy, PredictivePolicy)


class PredictiveModel(Model, metaclass=_Plans):
    """Any `Model` whose policy plans."""

    def __new__(cls, *args: Any, **keywords: Any) -> Any:
        return Model(*args, **keywords)


class ModelMembers:
    @property
    def solved(self: Any) -> Any:
        return getattr(self.policy, "solved", self.policy)

    @property
    def scaled_problem(self: Any) -> Problem[Any] | None:
        return self.problem.spec.scaled and self.problem.optimised

    @property
    def window(self: Any) -> Window | None:
        return getattr(self.plant, "window", None) if self.plant.has_memory else None

    @property
    def law(self: Any) -> Law | None:
        return getattr(self.policy, "law", None)

    @property
    def replay(self: Any) -> Replay:
        if not isinstance(self, PredictiveModel):
            raise AttributeError("Only a planner's model has a replay.")
        return Replay(self.problem.plant.fit, self.problem, self.settings.requirements)

    def trial(self: Any, starts: Array | None, horizon: int) -> Trial:
        return Trial.of(self.evaluation.scenario(starts, horizon, takes_over=True))

    def process(
        self: Any, start: Array | None, horizon: int, random: np.random.Generator
    ) -> Process:
        run = self.episode(start, horizon, random)
        if self.plant.replays_log:
            return self.replay.quiet_process(Trial.of(run), np.zeros(1, int), run.horizon)
        return MarkovProcess(self.problem, self.columns, self.plant.lag, run.starts)


class PlantMembers:
    @cached_property
    def stand_in(self: Any) -> PlantModel:
        """The linear one-step model that release 2 fitted beside a planner's; on the kept rows."""
        data, pins = self.data, LINEAR | {"robust": False}
        summary = summarise(self.log, data.summary.seed, data.device, data.normaliser.setpoints)
        dynamics = choose_dynamics(summary, data.normaliser, data.unit_landmarks, pins)
        dynamics = dynamics.add(dynamics.summarise(self.log))
        return PlantModel.assemble(
            data.summary, data.behaviour, dynamics, data.unit_landmarks, None
        )


class ProblemMembers:
    """Those of a `ControlProblem`, for a planner's problem."""

    @property
    def uncertainty(self: Any) -> UncertaintyModel:
        return UncertaintyModel(self.plant.stand_in)

    def enforcing_limits(self) -> Any:
        return self


def init_planner(self: Any, *args: Any, **given: Any) -> None:
    parts = dict(zip((field.name for field in fields(self)), args, strict=False)) | given
    cost = stage_cost(parts["problem"], parts["plant"].scales)
    PredictivePolicy.__init__(self, **parts, cost=cost)


def plan_from_rows(self: PredictivePolicy, rows: Array) -> Array:
    """From normalised observations to normalised actions."""
    scales, tensor = self.plant.scales, self.problem.data.normaliser.centre.new_tensor
    return scales.normalise_actions(self.act(tensor(scales.denormalise(rows))).cpu().numpy())
