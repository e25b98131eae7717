"""Plants to run a controller on, row by row, in the user's columns and units."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..data.rows import wrap
from ..identification.state_space.forecasting import filtered
from ..identification.state_space.plant import StateSpacePlant
from ..identification.state_space.scaling import normalised_rows, signals_of
from ..numerics.batches import Array, Index
from ..problem.control_problem import ControlProblem
from ..runtime.state_space import FAR, StateSpace
from ..signals.columns import Columns
from ..signals.transitions import Transitions

#: Given the actions now applied, or None, starts a controller: a map from observations to actions.
Actor = Callable[[Array | None], Callable[[Array], Array]]
# A filter reads this many rows to find the state from which a logged run is played again.
_WARM_UP = 64


class Outcome(NamedTuple):
    """Of one step of a batch: its reward, the chance that the episode goes on, and its support."""

    reward: Array
    survival: Array
    support: Array


class Process(Protocol):
    def observe(self) -> Array: ...

    def step(self, actions: Array) -> Outcome: ...


class Delayed:
    """An `Actor` as a policy of the one-step model, whose actions are those that take effect."""

    def __init__(self, actor: Actor, columns: Columns, dead_time: int, idle: Tensor) -> None:
        self._actor, self._columns, self._dead_time, self._idle = actor, columns, dead_time, idle
        self.restart()

    def restart(self, previous: Tensor | None = None) -> None:
        """Begins new runs, given the actions now applied if they are known."""
        self._act: Callable[[Array], Array] | None = None
        self._previous = previous

    def __call__(self, states: Tensor) -> Tensor:
        if self._act is None:
            held = self._previous
            self._act = self._actor(None if held is None else held.cpu().numpy())
            held = self._idle.expand(len(states), -1) if held is None else held
            self._pending = deque([held] * self._dead_time)
        self._pending.append(
            states.new_tensor(self._act(self._columns.restore(states).cpu().numpy()))
        )
        return self._pending.popleft()


class MarkovProcess:
    """The one-step model without noise, from a batch of its states."""

    def __init__(
        self, problem: ControlProblem, columns: Columns, dead_time: int, states: Tensor
    ) -> None:
        self._problem, self._columns, self._states = problem, columns, states
        self._pending = deque(
            [problem.plant.normaliser.action_centre.expand(len(states), -1)] * dead_time
        )

    def observe(self) -> Array:
        return self._columns.restore(self._states).cpu().numpy()

    def step(self, actions: Array) -> Outcome:
        self._pending.append(self._states.new_tensor(actions))
        problem, states, taken = self._problem, self._states, self._pending.popleft()
        self._states = problem.plant.step(states, taken)
        found = (
            *problem.outcome(states, taken, self._states),
            problem.uncertainty.support(states, taken),
        )
        return Outcome(*(part.cpu().numpy() for part in found))


class Scenario(NamedTuple):
    """What a batch of runs starts from and meets, normalised. The last of each series holds on.

    Attributes:
        state: Shape (runs, n).
        actions: The last ``dead_time + 1``, the oldest first; shape (rows, runs, m).
        rows: Observations, for their set-points and disturbances; shape (steps, runs, columns).
        innovations: Shape (steps, runs, p); they repeat.
    """

    state: Array
    actions: Array
    rows: Array
    innovations: Array

    @classmethod
    def logged(cls, plant: StateSpacePlant, log: Transitions, index: Index) -> "Scenario":
        """The log's own rows ``index``, shape (steps, runs), with all that disturbed them."""
        signals, model = signals_of(plant.scales, log), plant.model
        first, states = index[0] - signals.age[index[0]], np.empty((*index.shape, model.order))
        warm_ups, u = np.minimum(index[0] - first, _WARM_UP), signals.delayed(model.dead_time)
        for warm_up in np.unique(warm_ups):
            runs = warm_ups == warm_up
            read = index[0, runs] + np.arange(-max(warm_up, 1), len(index) - 1)[:, None]
            read = np.maximum(read, first[runs])
            known = signals.outputs[read], u[read], signals.disturbances[read]
            steps = filtered(model, plant.noise, plant.anchors, *known)
            states[:, runs] = np.array(list(steps))[-len(index) :]
        features = model.features(states, signals.disturbances[index])
        errors = signals.outputs[index] - model.output(features)
        past = np.maximum(index[0] + np.arange(-model.dead_time - 1, 0)[:, None], first)
        return cls(
            states[0], signals.actions[past], normalised_rows(plant.scales, log)[index], errors
        )

    def starting_at(self, plant: StateSpacePlant, observations: Array) -> "Scenario":
        """The same noise from other first observations, whose set-points and disturbances hold.

        The plant is as nearly at rest as they allow.
        """
        rows = plant.scales.normalise(observations)
        states, held = plant.at_rest(rows)
        noise = self.innovations[:, np.arange(len(rows)) % len(self.state)]
        return Scenario(states, held[None].repeat(len(self.actions), 0), rows[None], noise)


class StateSpaceProcess:
    """Each of some models through each run of a scenario; the batch has the first model's first."""

    def __init__(
        self,
        plant: StateSpacePlant,
        models: Sequence[StateSpace],
        scenario: Scenario,
        reward: Callable[[Array, Array, Array], Array],
    ) -> None:
        self._plant, self._models, self._scenario, self._reward = plant, models, scenario, reward
        self._states, self._time = [scenario.state] * len(models), 0
        last, *pending = np.tile(scenario.actions, (1, len(models), 1))
        self._pending = deque(pending)
        self.previous = plant.scales.denormalise_actions([last, *pending][-1])
        self._read()

    def _read(self) -> None:
        scenario, scales = self._scenario, self._plant.scales
        rows = scenario.rows[min(self._time, len(scenario.rows) - 1)]
        self._noise = scenario.innovations[self._time % len(scenario.innovations)]
        pairs = zip(self._models, self._states, strict=True)
        self._features = [model.features(x, scales.disturbances(rows)) for model, x in pairs]
        outputs = np.array(list(map(StateSpace.output, self._models, self._features))) + self._noise
        self._rows = scales.with_outputs(rows, outputs).reshape(-1, rows.shape[1])

    def observe(self) -> Array:
        observations = self._plant.scales.denormalise(self._rows)
        angles = list(self._plant.scales.columns.angles)
        observations[:, angles] = wrap(observations[:, angles])
        return observations

    def step(self, actions: Array) -> Outcome:
        reward, self.previous = self._reward(self.observe(), actions, self.previous), actions
        rows = self._rows
        return Outcome(
            reward, np.ones_like(reward), self._plant.support(rows, self.advance(actions))
        )

    def advance(self, actions: Array) -> Array:
        """Takes a step, and gives the normalised actions that reached the plant."""
        self._pending.append(self._plant.scales.normalise_actions(actions))
        u = self._pending.popleft()
        parts = zip(self._models, self._features, np.split(u, len(self._models)), strict=True)
        self._states = [
            (model.step(features, model.drive(own)) + self._noise @ model.innovation_gain.T).clip(
                -FAR, FAR
            )
            for model, features, own in parts
        ]
        self._time += 1
        self._read()
        return u


class Trajectories(NamedTuple):
    """Time first: the observations, the actions taken on them, their rewards and their support."""

    observations: Array
    actions: Array
    rewards: Array
    support: Array


@torch.no_grad()
def close_loop(
    process: Process, act: Callable[[Array], Array], bounds: Array, steps: int
) -> Trajectories:
    rows = []
    for _ in range(steps):
        observations = process.observe()
        actions = act(observations).clip(*bounds)
        reward, _, support = process.step(actions)
        rows.append((observations, actions, reward, support))
    return Trajectories(*map(np.array, zip(*rows, strict=True)))
