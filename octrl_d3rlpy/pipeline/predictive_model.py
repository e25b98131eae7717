"""A `Model` whose plant is a state-space model, and whose policy plans."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from torch import Tensor

from ..export.linearisation import HiddenPlant
from ..numerics.batches import Array
from ..ope.replay import Replay, ReplayExperiment
from ..ope.returns import Experiment
from ..policies.predictive import PredictivePolicy
from ..problem.plain import OpaqueReward
from ..records import record
from ..runtime.predictive import Predictive
from ..simulation.processes import Actor, Delayed, Process, Trajectories
from ..simulation.trial import Trial
from ..simulation.worlds import World
from .model import Model

# Budgets: the steps of a verdict; those that the fitted model is given in all, and each plausible
# one; and the runs.
_HORIZON, _STEPS, _VARIED_STEPS, _MAX_RUNS = 500, 3200, 600, 32


@record("PredictiveModel")
@dataclass(frozen=True)
class PredictiveModel(Model):
    """Its ``problem`` gives the objective and the log, and ``solved.plant`` the dynamics."""

    solved: PredictivePolicy = field()  # type: ignore[assignment]

    @cached_property
    def replay(self) -> Replay:
        return Replay(self.solved.plant, self.problem, self.settings.requirements)

    @property
    def choices(self) -> dict[str, Any]:
        return self.solved.choices | self.problem.spec.choices

    @property
    def needs_past(self) -> bool:
        return bool(self.settings.memory) or self.settings.requirements.needs_last_action

    @property
    def is_feedback_law(self) -> bool:
        return False

    @property
    def gamma(self) -> float:
        return self.solved.horizon.gamma

    @property
    def holdout_error(self) -> float:
        return self.replay.error

    @cached_property
    def description(self) -> Predictive:
        return self.solved.plain

    @property
    def obstacle(self) -> str | None:
        reward = self.solved.planner.cost.reward
        return f"a planner under {reward.obstacle}" if isinstance(reward, OpaqueReward) else None

    @property
    def _linearisable(self) -> HiddenPlant:
        return HiddenPlant(self.solved.plant)

    def actor(self, action: Array | None) -> Callable[[Array], Array]:
        return self.description.start(action).step

    def act(self, observations: Tensor) -> Tensor:
        self.require_stateless()
        rows = self.solved.plant.scales.normalise(observations.cpu().numpy())
        return observations.new_tensor(
            self.solved.plant.scales.denormalise_actions(self.solved.act(rows))
        )

    def value(self, observations: Tensor) -> NoReturn:
        self.require_stateless()
        raise ValueError(
            "This policy plans ahead, and keeps no value function. Use estimate_return."
        )

    def action_value(self, observations: Tensor, actions: Tensor) -> NoReturn:
        self.value(observations)

    def reward(self, observations: Tensor, actions: Tensor) -> Tensor:
        states = self.columns.embed(observations)
        return self.problem.objective.reward(states, actions, states)

    def step(self, observations: Tensor, actions: Tensor) -> Tensor:
        self.require_stateless()
        plant, scales = self.solved.plant, self.solved.plant.scales
        rows = scales.normalise(observations.cpu().numpy())
        disturbances, drive = (
            scales.disturbances(rows),
            plant.model.drive(scales.normalise_actions(actions.cpu().numpy())),
        )
        x = plant.model.step(plant.model.features(plant.state_at(rows), disturbances), drive)
        outputs = plant.model.output(plant.model.features(x, disturbances))
        return observations.new_tensor(scales.denormalise(scales.with_outputs(rows, outputs)))

    def support(self, observations: Tensor, actions: Tensor | None = None) -> Tensor:
        plant = self.solved.plant
        u = None if actions is None else plant.scales.normalise_actions(actions.cpu().numpy())
        return observations.new_tensor(
            plant.support(plant.scales.normalise(observations.cpu().numpy()), u)
        )

    def simulate(self, observations: Array, actions: Array, warmup: int) -> Array:
        return self.solved.plant.simulate(observations, actions, warmup)

    @property
    def usual_horizon(self) -> int:
        return min(super().usual_horizon, _HORIZON)

    @property
    def _world(self) -> World:
        return self.replay

    def _runs(self, steps: int, horizon: int) -> int:
        """As many as a budget of steps allows; half of that for a cost that is slow to plan for."""
        return int(
            np.clip(steps // (horizon * (2 - self.solved.planner.cost.is_quadratic)), 1, _MAX_RUNS)
        )

    def _experiment(
        self, actor: Actor | None, trial: Trial, horizon: int, gamma: float
    ) -> Experiment:
        return ReplayExperiment(
            self.problem,
            Delayed(actor or self.actor, self.columns, 0, self.plant.normaliser.action_centre),
            trial,
            horizon,
            gamma,
            self.settings.seed,
            move_costs=self.settings.requirements.action_rate_cost,
            most_runs=(_MAX_RUNS, self._runs(_VARIED_STEPS, horizon)),
            plant=self.solved.plant,
        )

    def trial(self, starts: Array | None, horizon: int) -> Trial:
        """Planning is slow, so it takes over at only some of the logged rows."""
        if starts is not None:
            return Trial(self._starts(starts))
        trial = Trial.taking_over(self.plant, min(horizon, self.replay.longest))
        return trial.thinned(self._runs(_STEPS, horizon))

    def _first_runs(self, starts: Array | None, horizon: int) -> Trial:
        return self.trial(starts, horizon)

    def _logged_return(self, trial: Trial, horizon: int) -> float:
        return self.replay.logged_return(trial, horizon)

    def _runs_for_limits(
        self, actor: Actor | None, starts: Array | None, horizon: int
    ) -> Trajectories:
        trial = self.trial(starts, horizon).thinned(self._runs(_STEPS, horizon))
        runs = np.arange(len(trial.starts))
        return self.replay.trajectories(actor or self.actor, trial, runs, horizon)

    def trajectories(self, actor: Actor | None, starts: Array | None, horizon: int) -> Trajectories:
        """The first of the logged scenarios, in each plausible model."""
        trial = self.trial(starts, horizon)
        return self.replay.trajectories(actor or self.actor, trial, np.zeros(1, int), horizon)

    def process(self, start: Array | None, horizon: int, random: np.random.Generator) -> Process:
        trial = self.trial(start, horizon + 1)
        return self.replay.quiet_process(
            trial, random.integers(len(trial.starts), size=1), horizon + 1
        )
