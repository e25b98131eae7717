"""A `Model` whose plant is a state-space model, and whose policy plans."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from torch import Tensor

from ..controllers.base import BatchController
from ..controllers.predictive import PredictiveController
from ..numerics.batches import Array
from ..ope.replay import Replay
from ..ope.returns import ReturnEstimate
from ..ope.verdict import Verdict, weigh
from ..policies.predictive import PredictivePolicy
from ..records import record
from ..simulation.processes import Actor, Process, StateSpaceProcess, Trajectories
from .model import Model


@record("PredictiveModel")
@dataclass(frozen=True)
class PredictiveModel(Model):
    """Its ``problem`` gives the objective and the log, and ``solved.plant`` the dynamics."""

    solved: PredictivePolicy = field()  # type: ignore[assignment]

    @cached_property
    def replay(self) -> Replay:
        is_slow = not self.solved.cost.is_quadratic
        return Replay(self.solved.plant, self.problem, self.settings.requirements, is_slow)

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
        return self.replay.model_error

    def start(self, action: Array | None) -> BatchController:
        return PredictiveController(self.solved, action)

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

    def estimate_return(
        self, actor: Actor | None, starts: Array | None, horizon: int, gamma: float
    ) -> ReturnEstimate:
        return self.replay.estimate(self.replay.run(actor or self.actor, starts, horizon), gamma)

    def verdict(self, actor: Actor | None, starts: Array | None, horizon: int | None) -> Verdict:
        replay, horizon = self.replay, horizon or self.replay.usual_horizon
        runs = replay.run(actor or self.actor, starts, horizon)
        verdict = weigh(
            replay.estimate(runs, 1.0), replay.logged_return(horizon), replay.model_error, horizon
        )
        return self._with_limits(verdict, _side_by_side(runs))

    def trajectories(self, actor: Actor | None, starts: Array | None, horizon: int) -> Trajectories:
        """The first of the logged scenarios, in each plausible model."""
        runs = self.replay.run(actor or self.actor, starts, horizon)
        return Trajectories(*(part[:, :, 0] for part in runs))

    def process(self, start: Array | None, horizon: int, random: np.random.Generator) -> Process:
        scenario, plant = self.replay.scenario(start, horizon + 1, random), self.solved.plant
        quiet = scenario._replace(innovations=0 * scenario.innovations)
        return StateSpaceProcess(plant, [plant.model], quiet, self.replay.reward)


def _side_by_side(runs: Trajectories) -> Trajectories:
    return Trajectories(*(part.reshape(len(part), -1, *part.shape[3:]) for part in runs))
