"""The Impl of `DiscreteOCTRL`: whole numbers outside, and one-hot actions in its `Model`."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from ..signals.columns import Columns
from .arrays import Array, evaluate
from .impl import OCTRLImpl, unscaled


class DiscreteOCTRLImpl(OCTRLImpl):
    """`act` and `explore` give choices, shape (n,); `value` takes what `as_actions` gives."""

    is_discrete: ClassVar[bool] = True

    @property
    def columns(self) -> Columns:
        """Before a fit, the choices count from 0."""
        unnamed = Columns.default(self.state_size, 1)
        return self.model.columns if self.model else unnamed.with_choices(range(self.action_size))

    def as_actions(self, actions: Any) -> Array:
        return self.columns.one_hot(actions, "actions")

    def _choices(self, indices: Tensor) -> Tensor:
        return indices.new_tensor(self.columns.choices)[indices]

    def act(self, observations: Tensor) -> Tensor:
        """The greedy choice; the first before a fit."""
        if self.model is None:
            return torch.zeros_like(observations[:, 0]).long()
        return self._choices(self.model.act(observations).float().argmax(1))

    def explore(self, observations: Tensor) -> Tensor:
        """Epsilon-greedy; uniform before a fit."""
        greedy, epsilon = self.act(observations), self._config.exploration_noise
        is_random = torch.rand_like(observations[:, 0]) < (epsilon if self.model else 1)
        return self._choices(torch.randint_like(greedy, self.action_size)).where(is_random, greedy)

    def _scaled_actions(self, policy: Any, x: Tensor) -> Tensor:
        chosen = evaluate(policy, self.device, unscaled(x, self._config.observation_scaler))
        return torch.from_numpy(chosen.copy()).to(x.device)

    def inner_predict_value(self, x: Any, action: Tensor) -> Tensor:
        observations = unscaled(x, self._config.observation_scaler)
        actions = self.as_actions(action.cpu().numpy())
        return x.new_tensor(evaluate(self.value, self.device, observations, actions))
