"""Off-policy evaluation of any controller on a problem: its runs, its return and the verdict."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..identification.stretches import ages
from ..numerics.batches import Array
from ..plants.narx import NarxPlant
from ..plants.scenario import Scenario, require_horizon
from ..policies.base import Budget
from ..problem.control_problem import Problem
from ..simulation.closed_loop import Actor, ClosedLoop, Trajectories
from .assumptions import Audit
from .comparison import ModelComparison
from .cycling import with_cycling
from .hunting import hunting
from .limits import breaches, logged_breaches
from .loop_margins import loop_margins
from .returns import ReturnEstimate, RolloutEvaluation
from .trial import Floor, Trial
from .verdict import (
    Verdict,
    logged_return,
    usual_horizon,
    weigh,
    with_audit,
    with_doubt,
    with_limits,
    with_loop,
    with_switches,
    with_trial,
)

# Runs without noise that are shown, or checked against the limits: a budget.
_QUIET_RUNS = 16


@dataclass(frozen=True)
class OffPolicyEvaluation:
    """The same for every kind of plant and of controller.

    Attributes:
        problem: The plant and the objective.
        budget: That of the problem's own policy, so that others are judged on the same runs.
        gamma: The discount that it was solved for, which may lengthen the usual horizon.
        seed: Of every random draw.
        floor: If the fit held a trial; other controllers are then judged as its candidates were.
    """

    problem: Problem[Any]
    budget: Budget
    gamma: float
    seed: int
    floor: Floor | None = None

    @property
    def usual_horizon(self) -> int:
        horizon = usual_horizon(self.problem.plant.data, self.gamma)
        return min(horizon, self.budget.horizon or horizon)

    def scenario(self, starts: Array | None, horizon: int, takes_over: bool = False) -> Scenario:
        """From these observations; or else from the logged starts, or taking over along the log."""
        plant, data = self.problem.plant, self.problem.plant.data
        if starts is not None:
            return plant.at_rest(starts, horizon)
        if plant.replays_log:
            runs = Scenario.along_log(data, horizon)
        elif takes_over:
            runs = Scenario.taking_over(data, max(horizon, self.usual_horizon), horizon)
        else:
            return Scenario(data.behaviour.starts, horizon)
        return runs.thinned(self.budget.starts(horizon))

    def _comparison(
        self, actor: Actor, scenario: Scenario, gamma: float, audit: Audit
    ) -> ModelComparison:
        most_runs = self.budget.most_runs(scenario.horizon)
        rollouts = RolloutEvaluation(self.problem, actor, scenario, gamma, self.seed, most_runs)
        return ModelComparison(rollouts, audit)

    def trial(self, audit: Audit, horizon: int) -> Trial:
        assert self.floor is not None
        if (key := (id(self.problem), horizon, self.seed)) not in self.floor.trials:
            scenario = self.scenario(None, horizon, takes_over=True)
            self.floor.trials[key] = Trial(self.problem, self.floor, audit, scenario, self.seed)
        return self.floor.trials[key]

    def estimate(
        self, actor: Actor, starts: Array | None, horizon: int, gamma: float, audit: Audit
    ) -> ReturnEstimate:
        scenario = self.scenario(starts, horizon)
        if self.floor:
            return self.trial(audit, self.usual_horizon).estimate(actor, scenario, gamma)
        return self._comparison(actor, scenario, gamma, audit).estimate()

    def verdict(self, actor: Actor, starts: Array | None, horizon: int, audit: Audit) -> Verdict:
        scenario, plant = self.scenario(starts, horizon, takes_over=True), self.problem.plant
        compared = self._comparison(actor, scenario, 1.0, audit)
        logged = self.logged_return(scenario)
        if self.floor:
            believed = (trial := self.trial(audit, horizon)).plant
            estimate = trial.estimate(actor, None if starts is None else scenario)
            verdict = with_trial(weigh(estimate, logged, believed.error, horizon))
        else:
            believed = compared.believed
            verdict = weigh(compared.estimate(), logged, believed.error, horizon, plant.has_loads)
        verdict = with_audit(verdict, audit, isinstance(believed, NarxPlant))
        verdict = replace(verdict, reasons=(*verdict.reasons, *hunting(compared.rollouts)))
        if levels := self.problem.spec.requirements.levels:
            verdict = with_cycling(verdict, compared.rollouts, levels)
        if plant.sign_doubt:
            return with_doubt(verdict, plant.sign_doubt)
        if levels:
            return replace(verdict, logged_travel=self._logged_travel)
        if plant.columns.choices:
            return with_switches(verdict, self._logged_travel)
        margins = loop_margins(compared.rollouts, believed)
        return with_loop(verdict, margins, self._logged_travel, plant.columns)

    def with_limits(self, verdict: Verdict, actor: Actor, starts: Array | None) -> Verdict:
        """Adds whether the controller keeps the objective's limits, if there are any."""
        if not self.problem.objective.requirements.limits:
            return verdict
        scenario = self.scenario(starts, verdict.horizon)
        runs = self._loop(actor, scenario.thinned(self.budget.starts(verdict.horizon)))
        plant, requirements = self.problem.plant, self.problem.objective.requirements
        logged = logged_breaches(requirements, plant.columns, plant.data)
        return with_limits(verdict, self.breaches(runs.observations), logged)

    def breaches(self, observations: Array) -> dict[str, float]:
        plant, requirements = self.problem.plant, self.problem.objective.requirements
        return breaches(requirements, plant.columns, plant.data, observations)

    def trajectories(self, actor: Actor, starts: Array | None, horizon: int) -> Trajectories:
        """A few runs to show."""
        scenario = self.scenario(starts, horizon)
        return self._loop(actor, scenario[:1] if self.problem.plant.replays_log else scenario)

    def _loop(self, actor: Actor, scenario: Scenario) -> Trajectories:
        """With the logged noise in every model, if the plant replays it; or else with none."""
        require_horizon(scenario.horizon)
        if (plant := self.problem.plant).replays_log:
            every = np.arange(1 + plant.variants)
            loop = ClosedLoop.start(self.problem, actor, scenario, members=every)
        else:
            loop = ClosedLoop.start(self.problem, actor, scenario[:_QUIET_RUNS], noisy=False)
        return loop.trajectories(scenario.horizon)

    def logged_return(self, scenario: Scenario) -> float:
        """What the logging policy earned: on the scenario's own rows, if the plant replays them."""
        plant, data = self.problem.plant, self.problem.plant.data
        if not plant.replays_log:
            return logged_return(self.problem, scenario.horizon)
        log = data.summary.stretches
        index = (
            np.arange(len(log)) if scenario.heads is None else scenario.logged_rows(data).ravel()
        )
        rows, previous = log[index], log.actions[index - (ages(log).cpu().numpy()[index] > 0)]
        rewards, _ = self.problem.outcome(rows.states, rows.actions, rows.next_states, previous)
        return float(rewards.mean()) * scenario.horizon

    @property
    def _logged_travel(self) -> tuple[float, ...]:
        if not (log := self.problem.plant.log) or not (joined := log.continues()[:-1]).any():
            return ()
        return tuple(log.actions.diff(dim=0)[joined].abs().mean(0).tolist())
