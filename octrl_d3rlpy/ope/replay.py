"""A controller's return on a state-space plant, as the log's set-points and upsets play again."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ..identification.state_space.plant import StateSpacePlant
from ..numerics.batches import Array, Index
from ..problem.control_problem import ControlProblem
from ..problem.requirements import Requirements
from ..signals.transitions import Transitions
from ..simulation.processes import Actor, Scenario, StateSpaceProcess, Trajectories, close_loop
from .returns import ReturnEstimate, require_horizon

# Budgets: the steps of a verdict, and the steps and the runs that each model is given in all.
_HORIZON, _STEPS, _MAX_RUNS = 500, 2400, 32
# Student's t at 95%, for the seven plausible models.
_QUANTILE = 1.895
# The held-out error is taken this many rows beyond twice the dead time.
_LEAD = 16


@dataclass(frozen=True)
class Replay:
    """Closed-loop runs in the fitted model and in the plausible ones; fewer if ``thrifty``."""

    plant: StateSpacePlant
    problem: ControlProblem
    requirements: Requirements
    thrifty: bool = False

    @property
    def log(self) -> Transitions:
        assert self.problem.plant.summary.stretches is not None
        return self.problem.plant.summary.stretches

    @cached_property
    def _left(self) -> Index:
        """The rows that follow each in its stretch; none for those with too little before them."""
        signals = self.plant.scales.signals(self.log)
        lengths = np.bincount(stretch := signals.starts.cumsum())[stretch]
        settled = signals.age >= np.minimum(self.plant.model.dead_time + _LEAD, lengths // 4)
        return (lengths - signals.age - 1) * settled

    @property
    def usual_horizon(self) -> int:
        return int(np.clip(self._left.max(), 1, _HORIZON))

    @property
    def model_error(self) -> float:
        return self.plant.relative_error(2 * self.plant.model.dead_time + _LEAD)

    def stretches(self, horizon: int, random: np.random.Generator | None = None) -> Index:
        """Logged rows, shape (steps, runs): runs spread evenly over the log, or one at random."""
        steps = min(horizon, self._left.max() + 1)
        heads = np.flatnonzero(self._left >= max(steps - 1, 1))
        count = int(np.clip(_STEPS // (horizon * (1 + self.thrifty)), 1, _MAX_RUNS))
        shares = (np.arange(count) + 0.5) / count if random is None else random.random(1)
        return np.unique(heads[(shares * len(heads)).astype(int)]) + np.arange(steps)[:, None]

    def reward(self, observations: Array, actions: Array, previous: Array) -> Array:
        """Of rows, less the cost of their moves."""
        columns, device = self.plant.scales.columns, self.problem.plant.device
        states = columns.embed(torch.tensor(observations, device=device))
        earned = self.problem.objective.reward(states, states.new_tensor(actions), states)
        return earned.cpu().numpy() - (actions - previous) ** 2 @ self.requirements.rate_costs(
            actions.shape[1]
        )

    def logged_return(self, horizon: int) -> float:
        """What the logging controller earned on the `stretches`, under this objective."""
        rows = self.stretches(horizon).ravel()
        observations = self.plant.scales.columns.restore(self.log.states).cpu().numpy()
        actions, first = self.log.actions.cpu().numpy(), self.plant.scales.signals(self.log).starts
        return (
            float(
                self.reward(observations[rows], actions[rows], actions[rows - ~first[rows]]).mean()
            )
            * horizon
        )

    def scenario(
        self, starts: Array | None, horizon: int, random: np.random.Generator | None = None
    ) -> Scenario:
        logged = Scenario.logged(self.plant, self.log, self.stretches(horizon, random))
        return (
            logged
            if starts is None
            else logged.starting_at(self.plant, starts[:: -(-len(starts) // _MAX_RUNS)])
        )

    def run(self, actor: Actor, starts: Array | None, horizon: int) -> Trajectories:
        """With each array split into (steps, models, runs, ...); the fitted model is the first."""
        require_horizon(horizon)
        models = (self.plant.model, *self.plant.plausible)
        process = StateSpaceProcess(self.plant, models, self.scenario(starts, horizon), self.reward)
        bounds = self.problem.bounds_array
        runs = close_loop(process, actor(process.previous.clip(*bounds)), bounds, horizon)
        return Trajectories(
            *(part.reshape(horizon, len(models), -1, *part.shape[2:]) for part in runs)
        )

    def estimate(self, runs: Trajectories, gamma: float) -> ReturnEstimate:
        """The interval covers the plausible models, the held-out error, and time off the log."""
        objective, weights = self.problem.objective, gamma ** np.arange(len(runs.rewards))
        returns, steps = weights @ runs.rewards.mean(2), weights.sum()
        mean, best = returns[0], max(objective.state_reward.high, runs.rewards[:, 0].max())
        # An error of some share in the response changes what is forgone by about that share.
        variance = (
            np.mean((returns[1:] - mean) ** 2) + (self.model_error * (best * steps - mean)) ** 2
        )
        margin = _QUANTILE * np.sqrt(variance + (objective.state_reward.error * steps / 2) ** 2)
        lost, rewards = (1 - 2 * runs.support[:, 0]).clip(0), runs.rewards[:, 0]
        forgone = weights @ (lost * (best - rewards)).mean(1)
        high = min(mean + margin + forgone, max(best * steps, mean))
        return ReturnEstimate(
            float(mean),
            float(mean - margin - forgone),
            float(high),
            float(weights @ lost.mean(1) / steps),
        )
