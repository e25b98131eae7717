"""A controller on a state-space plant, as the log's set-points and upsets play again."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..identification.state_space.plant import PLAUSIBLE_MODELS, StateSpacePlant
from ..identification.stretches import ages, rows_left
from ..numerics.batches import Array, Index
from ..problem.control_problem import ControlProblem
from ..problem.requirements import Requirements
from ..signals.transitions import Transitions
from ..simulation.processes import Actor, Scenario, StateSpaceProcess, Trajectories, close_loop
from ..simulation.trial import Trial
from ..simulation.worlds import Step
from .returns import Experiment, require_horizon

# The held-out error is taken this many rows beyond twice the dead time.
_LEAD = 16
# Runs from given starts share this many pieces of the logged noise.
_NOISES = 8


@dataclass(frozen=True)
class Replay:
    """The state-space model as a `World`, which meets its own one-step errors on the log again."""

    variants: ClassVar[int] = PLAUSIBLE_MODELS

    plant: StateSpacePlant
    problem: ControlProblem
    requirements: Requirements

    @property
    def log(self) -> Transitions:
        assert self.problem.plant.summary.stretches is not None
        return self.problem.plant.summary.stretches

    @cached_property
    def _left(self) -> Index:
        return rows_left(self.log).cpu().numpy()

    @property
    def longest(self) -> int:
        """The rows in the longest logged stretch."""
        return int(self._left.max()) + 1

    @property
    def error(self) -> float:
        return self.plant.relative_error(2 * self.plant.model.dead_time + _LEAD)

    def _rows(self, heads: Index) -> Index:
        """Shape (steps, runs), for as long as every run's stretch lasts."""
        return heads + np.arange(self._left[heads].min() + 1)[:, None]

    def reward(self, observations: Array, actions: Array, previous: Array) -> Array:
        """Of rows, less the cost of their moves."""
        columns, device = self.plant.scales.columns, self.problem.plant.device
        states = columns.embed(torch.tensor(observations, device=device))
        earned = self.problem.objective.reward(states, states.new_tensor(actions), states)
        prices = self.requirements.rate_costs(actions.shape[1])
        return earned.cpu().numpy() - (actions - previous) ** 2 @ prices

    def logged_return(self, trial: Trial, horizon: int) -> float:
        """What the logging controller earned on the trial's rows, or else on all of them."""
        rows = np.arange(len(self.log))
        if trial.heads is not None:
            rows = self._rows(trial.heads)[:horizon].ravel()
        observations = self.plant.scales.columns.restore(self.log.states).cpu().numpy()
        actions, before = self.log.actions.cpu().numpy(), ages(self.log).cpu().numpy()[rows] > 0
        rewards = self.reward(observations[rows], actions[rows], actions[rows - before])
        return float(rewards.mean()) * horizon

    def scenario(self, trial: Trial, runs: Index, horizon: int) -> Scenario:
        """Runs from starts of the user's own borrow the noise of the longest logged stretch."""
        if trial.heads is not None:
            return Scenario.logged(self.plant, self.log, self._rows(trial.heads[runs])[:horizon])
        first, length = self._left.argmax(), self.longest
        settled = min(self.plant.model.dead_time + _LEAD, length // 4)
        heads = np.linspace(settled, max(length - horizon, settled), _NOISES).astype(int)
        noisy = Scenario.logged(self.plant, self.log, self._rows(first + heads)[:horizon])
        starts = self.plant.scales.columns.restore(trial.starts[runs]).cpu().numpy()
        return noisy.starting_at(self.plant, starts)

    def _stepping(self, process: StateSpaceProcess, models: int) -> Step:
        """A process has each model's runs together, and a `Step` each run's models."""

        def step(states: Tensor, actions: Tensor) -> Tensor:
            process.advance(
                actions.unflatten(0, (-1, models)).transpose(0, 1).flatten(0, 1).cpu().numpy()
            )
            arrivals = self.plant.scales.columns.embed(states.new_tensor(process.observe()))
            return arrivals.unflatten(0, (models, -1)).transpose(0, 1).flatten(0, 1)

        return step

    def simulator(self, trial: Trial, runs: Index, horizon: int, varied: bool) -> Step:
        models = self.plant.plausible if varied else [self.plant.model]
        process = StateSpaceProcess(
            self.plant, models, self.scenario(trial, runs, horizon), self.reward
        )
        return self._stepping(process, len(models))

    def quiet_process(self, trial: Trial, runs: Index, horizon: int) -> StateSpaceProcess:
        scenario = self.scenario(trial, runs, horizon)
        quiet = scenario._replace(innovations=0 * scenario.innovations)
        return StateSpaceProcess(self.plant, [self.plant.model], quiet, self.reward)

    def quiet(self, trial: Trial, runs: Index) -> Step:
        return self._stepping(self.quiet_process(trial, runs, 1), 1)

    def trajectories(self, actor: Actor, trial: Trial, runs: Index, horizon: int) -> Trajectories:
        """These runs in the fitted model, and then in each plausible one."""
        require_horizon(horizon)
        models, bounds = (self.plant.model, *self.plant.plausible), self.problem.bounds_array
        process = StateSpaceProcess(
            self.plant, models, self.scenario(trial, runs, horizon), self.reward
        )
        return close_loop(process, actor(process.previous.clip(*bounds)), bounds, horizon)


@dataclass(frozen=True, kw_only=True)
class ReplayExperiment(Experiment):
    """A state-space model holds throughout the logged ranges."""

    plant: StateSpacePlant

    def out_of_support(self, states: Tensor, actions: Tensor) -> Tensor:
        scales = self.plant.scales
        rows = scales.normalise(scales.columns.restore(states).cpu().numpy())
        support = self.plant.support(rows, scales.normalise_actions(actions.cpu().numpy()))
        return (1 - 2 * states.new_tensor(support)).clamp(min=0)
