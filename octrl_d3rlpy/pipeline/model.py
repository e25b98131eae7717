"""Everything that a fit produces, queried in the user's own columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..export.linearisation import Linearisation, linearise_loop
from ..numerics.batches import Array
from ..numerics.threads import single_threaded
from ..ope.assumptions import Audit, audit
from ..ope.change import PlantCheck, check_plant
from ..ope.evaluation import OffPolicyEvaluation
from ..ope.health import fit_monitor
from ..ope.returns import ReturnEstimate
from ..ope.trial import Floor
from ..ope.verdict import Verdict, as_clone, with_design, with_effort, with_preview
from ..plants.base import NEEDS_PAST, FittedPlant
from ..plants.scenario import Scenario
from ..policies.base import ControlPolicy
from ..problem.control_problem import Problem
from ..problem.settings import Settings
from ..records import copy_to, record
from ..runtime.batch_controller import Specification
from ..runtime.controller import Policy
from ..runtime.monitor import Monitor
from ..signals.columns import Columns
from ..signals.transitions import Transitions
from ..simulation.closed_loop import Actor, Previewed, Trajectories
from ..simulation.step_response import StepTest
from ..storage import model_file
from .methods.base import Method


@record("Decision")
@dataclass(frozen=True)
class Decision:
    """Which policy a fit returned, and why.

    Attributes:
        policy: ``"solved"``; the ``"clone"`` of the logging policy; or that, ``"improved"``.
        reason: Plain sentences.
        floor: What it was held against; None if no trial was needed.
    """

    policy: str
    reason: str
    floor: Floor | None = None


@record("Model")
@dataclass(frozen=True)
class Model:
    """A plant with its logged data, an objective, and the policy that was designed for the two.

    The methods take and return float64 tensors, batch first, in the user's columns and units. One
    that is given an ``actor`` judges that controller, or the policy's own if it is None.

    Attributes:
        settings: What the fit was asked for, per step.
        problem: The plant and the objective.
        policy: The finished controller.
        method: That made them, and makes them again for more data or another reward.
        decision: None if the method has one candidate only, or an earlier release made the model.
        monitor: Watches the real plant; None if an earlier release made the model.
    """

    settings: Settings
    problem: Problem[Any]
    policy: ControlPolicy
    method: Method
    decision: Decision | None = None
    monitor: Monitor | None = None

    @property
    def plant(self) -> FittedPlant:
        return self.problem.plant

    @property
    def columns(self) -> Columns:
        return self.plant.columns

    @property
    def specification(self) -> Specification:
        return self.policy.specification

    @property
    def shipped(self) -> Policy:
        """All that ``controller()`` runs, and that is exported."""
        planner = self.policy.previewing
        return Policy(self.specification, self.monitor, planner.specification if planner else None)

    @property
    def choices(self) -> dict[str, Any]:
        chosen = {"policy": self.decision.policy} if self.decision else {}
        return self.method.choices(self.problem, self.policy) | chosen

    @property
    def floor(self) -> Floor | None:
        return self.decision.floor if self.decision else None

    @property
    def needs_past(self) -> bool:
        """Whether an action depends on more than the latest observation."""
        asked = self.problem.spec.requirements
        return self.plant.has_memory or self.policy.has_memory or asked.needs_past

    @property
    def is_feedback_law(self) -> bool:
        """Whether the policy is a closed form of the latest observation."""
        return self.policy.is_closed_form and not self.needs_past

    @property
    def gamma(self) -> float:
        """The discount per step that the policy was solved for."""
        return self.policy.gamma or self.settings.gamma

    @property
    def log(self) -> Transitions | None:
        return self.plant.log

    @property
    def action_ranges(self) -> list[tuple[str, float, float]]:
        """The name, the lowest and the highest of each action as it is logged."""
        columns = self.columns
        if columns.choices:
            return [(columns.logged_action[0], columns.choices[0], columns.choices[-1])]
        return list(zip(columns.action, *self.problem.bounds_array.tolist(), strict=True))

    def require_stateless(self) -> None:
        if self.needs_past:
            raise ValueError(NEEDS_PAST)

    def to(self, device: str) -> "Model":
        """A copy on ``device``, with nothing cached."""
        return copy_to(self, device)

    def __deepcopy__(self, _: dict[int, Any]) -> "Model":
        return self.to(str(self.problem.data.device))

    def __reduce__(self) -> tuple[Any, ...]:
        # As a model file: versioned, and with no tensor that another process could come to share.
        return model_file.loads, (model_file.dumps(self), str(self.problem.data.device))

    def states(self, observations: Tensor) -> Tensor:
        self.require_stateless()
        return self.plant.states(observations)

    def act(self, observations: Tensor) -> Tensor:
        self.require_stateless()
        return self.policy.act(observations)

    def act_on_one(self, observation: Any) -> Array | None:
        return None if self.needs_past else self.policy.act_on_one(observation)

    def value(self, observations: Tensor) -> Tensor:
        return self.policy.value(self.states(observations))

    def action_value(self, observations: Tensor, actions: Tensor) -> Tensor:
        states, optimised = self.states(observations), self.problem.optimised
        return optimised.action_value(self.policy.value, states, actions, self.settings.gamma)

    def step(self, observations: Tensor, actions: Tensor) -> Tensor:
        return self.columns.restore(self.plant.step(self.states(observations), actions))

    def reward(self, observations: Tensor, actions: Tensor) -> Tensor:
        if self.plant.has_memory and self.problem.objective.uses_next:
            raise ValueError(NEEDS_PAST)
        states = self.plant.states(observations)
        arrivals = states if self.plant.has_memory else self.plant.step(states, actions)
        return self.problem.outcome(states, actions, arrivals)[0]

    def support(self, observations: Tensor, actions: Tensor | None = None) -> Tensor:
        if actions is None and self.is_feedback_law:
            actions = self.act(observations)
        support = self.plant.support(states := self.plant.states(observations), actions)
        if actions is None or not self.floor:
            return support
        return support.minimum(self.floor.referee.support(states, actions))

    def simulate(self, observations: Array, actions: Array, warmup: int) -> Array:
        return self.plant.simulate(observations, actions, warmup)

    def linearise(self, row: Array | None, action: Array | None) -> Linearisation:
        """About a row; by default, where the loop comes to rest from the first logged start."""
        return linearise_loop(self.problem, self.specification, row, action)

    def step_test(
        self, row: Array | None = None, action: Array | None = None, size: Array | None = None
    ) -> StepTest:
        """From rest at a row; by default, at a typical logged one."""
        return StepTest.at(self.plant, self.problem.actions, row, action, size)

    def actor(self, action: Array | None) -> Callable[..., Array]:
        """The controller that ships, for a batch of plants.

        One that needs no past is not told the action now applied. It would take the plant to be at
        rest under that, and so take the last of a log's random actions for a load.
        """
        return self.policy.start(None if self.is_feedback_law else action)

    @property
    def with_preview(self) -> "Model":
        """With the policy that acts when there is a preview."""
        if (planner := self.policy.previewing) is None or planner is self.policy:
            return self
        decision = self.decision and replace(self.decision, policy="solved")
        return replace(self, policy=planner, decision=decision)

    def previewed(self, actor: Actor | None, preview: int) -> Actor:
        """Shown so many rows of the log ahead; for True, as many as a plan reads."""
        if not preview:
            return actor or self.actor
        model = self.with_preview
        rows = (model.policy.reach or self.usual_horizon) if preview is True else preview
        return Previewed(actor or model.actor, min(rows, self.plant.count))

    def check(self, rows: Transitions) -> PlantCheck:
        """Whether a later log shows the same plant."""
        if (monitor := self.monitor or fit_monitor(self.plant)) is None:
            reason = "No change of the plant can be told, since the model keeps no log. Fit again."
            return PlantCheck("unclear", (reason,), (), {})
        return check_plant(self.plant, monitor, rows)

    @cached_property
    @torch.no_grad()
    def audit(self) -> Audit:
        """The tests of what the fit assumed."""
        return audit(self.problem, self.columns, bool(self.settings.memory))

    @property
    def evaluation(self) -> OffPolicyEvaluation:
        budget, seed = self.policy.budget, self.settings.seed
        return OffPolicyEvaluation(self.problem, budget, self.gamma, seed, self.floor)

    @property
    def usual_horizon(self) -> int:
        return self.evaluation.usual_horizon

    @single_threaded()
    def estimate_return(
        self,
        actor: Actor | None,
        starts: Array | None,
        horizon: int,
        gamma: float,
        preview: int = 0,
    ) -> ReturnEstimate:
        """From first observations, or from the logged ones."""
        judged = self.previewed(actor, preview)
        return self.evaluation.estimate(judged, starts, horizon, gamma, self.audit)

    @single_threaded()
    def verdict(
        self, actor: Actor | None, starts: Array | None, horizon: int | None, preview: int = 0
    ) -> Verdict:
        if preview and actor is None and (planning := self.with_preview) is not self:
            return planning.verdict(None, starts, horizon, preview)
        evaluation, judged = self.evaluation, self.previewed(actor, preview)
        verdict = evaluation.verdict(judged, starts, horizon or self.usual_horizon, self.audit)
        if isinstance(judged, Previewed):
            verdict = with_preview(verdict, judged.rows, bool(actor or self.policy.previewing))
        if actor is None and self.policy.unfinished:
            verdict = with_effort(verdict, self.settings.effort)
        if actor is None:
            verdict = with_design(verdict, self.policy, self.settings)
        if actor is None and self.decision and self.decision.policy == "clone":
            verdict = as_clone(verdict, self.policy.is_faithful)
        if actor is None and self.decision and (self.floor or self.plant.replays_log):
            verdict = replace(verdict, reasons=(*verdict.reasons, self.decision.reason))
        return evaluation.with_limits(verdict, judged, starts)

    @single_threaded()
    def trajectories(self, actor: Actor | None, starts: Array | None, horizon: int) -> Trajectories:
        """A few closed-loop runs."""
        return self.evaluation.trajectories(actor or self.actor, starts, horizon)

    def episode(self, start: Array | None, horizon: int, random: np.random.Generator) -> Scenario:
        """One run, from an observation of shape (1, d) or from a logged start."""
        scenario = self.evaluation.scenario(start, horizon + 1)
        return scenario if start is not None else scenario[random.integers(len(scenario), size=1)]
