"""States that follow a noisy closed loop, on which a value function is fitted."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..identification.time_scales import TimeScales
from ..numerics.linalg import in_chunks
from ..numerics.sampling import Rng
from ..policies.greedy import epsilon_greedy
from ..problem.control_problem import ControlProblem
from ..simulation.rollout import RUNAWAY, StateFeedback

# The number of particles: a budget.
_COUNT = 384
# Moves of each particle in a round: a budget, which also bounds the length of a return.
_MOVES = 16
# The share of the particles that start again after a round, so that not all gather at the goal.
_RESTART_SHARE = 0.25
# The pool that they start from: states drawn from the logged starts, from rewarded states, from any
# logged states and from evenly spread ones. Their proportions decide where the value is fitted.
_ORIGINS = (2000, 1200, 2200, 600)
# The most steps for which a move holds its action. A longer hold sees further, but acts coarsely.
_MAX_HOLD = 4
# A hold is cut short before full action shifts the state by more than this many half-ranges.
_EFFECT = 0.1
# It is cut short before the fastest pole turns by more than this many radians.
_TURN = 0.8
# It is cut short before more than this share of the discount's horizon passes.
_HORIZON_SHARE = 0.04
# The step of central differences for the gain of an actuator with a curve, in half-ranges.
_NUDGE = 0.05


class Paths(NamedTuple):
    """One round, time first.

    Attributes:
        states: Shape (moves + 1, n, d).
        actions: The policy's own, without the noise; shape (moves, n, m). Of a finite set, those
            that were taken.
        gains: The next state by the action, in their own units; shape (moves, n, m, d).
        ending: The probability that arriving in each state ends the episode.
    """

    states: Tensor
    actions: Tensor
    gains: Tensor
    ending: Tensor


class Particles:
    """They go on from round to round, so they gather where the policy takes the plant.

    They start again from ``origins``, or else from all over the data.

    Attributes:
        hold: The steps of the problem in one move.
    """

    def __init__(self, problem: ControlProblem, rng: Rng, origins: Tensor | None = None) -> None:
        self._problem, self._rng, plant = problem, rng, problem.plant
        scales = TimeScales.of(plant, problem.bounds)
        pace = plant.stride * max(scales.effect / _EFFECT, scales.rate / _TURN)
        pace = max(pace, (1 - problem.spec.gamma) / _HORIZON_SHARE, 1 / _MAX_HOLD)
        self.hold = max(int(1 / pace), 1)
        if origins is None:
            sources = plant.starts, self._rewarded(), plant.sample.states, plant.landmarks
            origins = torch.cat(list(map(rng.rows, sources, _ORIGINS)))
        self._origins = origins
        self._states = rng.rows(self._origins, _COUNT)

    def _rewarded(self) -> Tensor:
        """Logged states, drawn in proportion to their reward above the worst."""
        objective, summary = self._problem.objective, self._problem.plant.summary
        if objective.ending_is_goal:
            return summary.endings.states
        rows = summary.kept
        rewards = in_chunks(objective.state_reward, rows.states, rows.actions)
        chances = (rewards - rewards.quantile(0.5)).clamp(
            min=0
        ).square() + 1e-12 * objective.scale**2
        return rows.states[self._rng.choice(chances, _ORIGINS[1])]

    def run(self, policy: StateFeedback, noise: float | Tensor) -> Paths:
        """Moves on, with action noise of this many half-ranges on average.

        Of a finite set, up to this share of the actions are random.
        """
        plant, (low, high), rng = self._problem.plant, self._problem.bounds, self._rng
        shares, finite = noise * rng.uniform(_COUNT, 1), self._problem.finite_actions
        spread = shares * (high - low)
        states, actions, gains = [self._states], [], []
        for _ in range(_MOVES):
            actions.append(policy(states[-1]))
            if finite is None:
                noisy = (actions[-1] + spread * rng.normal(_COUNT, len(low))).clamp(low, high)
            else:
                noisy = actions[-1] = epsilon_greedy(actions[-1], finite, shares, rng)
            arrival, gain = self._move(states[-1], noisy)
            states.append(arrival)
            gains.append(gain)
        ending = torch.stack(list(map(plant.termination_probability, states)))
        goes_on = rng.uniform(_COUNT) < (1 - _RESTART_SHARE) * (1 - ending).prod(0)
        self._states = torch.where(goes_on[:, None], states[-1], rng.rows(self._origins, _COUNT))
        return Paths(torch.stack(states), torch.stack(actions), torch.stack(gains), ending)

    def _move(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        plant, normaliser = self._problem.plant, self._problem.plant.normaliser
        x, u = normaliser.normalise(states), normaliser.normalise_actions(actions)
        model, evaluated = plant.dynamics.mean, []

        def velocity(x: Tensor, u: Tensor) -> Tensor:
            evaluated.append(model.affine(x))
            return model.apply(evaluated[-1], u)

        if plant.is_noisy:
            x = x + self.hold**0.5 * self._rng.normal(*x.shape) @ plant.noise_root
        for _ in range(self.hold):
            x = (x + plant.change(velocity, x, u)).clamp(-RUNAWAY, RUNAWAY)
        x = normaliser.project(x).clamp(-RUNAWAY, RUNAWAY)
        midway, nudges = evaluated[len(evaluated) // 2], _NUDGE * torch.eye(u.shape[1]).to(u)
        gain = midway[:, 1:]
        if model.design.curve != "none":
            rises = [model.apply(midway, u + du) - model.apply(midway, u - du) for du in nudges]
            gain = torch.stack(rises, 1) / (2 * _NUDGE)
        units = normaliser.radius / normaliser.action_radius[:, None]
        return normaliser.denormalise(x), self.hold * plant.stride * units * gain
