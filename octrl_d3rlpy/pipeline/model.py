"""Everything that a fit produces, queried in the user's own columns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..export import linearisation
from ..identification.plain import arrays, plain_model
from ..identification.plant import PlantModel
from ..identification.stretches import ages
from ..identification.windowing import no_window
from ..numerics.batches import Array
from ..numerics.guards import LARGEST
from ..observers.window import Window
from ..ope.assumptions import Audit, audit
from ..ope.examination import Examination
from ..ope.limits import breaches
from ..ope.loop_margins import loop_margins
from ..ope.returns import Experiment, ReturnEstimate
from ..ope.stability import closed_loop_decay_rate
from ..ope.verdict import (
    Verdict,
    logged_return,
    usual_horizon,
    weigh,
    with_audit,
    with_effort,
    with_limits,
    with_loop,
)
from ..paper.controller import PaperController
from ..policies.plain import plain_law
from ..policies.solved import SolvedPolicy
from ..problem.control_problem import ControlProblem
from ..problem.settings import Settings
from ..records import copy_to, record
from ..runtime import feedback
from ..runtime.functions import embed
from ..runtime.laws import Law
from ..runtime.one_step import OneStepModel
from ..runtime.predictive import Predictive
from ..signals.columns import Columns
from ..signals.transitions import Transitions
from ..simulation.processes import Actor, Delayed, MarkovProcess, Process, Trajectories, close_loop
from ..simulation.rollout import Feedback
from ..simulation.trial import Trial
from ..simulation.worlds import FittedWorld, World
from ..solvers.offset import shift_for_error
from ..storage import model_file

# The runs of a closed loop that is shown, or checked against its limits.
_RUNS = 16
# Without a load, a step errs by at most this many standard errors.
_ERRORS = 3.0


@record("Model")
@dataclass(frozen=True)
class Model:
    """A control problem and the policy solved on it.

    The methods take and return float64 tensors, batch first, in the user's columns and units.
    `problem` and `solved` take embedded states, which `states` gives.

    Attributes:
        columns: The user's column names, angles and sampling interval.
        settings: What the fit was asked for, per step.
        problem: The plant and the objective, in the dataset's units.
        solved: The policy and its value.
        scaled_problem: The same plant under the reward scaler's rewards, if there is a scaler.
        window: What the model's state holds beside an observation; None for nothing.
    """

    columns: Columns
    settings: Settings
    problem: ControlProblem
    solved: SolvedPolicy | PaperController
    scaled_problem: ControlProblem | None = None
    window: Window | None = None

    @property
    def plant(self) -> PlantModel:
        return self.problem.plant

    @property
    def optimised(self) -> ControlProblem:
        """The problem whose reward the policy maximises."""
        return self.scaled_problem or self.problem

    @property
    def choices(self) -> dict[str, Any]:
        """What the fit chose, or was told."""
        is_paper = isinstance(self.solved, PaperController)
        choices = ({} if is_paper else self.optimised.choices) | self.solved.choices
        if window := self.window:
            return {
                "observer": "window",
                "lags": window.lags,
                "dead_time": window.dead_time,
            } | choices
        return choices

    @property
    def needs_past(self) -> bool:
        """Whether an action depends on more than the latest observation."""
        return self.window is not None

    @property
    def is_feedback_law(self) -> bool:
        """Whether the policy is a closed form of the latest observation."""
        return not self.needs_past

    @property
    def gamma(self) -> float:
        """The discount per step that the policy was solved for."""
        return self.settings.gamma

    @property
    def log(self) -> Transitions | None:
        """The rows that it keeps in logged order, with the actions as they were given."""
        rows, late = self.plant.summary.stretches, self.window.dead_time if self.window else 0
        if rows is None or not late:
            return rows
        known = (ages(rows) >= late).nonzero()[:, 0]
        return replace(rows[known - late], actions=rows.actions[known])

    @property
    def holdout_error(self) -> float:
        return self.plant.holdout_error

    def require_stateless(self) -> None:
        if self.needs_past:
            raise ValueError(
                "This policy needs the past, so one observation is not enough. Use "
                "controller = algo.controller(), and controller.step(observation) for each row; "
                "for forecasts, algo.simulate."
            )

    def to(self, device: str) -> "Model":
        """A copy on ``device``, with nothing cached."""
        return copy_to(self, device)

    def __deepcopy__(self, _: dict[int, Any]) -> "Model":
        return self.to(str(self.plant.device))

    def __reduce__(self) -> tuple[Any, ...]:
        # As a model file: versioned, and with no tensor that another process could come to share.
        return model_file.loads, (model_file.dumps(self), str(self.plant.device))

    def states(self, observations: Tensor) -> Tensor:
        self.require_stateless()
        return self.columns.embed(observations.clamp(-LARGEST, LARGEST))

    def act(self, observations: Tensor) -> Tensor:
        return self.solved.act(self.states(observations))

    def act_on_one(self, observation: Any) -> Array | None:
        """`act` on NumPy, whose calls cost less; None if it cannot take this policy or this row."""
        law = None if self.needs_past else self.law
        if law is None or type(observation) is not np.ndarray or observation.dtype.kind != "f":
            return None
        if not math.hypot(*observation.tolist()[0]) < LARGEST:
            return None
        return law(embed(np.asarray(observation, np.float64), self.columns.angles))

    def value(self, observations: Tensor) -> Tensor:
        return self.solved.value(self.states(observations))

    def action_value(self, observations: Tensor, actions: Tensor) -> Tensor:
        states, gamma = self.states(observations), self.settings.gamma
        return self.optimised.action_value(self.solved.value, states, actions, gamma)

    def step(self, observations: Tensor, actions: Tensor) -> Tensor:
        return self.columns.restore(self.plant.step(self.states(observations), actions))

    def reward(self, observations: Tensor, actions: Tensor) -> Tensor:
        return self.problem.reward(self.states(observations), actions)

    def support(self, observations: Tensor, actions: Tensor | None = None) -> Tensor:
        states = self.states(observations)
        actions = self.solved.act(states) if actions is None else actions
        return self.problem.uncertainty.support(states, actions)

    def decay_rate(self) -> float:
        """The rate per step at which the closed loop forgets its start: its spectral gap."""
        if isinstance(self.solved, PaperController):
            return self.solved.spectral_gap()
        return closed_loop_decay_rate(self.plant, self.solved.policy.act)

    @cached_property
    def _window(self) -> Window:
        return self.window or no_window(self.columns)

    @cached_property
    def law(self) -> Law | None:
        """The policy as plain arrays, if it is a closed form of the model's state."""
        if isinstance(self.solved, SolvedPolicy) and not self.solved.lookahead:
            return plain_law(self.solved.policy)
        return None

    @torch.no_grad()
    def _act_in_torch(self, states: Array) -> Array:
        return self.solved.act(self.plant.normaliser.centre.new_tensor(states)).cpu().numpy()

    @cached_property
    def _one_step(self) -> OneStepModel:
        return plain_model(self.plant)

    @cached_property
    def _batched(self) -> feedback.Feedback:
        """With the policy in torch, which is quicker for many plants at once."""
        plant, requirements, window = self.plant, self.settings.requirements, self._window
        shift, variances = arrays(
            shift_for_error(self.problem, window.dead_time), plant.dynamics.noise.diagonal()
        )
        return feedback.Feedback(
            columns=self.columns,
            law=self._act_in_torch,
            model=self._one_step,
            window=window,
            bounds=self.problem.bounds_array,
            max_change=requirements.changes(window.actions),
            ends=requirements.ends(len(self.columns.state)),
            shift_for_error=shift,
            noise=_ERRORS * np.sqrt(variances),
            driven=np.isin(np.arange(len(variances)), plant.normaliser.driven).astype(float),
        )

    @cached_property
    def description(self) -> feedback.Feedback | Predictive:
        """The whole controller, for the runtime."""
        return replace(self._batched, law=self.law or self._act_in_torch)

    @property
    def obstacle(self) -> str | None:
        """What keeps the description from being plain arrays, and what to do about it."""
        if isinstance(self.solved, PaperController):
            return 'method="paper", which keeps every sample. Fit with the default method'
        return None if self.law else "lookahead, which simulates at each step. Fit with lookahead=0"

    @property
    def _linearisable(self) -> linearisation.Plant:
        return linearisation.MarkovPlant(self._batched)

    def linearise(self, row: Array | None, action: Array | None) -> linearisation.Linearisation:
        """About a row; by default, where the loop comes to rest from the first logged start."""
        policy, plant = self.description, self._linearisable
        if row is None:
            start = self.columns.restore(self.plant.behaviour.starts[:1])[0].cpu().numpy().copy()
            row, action = linearisation.resting_point(policy, plant, start)
        return linearisation.linearise(policy, plant, row, action)

    def actor(self, action: Array | None) -> Callable[[Array], Array]:
        """A controller for a batch of plants, given the actions now applied if they are known."""
        return self._batched.start(action).step

    def simulate(self, observations: Array, actions: Array, warmup: int) -> Array:
        """The observations after the first ``warmup``, from the actions and exogenous columns."""
        window, model, given = self._window, self._one_step, self.plant.normaliser.exogenous
        seen = embed(observations, self.columns.angles)[:, None]
        taken = actions[(np.arange(len(actions)) - window.dead_time).clip(0), None]
        state, arrivals = window.at_rest(seen[0], taken[0]), []
        for row in range(1, warmup):
            state = window.advance(state, taken[row - 1], seen[row])
        for row in range(warmup, len(seen)):
            state = model.step(state, taken[row - 1])
            state[:, given] = seen[row][:, given]
            arrivals.append(state)
        return self.columns.restore(torch.from_numpy(np.vstack(arrivals))).numpy()

    def _starts(self, observations: Array | None) -> Tensor:
        if observations is None:
            return self.plant.behaviour.starts
        idle = self.plant.normaliser.action_centre
        held = np.tile(idle.tolist(), (len(observations), 1))
        return idle.new_tensor(self._window.at_rest(embed(observations, self.columns.angles), held))

    def _feedback(self, actor: Actor | None) -> Feedback:
        if actor is None and not self.needs_past:
            return self.solved.act  # In its own model, that is all that the controller does.
        idle = self.plant.normaliser.action_centre
        return Delayed(actor or self.actor, self.columns, self._window.dead_time, idle)

    @cached_property
    @torch.no_grad()
    def audit(self) -> Audit:
        """The tests of what the fit assumed."""
        return audit(self.problem, self.columns, bool(self.settings.memory))

    @property
    def usual_horizon(self) -> int:
        return usual_horizon(self.plant, self.gamma)

    def _experiment(
        self, actor: Actor | None, trial: Trial, horizon: int, gamma: float
    ) -> Experiment:
        policy = self._feedback(actor)
        return Experiment(self.problem, policy, trial, horizon, gamma, self.settings.seed)

    @property
    def _world(self) -> World:
        return FittedWorld(self.plant, self.settings.seed)

    def trial(self, starts: Array | None, horizon: int) -> Trial:
        """The runs of a verdict: from these observations, or else taking over from the logger."""
        if starts is None:
            return Trial.taking_over(self.plant, max(horizon, self.usual_horizon))
        return Trial(self._starts(starts))

    def _logged_return(self, trial: Trial, horizon: int) -> float:
        return logged_return(self.problem, horizon)

    def estimate_return(
        self, actor: Actor | None, starts: Array | None, horizon: int, gamma: float
    ) -> ReturnEstimate:
        """Of another controller or of this one, from first observations or from the logged ones."""
        experiment = self._experiment(actor, self._first_runs(starts, horizon), horizon, gamma)
        return Examination(experiment, self._world, self.audit).estimate()

    def _first_runs(self, starts: Array | None, horizon: int) -> Trial:
        return Trial(self._starts(starts))

    def verdict(self, actor: Actor | None, starts: Array | None, horizon: int | None) -> Verdict:
        horizon = horizon or self.usual_horizon
        experiment = self._experiment(actor, trial := self.trial(starts, horizon), horizon, 1.0)
        examined = Examination(experiment, self._world, self.audit)
        world, logged = examined.believed, self._logged_return(trial, horizon)
        verdict = weigh(examined.estimate(), logged, world.error, horizon)
        verdict = with_audit(verdict, self.audit, examined.in_rival)
        margins = loop_margins(experiment, world)
        verdict = with_loop(verdict, margins, self._logged_travel, self.columns)
        if actor is None and getattr(self.solved, "unfinished", False):
            verdict = with_effort(verdict, self.settings.effort)
        if not self.settings.requirements.limits:
            return verdict
        return self._with_limits(verdict, self._runs_for_limits(actor, starts, horizon))

    @property
    def _logged_travel(self) -> tuple[float, ...]:
        if not (log := self.log) or not (joined := log.continues()[:-1]).any():
            return ()
        return tuple(log.actions.diff(dim=0)[joined].abs().mean(0).tolist())

    def _runs_for_limits(
        self, actor: Actor | None, starts: Array | None, horizon: int
    ) -> Trajectories:
        return self.trajectories(actor, starts, horizon)

    def _with_limits(self, verdict: Verdict, runs: Trajectories) -> Verdict:
        limited = self.settings.requirements, self.columns, self.plant
        logged = self.columns.restore(self.plant.sample.states).cpu().numpy()
        return with_limits(
            verdict, breaches(*limited, runs.observations), breaches(*limited, logged[None])
        )

    def trajectories(self, actor: Actor | None, starts: Array | None, horizon: int) -> Trajectories:
        """A few closed-loop runs."""
        process = MarkovProcess(
            self.problem, self.columns, self._window.dead_time, self._starts(starts)[:_RUNS]
        )
        bounds = self.problem.bounds_array
        return close_loop(process, (actor or self.actor)(None), bounds, horizon)

    def process(self, start: Array | None, horizon: int, random: np.random.Generator) -> Process:
        """One episode without noise, from an observation of shape (1, d) or from a logged start."""
        starts = self._starts(start)
        first = starts if start is not None else starts[random.integers(len(starts))][None]
        return MarkovProcess(self.problem, self.columns, self._window.dead_time, first)
