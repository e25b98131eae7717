"""The Impl: what d3rlpy's own machinery, such as FQE and the checkpointer, calls."""

import warnings
from typing import Any, BinaryIO, ClassVar

import numpy as np
import torch
from d3rlpy.algos import QLearningAlgoImplBase
from d3rlpy.preprocessing import Scaler
from d3rlpy.torch_utility import Modules, TorchMiniBatch
from torch import Tensor

from ..pipeline.model import Model
from ..problem.rewards.function import FunctionReward
from ..storage import model_file
from .arrays import Array, as_batch, evaluate
from .level_options import levels_of
from .options import Options
from .recipe import Bounds, action_bounds, within

# Saving replaces a reward function by a fit, and warns if that errs by this share of its range.
_NOTICEABLE_ERROR = 0.01


def unscaled(batch: Tensor, scaler: Scaler | None) -> Array:
    values = batch.detach().cpu().numpy().astype(np.float64)
    return scaler.reverse_transform_numpy(values) if scaler and scaler.built else values


class OCTRLImpl(QLearningAlgoImplBase):
    """Holds the fitted `Model`, which works in the dataset's units.

    d3rlpy hands an Impl scaled tensors and expects scaled actions back, so the ``inner_`` methods
    undo and redo the scalers. Until it is fitted, it acts as a policy that knows nothing.

    Attributes:
        model: The result of the last fit, if any.
        env_bounds: The action bounds of the environment it was built with, if any.
        clip: Bounds to which actions are clipped for the time being, if any.
    """

    is_discrete: ClassVar[bool] = False
    clip: Bounds = (None, None)

    def __init__(self, state_size: int, action_size: int, config: Options, device: str):
        super().__init__((state_size,), action_size, Modules(), device)
        self._config = config
        self.state_size = state_size
        self.model: Model | None = None
        self.env_bounds: Bounds = (None, None)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The actions to explore in, each of shape (m,): the best known bounds, or else ±1."""
        if self.model is not None:
            cost = self.model.problem.objective.cost
            low, high = (
                within((cost.low, cost.high), self.clip)
                if any(self.clip)
                else (cost.low, cost.high)
            )
        else:
            low, high = action_bounds(self._config, self.action_size, self.env_bounds)
        lower = np.minimum(high or 1.0, 1.0) - 2.0 if low is None else np.array(low)
        upper = np.maximum(lower, -1.0) + 2.0 if high is None else np.array(high)
        return np.resize(lower, self.action_size), np.resize(upper, self.action_size)

    def as_actions(self, actions: Any) -> Array:
        """Checks a user's batch of actions, and gives them as the model takes them."""
        return as_batch(actions, self.action_size, "actions")

    def act(self, observations: Tensor) -> Tensor:
        """The greedy action, in the dataset's units; zero, within the bounds, before a fit."""
        if self.model is not None:
            actions = self.model.act(observations)
            return (
                actions.clamp(*map(actions.new_tensor, self.bounds)) if any(self.clip) else actions
            )
        idle = observations.new_tensor(np.clip(0.0, *self.bounds).tolist())
        return self._at_levels(torch.zeros_like(observations[:, :1]) + idle)

    def explore(self, observations: Tensor) -> Tensor:
        """The greedy action with Gaussian noise; uniform within the bounds before a fit.

        Noise would seldom carry an action to another level, so that share of levels is random.
        """
        low, high = (observations.new_tensor(bound) for bound in self.bounds)
        actions = self.act(observations)
        if self.model is None:
            return self._at_levels(low + (high - low) * torch.rand_like(actions), epsilon=1)
        noise = self._config.exploration_noise * (high - low) / 2 * torch.randn_like(actions)
        return self._at_levels((actions + noise).clamp(low, high), self._config.exploration_noise)

    def _at_levels(self, actions: Tensor, epsilon: float = 0) -> Tensor:
        """Each staged action at its nearest level, or with this chance at a random one."""
        if (levels := levels_of(self._config.action_levels, None, self.action_size)) is None:
            return actions
        wanted = actions.cpu().numpy()
        chances, shares = torch.rand(2, len(wanted), len(levels.staged)).numpy()
        drawn = (shares * levels.counts).astype(int)
        numbers = np.where(chances < epsilon, drawn, levels.numbers(wanted))
        return actions.new_tensor(levels.placed(wanted, numbers))

    def value(self, observations: Tensor, actions: Tensor | None = None) -> Tensor:
        """Q(s, a), or V(s) given no actions; zero before a fit."""
        if self.model is None:
            return torch.zeros_like(observations[:, 0])
        if actions is None:
            return self.model.value(observations)
        return self.model.action_value(observations, actions)

    def metrics(self) -> dict[str, float]:
        """What d3rlpy logs in place of a loss."""
        if self.model is None:
            return {"transitions": 0.0}
        solution = self.model.policy.solution
        return {
            "transitions": float(self.model.plant.count),
            "model_error": float(self.model.plant.holdout_error),
            "iterations": float(solution.iterations),
            "residual": float(solution.residual),
        }

    def adopt(self, model: Model | None) -> None:
        """Takes over a model that was fitted elsewhere, if its shapes are ours."""
        if model is not None:
            self.require_sizes(len(model.columns.state), len(model.columns.action), "The model")
            if bool(model.columns.choices) != self.is_discrete:
                config = "DiscreteOCTRLConfig" if model.columns.choices else "OCTRLConfig"
                raise ValueError(f"The model has another kind of action. Create it with {config}.")
        self.model = model

    def require_sizes(self, state_size: int, action_size: int, owner: str) -> None:
        if (state_size, action_size) != (self.state_size, self.action_size):
            raise ValueError(
                f"{owner} has {state_size} state and {action_size} action columns, but this "
                f"OCTRL was built for {self.state_size} and {self.action_size}. Create a new one."
            )

    def _scaled_actions(self, policy: Any, x: Tensor) -> Tensor:
        actions = evaluate(policy, self.device, unscaled(x, self._config.observation_scaler))
        scaler = self._config.action_scaler
        if scaler and scaler.built:
            actions = scaler.transform_numpy(actions)
        return x.new_tensor(actions)

    def inner_predict_best_action(self, x: Any) -> Tensor:
        return self._scaled_actions(self.act, x)

    def inner_sample_action(self, x: Any) -> Tensor:
        return self._scaled_actions(self.explore, x)

    def inner_predict_value(self, x: Any, action: Tensor) -> Tensor:
        observations = unscaled(x, self._config.observation_scaler)
        actions = unscaled(action, self._config.action_scaler)
        return action.new_tensor(evaluate(self.value, self.device, observations, actions))

    def inner_update(self, batch: TorchMiniBatch, grad_step: int) -> dict[str, float]:
        return self.metrics()

    def save_model(self, f: BinaryIO) -> None:
        reward = self.model and self.model.problem.spec.reward
        if isinstance(reward, FunctionReward) and reward.function is not None:
            error = reward.approximation.error
            if error > _NOTICEABLE_ERROR * (reward.high - reward.low):
                warnings.warn(
                    f"Of the reward function only a fit is saved, with an RMS error of "
                    f"{error:.3g}. A loaded model's estimates, lookahead and planner use that. "
                    "To save the reward exactly, give it as a formula.",
                    stacklevel=3,
                )
        f.write(model_file.dumps(self.model))

    def load_model(self, f: BinaryIO) -> None:
        self.adopt(model_file.loads(f.read(), self.device, getattr(f, "name", "The model")))

    def copy_policy_from(self, impl: QLearningAlgoImplBase) -> None:
        """Copies the whole model, since the policy is the value's maximiser."""
        if not isinstance(impl, OCTRLImpl):
            raise ValueError(
                f"OCTRL can copy only from another OCTRL, not from {type(impl).__name__}: it has "
                "no network to copy weights into. Fit it on data collected with that policy."
            )
        self.adopt(impl.model and impl.model.to(self.device))

    copy_q_function_from = copy_policy_from

    @property
    def policy(self) -> Any:
        raise ValueError(
            "OCTRL has no networks or optimisers to copy. To start a neural algorithm from its "
            "policy, train that on octrl.collect(env)."
        )

    policy_optim = q_function = q_function_optim = policy
