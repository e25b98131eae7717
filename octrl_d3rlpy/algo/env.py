"""The world model as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete

from ..pipeline.model import Model
from ..simulation.closed_loop import ClosedLoop
from .arrays import Array, as_batch


class WorldEnv(gymnasium.Env[Array, Array]):
    """Simulates the learned system, in the dataset's columns and units.

    An episode begins at one of the logged starts, or at ``options["observation"]``. It terminates
    with the learned probability and is truncated after ``horizon`` steps. Actions are clipped to
    their bounds. Each step's ``info["support"]`` tells how far to believe it.

    Hidden state and dead time are simulated, so run ``algo.controller()`` on it. With a Kalman
    filter's model, an episode from a logged start also meets the set-points and disturbances that
    followed in the log, and the ``info`` of its reset has the ``"action"`` applied until then.
    Otherwise they hold.
    """

    def __init__(self, model: Model, bounds: tuple[Array, Array], horizon: int):
        self._model, self._horizon = model, horizon
        self._loop: ClosedLoop | None = None
        self._action = np.zeros((1, len(model.columns.action)))
        self._steps = 0
        self._size = len(model.columns.state)
        self.observation_space = Box(-np.inf, np.inf, (self._size,), np.float32)
        low, high = (bound.astype(np.float32) for bound in bounds)
        self.action_space: Any = Box(low, high)
        if choices := model.columns.choices:  # Of numbers with gaps, `step` refuses the others.
            self.action_space = Discrete(choices[-1] - choices[0] + 1, start=choices[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        start = None
        if options and "observation" in options:
            start = as_batch([options["observation"]], self._size, "[options['observation']]")
        scenario = self._model.episode(start, self._horizon, self.np_random)
        simulation = self._model.plant.start(scenario, noisy=False)
        self._loop = ClosedLoop(self._model.problem, simulation, self._given_action)
        self._steps = 0
        info: dict[str, Any] = {}
        if scenario.applied is not None:
            applied, columns = scenario.applied[0].cpu().numpy(), self._model.columns
            info["action"] = int(columns.chosen(applied)) if columns.choices else applied
        return self._loop.simulation.observe()[0].astype(np.float32), info

    def _given_action(self, _: Array) -> Array:
        """The loop's controller is whoever calls `step`."""
        return self._action

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._loop is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        space, columns = self.action_space, self._model.columns
        if columns.choices:
            self._action = columns.one_hot([action], "The action")
        else:
            self._action = as_batch([action], space.shape[0], "[action]").clip(
                space.low, space.high
            )
        run = self._loop.run(1)
        self._steps += 1
        return (
            self._loop.simulation.observe()[0].astype(np.float32),
            float(run.rewards[0, 0]),
            bool(self.np_random.random() < 1 - float(run.alive[1, 0])),
            self._steps >= self._horizon,
            {"support": float(self._model.plant.support(run.states[0], run.actions[0])[0])},
        )
