"""The algorithm: d3rlpy's interface, and ours beside it, in the dataset's columns and units."""

import copy
import time
import warnings
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from inspect import signature
from io import BytesIO
from numbers import Integral
from typing import Any, ClassVar, Self, TypeAlias

import d3rlpy
import numpy as np
import torch
from d3rlpy.algos import QLearningAlgoBase
from d3rlpy.algos.utility import build_scalers_with_transition_picker
from d3rlpy.base import DeviceArg, LearnableConfigWithShape
from d3rlpy.constants import ActionSpace
from d3rlpy.dataset import ReplayBufferBase, TransitionMiniBatch, create_fifo_replay_buffer
from d3rlpy.logging import LOG
from d3rlpy.types import GymEnv, Shape
from torch import Tensor

from ..compat import attributes
from ..data.streaming.shards import Shards
from ..export.c.source import Footprint
from ..export.formats import CONTROLLERS, export_controller, require_format
from ..export.linearisation import Linearisation
from ..export.traced import export_policy, traceable
from ..files import PathLike, atomic_path
from ..numerics.iteration import Solution
from ..numerics.progress import quiet_unless, stage
from ..ope.change import PlantCheck
from ..ope.returns import ReturnEstimate
from ..ope.verdict import Verdict
from ..pipeline.description import describe
from ..pipeline.learning import (
    Reward,
    extend,
    follow,
    in_order,
    learn,
    restrict_actions,
    retune,
    swap_reward,
)
from ..pipeline.model import Model
from ..problem.costs import ActionCost
from ..problem.rewards.formula import RewardFormula
from ..runtime.controller import Controller
from ..runtime.rows import NOTHING_TO_PREVIEW
from ..signals.columns import Columns
from ..signals.transitions import Source, Transitions
from ..simulation.closed_loop import Actor
from ..simulation.step_response import require_rows
from ..storage.container import write_container
from .actors import Steppable, function_actor, in_logged_terms, steppable_actor
from .arrays import Array, as_batch, as_run, as_sizes, evaluate, on_tensors
from .env import WorldEnv
from .impl import OCTRLImpl
from .inputs import checked_source, continued_columns, dataset_columns, env_bounds, logged_formula
from .level_options import levels_of
from .online import OnlineLearner
from .options import Options
from .recipe import Bounds, make_recipe, reward_scaling, timed, within

Epoch = tuple[int, dict[str, float]]
Policy: TypeAlias = QLearningAlgoBase[Any, Any] | Callable[[Array], Array] | Steppable

# Transitions to collect online before the first fit. Fewer give a policy sooner, on a poorer model.
_FIRST_FIT = 100
_NOT_FITTED = "This OCTRL is not fitted yet. Call fit(dataset) first."

attributes.install()


class OCTRL(QLearningAlgoBase[OCTRLImpl, Options]):
    """O-CTRL as a d3rlpy algorithm. Make one with ``OCTRLConfig().create()``.

    It does not learn by gradient steps: `fit` reads the whole dataset and solves for the policy
    before d3rlpy's first step.

    Examples:
        >>> algo = OCTRLConfig().create()
        >>> epochs = algo.fit(data)
    """

    _impl_class: ClassVar[type[OCTRLImpl]] = OCTRLImpl
    _online: OnlineLearner | None = None  # Follows the buffer that `update` learns from.
    _solved_ahead = False  # Whether `update` is running inside `fitter`.
    _tuned_on = 0  # Transitions in the dataset when the choices were last made.

    def __init__(self, config: Options, device: DeviceArg = False, enable_ddp: bool = False):
        if enable_ddp:
            raise ValueError(
                "OCTRL has no gradients to share, so enable_ddp does not apply. To spread a fit "
                "over machines, use open_shards(..., scheduler=ADDRESS)."
            )
        super().__init__(config, device, enable_ddp)
        try:
            torch.zeros(1, dtype=torch.float64, device=self._device)
        except (RuntimeError, AssertionError, TypeError) as error:
            raise ValueError(f"Cannot compute in float64 on device {self._device!r}.") from error

    def get_action_type(self) -> ActionSpace:
        return ActionSpace.CONTINUOUS

    @property
    def gamma(self) -> float:
        """The discount per step that the policy was solved for, which a fit may have lengthened.

        Examples:
            >>> algo.gamma
            0.99
        """
        model = self._impl and self._impl.model
        return model.gamma if model else self._config.gamma

    def inner_create_impl(self, observation_shape: Shape, action_size: int) -> None:
        size = observation_shape[0]
        if len(observation_shape) != 1 or not isinstance(size, int | np.integer):
            raise ValueError(
                f"OCTRL needs one vector as an observation, not shape {observation_shape}. "
                "Images and tuples are not supported: give the physical state."
            )
        self._impl = self._impl_class(int(size), action_size, self._config, self._device)
        self._online = None

    def build_with_dataset(self, dataset: ReplayBufferBase) -> None:
        """Takes the dataset's shapes and fits the scalers. The first `update` then solves."""
        columns = self._dataset_columns(dataset)
        build_scalers_with_transition_picker(self, dataset)
        self.create_impl((len(columns.state),), len(columns.action))
        self._online = OnlineLearner(dataset, None)

    def build_with_env(self, env: GymEnv) -> None:
        """Takes the environment's shapes and action bounds."""
        bounds = self._env_bounds(env)
        sizes = (
            int(np.prod(space.shape or 0)) for space in (env.observation_space, env.action_space)
        )
        if len(env.observation_space.shape or ()) == 1:  # Images have a refusal of their own.
            Columns.default(*sizes).require_fittable()
        super().build_with_env(env)
        self._built.env_bounds = bounds

    def fit(
        self,
        dataset: ReplayBufferBase | Shards,
        n_steps: int = 1,
        n_steps_per_epoch: int = 10000,
        *args: Any,
        **kwargs: Any,
    ) -> list[Epoch]:
        """Learns the policy from a dataset, replacing whatever was learned before.

        The arguments are d3rlpy's. Any ``n_steps`` gives the solved policy, and the steps only
        drive evaluators, callbacks, loggers and checkpoints. If they come to less than one epoch
        and none of those is asked for, no log folder is made.

        Examples:
            >>> [(epoch, metrics)] = OCTRLConfig().create().fit(data)
            >>> metrics["transitions"]
            999.0
        """
        if 1 <= n_steps < n_steps_per_epoch and not args and kwargs.keys() <= {"show_progress"}:
            with quiet_unless(kwargs.get("show_progress", True)):
                self._learn(dataset)
            self._grad_step += n_steps
            return [(1, self._built.metrics())]
        return super().fit(dataset, n_steps, n_steps_per_epoch, *args, **kwargs)

    def fitter(
        self,
        dataset: ReplayBufferBase | Shards,
        n_steps: int = 1,
        n_steps_per_epoch: int = 10000,
        logging_steps: int = 500,
        *args: Any,
        **kwargs: Any,
    ) -> Generator[Epoch, None, None]:
        """Solves, then runs d3rlpy's loop of epochs, shortened to ``n_steps`` if that is less."""
        if min(n_steps, n_steps_per_epoch) < 1:
            raise ValueError("n_steps and n_steps_per_epoch must be at least 1.")
        given = signature(super().fitter).bind_partial(dataset, 1, 1, 1, *args, **kwargs).arguments
        with quiet_unless(given.get("show_progress", True)):
            self._learn(dataset)
        buffer, per_epoch = self._in_memory(dataset), min(n_steps, n_steps_per_epoch)
        self._solved_ahead = True
        try:
            # d3rlpy's loop fails if its first epoch ends before anything was logged.
            yield from super().fitter(
                buffer, n_steps, per_epoch, min(logging_steps, per_epoch), *args, **kwargs
            )
        finally:
            self._solved_ahead = False

    def partial_fit(self, dataset: ReplayBufferBase | Shards, show_progress: bool = True) -> None:
        """Adds new data to the model without the old, and solves again with the same choices.

        The kernel's centres stay where the first data were. For data from new regions, or twice
        as many, `fit` on everything is better. If `check` finds that a gain or a dead time has
        changed, this warns, and fits the new data alone.

        Examples:
            >>> grown = copy.deepcopy(algo)
            >>> grown.partial_fit(data)  # Here the same rows again.
            >>> grown.model.plant.count
            1998
        """
        with quiet_unless(show_progress):
            self._add(dataset)

    @stage("Checking the data")
    def _add(self, dataset: ReplayBufferBase | Shards) -> None:
        if self._impl is None or self._impl.model is None:
            self._learn(dataset)
            return
        model, source = self.model, self._later(dataset)
        recipe = make_recipe(self._config, model.columns, self._impl.env_bounds, self._device)
        followed = follow(model, source, recipe, logged_formula(dataset, model.columns))
        self._impl.model = followed or extend(model, source, reward_scaling(self._config))

    def _later(self, dataset: ReplayBufferBase | Shards) -> Source:
        columns = continued_columns(self._columns(dataset), self.model.columns)
        return checked_source(dataset, columns, is_first=False)[0]

    def fit_online(
        self, env: GymEnv, buffer: ReplayBufferBase | None = None, *args: Any, **kwargs: Any
    ) -> None:
        """Learns while acting in ``env``; the arguments are d3rlpy's.

        The first fit comes after 100 transitions. New ones are added as in `partial_fit`, at least
        every ``refit_interval`` and at the end. Each time the data double, everything is chosen
        anew, unless that would forget some. A model that is already fitted takes the buffer's first
        contents as known, and is solved again if it could act outside the environment's bounds.

        Examples:
            >>> online = OCTRLConfig().create()
            >>> online.fit_online(algo.as_env(horizon=50), n_steps=120, show_progress=False)
        """
        config = self._config
        if (
            config.memory
            or config.limits
            or config.action_rate_cost
            or config.max_action_change
            or config.min_dwell
            or config.switch_cost
            or (self._impl and self._impl.model and self._impl.model.needs_past)
        ):
            raise ValueError(
                "fit_online takes no memory, limits, dwell or price on moves. Run controller() on "
                "the environment, log that, and add it with partial_fit."
            )
        given = signature(super().fit_online).bind(env, buffer, *args, **kwargs).arguments
        bounds, shown = self._env_bounds(env), given.get("show_progress", True)
        if self._impl is None:
            self.build_with_env(env)
        impl = self._built
        impl.env_bounds = bounds
        if impl.model is not None:
            cost = impl.model.problem.objective.cost
            if (allowed := within((cost.low, cost.high), bounds)) != (cost.low, cost.high):
                with quiet_unless(shown):
                    impl.model = restrict_actions(impl.model, allowed[0] or (), allowed[1] or ())
        if buffer is None:
            buffer = create_fifo_replay_buffer(1_000_000, env=env)
        self._online = OnlineLearner(buffer, impl.model, _FIRST_FIT)
        try:
            with quiet_unless(shown):
                super().fit_online(env, buffer, *args, **kwargs)
                self._catch_up(self._online, patience=1)
        finally:
            self._online = None
        if self._built.model is None:
            warnings.warn(f"OCTRL is unfitted: it needs {_FIRST_FIT} transitions.", stacklevel=2)

    def collect(self, env: GymEnv, *args: Any, **kwargs: Any) -> ReplayBufferBase:
        """Gathers data as in d3rlpy, with actions clipped to the environment's bounds."""
        if self._impl is None:
            self.build_with_env(env)
        self._built.clip = self._env_bounds(env)
        try:
            return super().collect(env, *args, **kwargs)
        finally:
            self._built.clip = (None, None)

    def update(self, batch: TransitionMiniBatch) -> dict[str, float]:
        """Refits if the buffer of `build_with_dataset` or `fit_online` has grown enough.

        The minibatch itself is not read. Returns the model's size, error and convergence.
        """
        impl = self._built
        if self._online is not None:
            known = impl.model.plant.count if impl.model else 0
            self._catch_up(self._online, patience=min(known, self._config.refit_interval))
        elif not self._solved_ahead:
            warnings.warn(
                "OCTRL does not learn from minibatches, so this update changes nothing. Use fit "
                "or partial_fit, or call build_with_dataset(buffer) before the updates.",
                stacklevel=2,
            )
        self._grad_step += 1
        return impl.metrics()

    def with_reward(
        self,
        reward: str | Callable[[Array], Array] | None = None,
        action_cost: float | list[float] | ActionCost | None = None,
        show_progress: bool = True,
    ) -> Self:
        """Returns a new OCTRL that maximises ``reward - action_cost`` on this plant model.

        It needs no dataset and leaves this one as it is.

        Args:
            reward: By default the present state reward. A formula over the model's columns is kept
                and evaluated exactly; if it holds an action, it replaces the action cost too. A
                function maps observations (n, d) to per-step rewards (n,), as NumPy arrays in the
                dataset's own columns and units. It is called exactly, but a saved model keeps only
                the policy and a regression on the function's values.
            action_cost: Weights ``w`` of ``sum(w * a**2)``, or an `ActionCost`. By default the
                present cost. For unordered choices, the price of each.
            show_progress: As in `fit`.

        Examples:
            >>> higher = algo.with_reward("-(level - 0.3)**2")
            >>> print(higher.predict([[0.0]]) > 0)  # It now fills the tank from there.
            [[ True]]
        """
        model, kept = self.model, self._config.action_cost
        cost = self._config.read_cost(action_cost)
        given: Reward | None = None
        if isinstance(reward, str):
            given = RewardFormula.parse(reward, model.columns)
            kept = None if given.uses_actions else kept
        elif callable(reward):
            function = on_tensors(reward, (), "The reward", finite=False)
            given = lambda states: function(model.columns.restore(states))  # noqa: E731
        elif reward is not None:
            raise ValueError(
                f"reward must be a formula or a function of the observations, not {reward!r}."
            )
        config = copy.deepcopy(replace(self._config, action_cost=cost or kept))
        with quiet_unless(show_progress):
            return self._holding(config, swap_reward(model, given, cost, reward_scaling(config)))

    def with_tuning(
        self,
        action_rate_cost: float | list[float] | None = None,
        gain_margin: float | None = None,
        delay_margin: int | None = None,
        min_dwell: int | list[int | None] | None = None,
        switch_cost: float | list[float] | None = None,
        show_progress: bool = True,
    ) -> "OCTRL":
        """Returns a new OCTRL whose planner is tuned again on this plant model.

        It needs no dataset and leaves this one as it is. The settings are the config's, and any
        that is left out stays as it was.

        Examples:
            >>> gentler = algo.with_tuning(gain_margin=3)  # doctest: +SKIP
        """
        model = self.model
        given = {
            "action_rate_cost": action_rate_cost,
            "gain_margin": gain_margin,
            "delay_margin": delay_margin,
            "min_dwell": min_dwell,
            "switch_cost": switch_cost,
        }
        if not model.plant.replays_log:
            raise ValueError(
                "Only a planner can be tuned again, and this policy is a feedback law. Fit again "
                "with the new settings, or read the log with measured for a planner."
            )
        changes: dict[str, Any] = {
            name: value for name, value in given.items() if value is not None
        }
        config = copy.deepcopy(replace(self._config, **changes))
        asked = make_recipe(config, model.columns, (None, None), "cpu").settings
        with quiet_unless(show_progress):
            return self._holding(config, retune(model, asked))

    def _holding(self, config: Options, model: Model) -> Self:
        other = type(self)(config, self._device)
        other.create_impl((self._built.state_size,), self._built.action_size)
        other._built.model = model
        return other

    def save(self, fname: PathLike) -> None:
        """Saves the model and config for ``d3rlpy.load_learnable`` or ``octrl_d3rlpy.load``.

        Examples:
            >>> algo.save("tank.d3")
        """
        impl, config, model = self._built, self._config, BytesIO()
        impl.save_model(model)
        shaped = LearnableConfigWithShape(impl.observation_shape, impl.action_size, config)
        write_container(
            fname, model.getvalue(), shaped.serialize(), d3rlpy.__version__, config.plugin()
        )

    def save_model(self, fname: PathLike) -> None:
        """Saves the model without the config, for ``load_model``."""
        with atomic_path(fname) as temporary, open(temporary, "wb") as file:
            self._built.save_model(file)

    def save_policy(self, fname: PathLike) -> Footprint | None:
        """Exports the policy in the format that the suffix names.

        ``name.c`` writes C99 and ``name.h``, and ``name.npz`` is for ``octrl_d3rlpy.runtime``: both
        hold all of `controller`. TorchScript (``.pt``) and ONNX (``.onnx``) hold `predict`, for any
        batch size.

        Returns:
            For C, the flash, the RAM and the operations that it needs.

        Examples:
            >>> algo.save_policy("tank.c").ram < 16_000  # It also writes tank.h.
            True
        """
        if require_format(fname) in CONTROLLERS:
            if obstacle := self.model.policy.obstacle:
                raise ValueError(f"C and the NumPy runtime cannot hold {obstacle}.")
            return export_controller(self.model.shipped, fname)
        impl = copy.copy(self._built)
        if impl.model and not impl.model.is_feedback_law:
            raise ValueError(
                "TorchScript and ONNX hold a feedback law of one observation, and this policy "
                "remembers or plans. Export it as .c or .npz, or run it with controller()."
            )
        impl.model = traceable(impl.model)
        export_policy(impl.act, impl.state_size, fname)
        return None

    @property
    def _built(self) -> OCTRLImpl:
        if self._impl is None:
            raise ValueError(_NOT_FITTED)
        return self._impl

    @property
    def model(self) -> Model:
        """The plant model, the objective and the policy, as tensors. It is immutable."""
        model = self._built.model
        if model is None:
            raise ValueError(_NOT_FITTED)
        return model

    @property
    def solution(self) -> Solution:
        """The solve that produced the policy: its ``solver``, ``status`` and ``iterations``.

        Examples:
            >>> algo.solution.solver, algo.solution.status
            ('lqr', 'converged')
        """
        return self.model.policy.solution

    @property
    def choices(self) -> dict[str, Any]:
        """The settings that the fit chose. ``OCTRLConfig(pinned=...)`` takes them back.

        Examples:
            >>> algo.choices["value_basis"]
            'quadratic'
        """
        return self.model.choices

    def _ask(self, function: Callable[..., Tensor], observations: Any, actions: Any) -> Array:
        impl = self._built
        batches = [as_batch(observations, impl.state_size, "observations")]
        if actions is not None:
            batches.append(impl.as_actions(actions))
            if len(batches[0]) != len(batches[1]):
                raise ValueError(
                    f"There are {len(batches[0])} observations but {len(batches[1])} actions."
                )
        return evaluate(function, self._device, *batches)

    def predict(self, x: Any) -> Array:
        """Returns the greedy actions, shape (n, m), for observations of shape (n, d).

        It keeps no state, so for a policy that needs the past it raises: use `controller`.

        Examples:
            >>> print(algo.predict([[0.5], [-0.5]]).round(1))
            [[-0.4]
             [ 0.4]]
        """
        impl = self._built
        if impl.model and getattr(x, "shape", None) == (1, impl.state_size) and not any(impl.clip):
            action = impl.model.act_on_one(x)
            if action is not None:
                return action.astype(np.float32)
        return self._ask(impl.act, x, None).astype(np.float32)

    def controller(self, on_fault: Any = None) -> Controller:
        """Returns a new `Controller`, to run the policy on a plant row by row.

        Unlike `predict` it removes the offset that a load leaves, and rides out missing readings.

        Args:
            on_fault: What to do while a sensor is stuck or the plant no longer matches the model:
                ``"hold"`` the action, or go to this safe one. By default it only reports.

        Examples:
            >>> print(algo.controller().step([0.5]).round(1))
            [-0.4]
        """
        return self.model.shipped.controller(on_fault)

    def linearise(self, observation: Any = None, action: Any = None) -> Linearisation:
        """Returns the plant and the controller as linear systems about an operating point.

        Args:
            observation: One row, at which the plant rests. By default, where the loop comes to rest
                in the model, under the set-points and disturbances of the first logged row.
            action: The one that holds it there; by default the model's.

        Returns:
            The ``plant``, the ``controller`` and the ``closed_loop``, each with the matrices ``A``,
            ``B``, ``C`` and ``D``, and with ``to_control()`` for python-control.

        Examples:
            >>> loop = algo.linearise([0.0])
            >>> print(loop.plant.A.round(2), loop.plant.B.round(2))
            [[0.95]] [[0.1]]
        """
        return self.model.linearise(*self._operating_point(observation, action))

    def step_response(
        self,
        rows: int = 200,
        observation: Any = None,
        action: Any = None,
        *,
        size: Any = None,
        interval: bool = False,
    ) -> Array | tuple[Array, Array, Array]:
        """Returns the change of each sensor per unit step of each action, with no controller.

        It is the mean of a step up and a step down in the model, from rest and without noise. If
        the plant runs far beyond the logged range, as an unstable one does, this warns, and the
        response holds its last value from there.

        Args:
            rows: At most 10,000. The step is made in row 0, so row 1 is the first that can show it.
            observation: One row, at which the plant rests. By default a typical logged one.
            action: The one that holds it there; by default the model's.
            size: Of the step, in the action's units: one number, or one for each action. By default
                5% of the logged range; or 15% or 50%, if a dead band weakens a smaller step.
                An action with levels steps between two of them.
            interval: Whether to add the least and the greatest response of the plausible models.

        Returns:
            Shape (rows, sensors, actions), in the user's units. The sensors are the columns of an
            observation that are neither set-points nor disturbances. With ``interval``, three such
            arrays: ``response, low, high``.

        Examples:
            >>> print(algo.step_response()[[0, 1, -1], 0, 0].round(2))
            [0.  0.1 2. ]
            >>> response, low, high = algo.step_response(50, interval=True)
        """
        rows, point = require_rows(rows), self._operating_point(observation, action)
        test = self.model.step_test(*point, as_sizes(size, self._built.action_size))
        each = test.response(rows, varied=interval)
        return (each[:, 0], each.min(1), each.max(1)) if interval else each[:, 0]

    def _operating_point(self, observation: Any, action: Any) -> tuple[Array | None, Array | None]:
        if observation is None and action is not None:
            raise ValueError("Give the observation that this action holds, or leave both out.")
        impl = self._built
        row, held = (
            None if values is None else as_batch([np.ravel(values)], size, name)[0]
            for values, size, name in (
                (observation, impl.state_size, "observation"),
                (action, impl.action_size, "action"),
            )
        )
        return row, held

    def simulate(self, observations: Array, actions: Array, warmup: int = 30) -> Array:
        """Returns the model's free run under logged actions, shaped as ``observations``.

        Args:
            observations: Consecutive rows, shape (n, d). The first ``warmup`` give the state, and
                are returned as they are. Of the rest only set-points and disturbances are read.
            actions: Shape (n, m); each is applied from its row to the next.
            warmup: At least 1. Make it longer than the dead time, and than the plant's fast lags.

        Examples:
            >>> run = algo.simulate(log[["level"]].to_numpy(), log[["pump"]].to_numpy(), warmup=1)
            >>> print(np.abs(run[:, 0] - log.level).max() < 0.01)
            True
        """
        model = self.model
        rows, taken = as_run(observations, actions, warmup, model.columns)
        if warmup < len(rows):
            sensors = list(model.columns.sensors)
            rows[warmup:, sensors] = model.simulate(rows, taken, int(warmup))[:, sensors]
        return rows

    def sample_action(self, x: Any) -> Array:
        """Returns the greedy actions plus ``exploration_noise``, within the bounds.

        Examples:
            >>> algo.sample_action([[0.5]]).shape
            (1, 1)
        """
        return self._ask(self._built.explore, x, None).astype(np.float32)

    def predict_value(self, x: Any, action: Array | None = None) -> Array:
        """Returns ``Q(s, a) = r(s, a) + gamma V(s')``, or ``V(s)`` given no action; shape (n,).

        Values are discounted sums of per-step rewards, after the reward scaler if there is one.

        Examples:
            >>> print(algo.predict_value([[0.5]]).round(1))
            [-1.3]
        """
        return self._ask(self._built.value, x, action).astype(np.float32)

    def predict_next(self, observations: Array, actions: Array) -> Array:
        """Returns the world model's next observations, shape (n, d), with angles in [-pi, pi].

        Examples:
            >>> print(algo.predict_next([[0.0]], [[1.0]]).round(2))
            [[0.1]]
        """
        return self._ask(self.model.step, observations, actions)

    def predict_reward(self, observations: Array, actions: Array) -> Array:
        """Returns the world model's rewards for one step, shape (n,).

        Examples:
            >>> print(algo.predict_reward([[0.5]], [[1.0]]))
            [-0.75]
        """
        return self._ask(self.model.reward, observations, actions)

    def support(self, observations: Array, actions: Array | None = None) -> Array:
        """Scores how well the data cover each state and action; cheap enough for every step.

        Args:
            observations: Shape (n, d).
            actions: Shape (n, m); by default the policy's own.

        Returns:
            Shape (n,), in [0, 1]: 1 is well inside the data, under 0.5 is off known ground.

        Examples:
            >>> print(algo.support([[0.3], [5.0]]) > 0.5)
            [ True False]
        """
        return self._ask(self.model.support, observations, actions)

    def estimate_return(
        self,
        starts: Array | None,
        horizon: int,
        policy: Policy | None = None,
        *,
        gamma: float = 1.0,
        preview: bool | int = False,
    ) -> ReturnEstimate:
        """Estimates a policy's expected return by running it in the world model.

        Args:
            starts: First observations, shape (n, d), or None for the logged episodes' own.
            horizon: Steps in an episode.
            policy: By default our own, as `controller` runs it. Or a d3rlpy algorithm; a function
                from observations (n, d) to actions (n, m); or any object with ``reset`` and
                ``step``, such as a PID. Each simulated plant gets a copy of that object. If its
                ``reset`` takes an argument, that is the action now applied, where the log shows it.
            gamma: Discount per step; none by default.
            preview: Whether the controller is shown the log's own set-points and disturbances
                ahead of time; or for how many rows. A ``step`` that takes ``preview`` gets them.

        Returns:
            The ``mean`` return in the dataset's reward units, a 90% interval from ``low`` to
            ``high``, and ``off_support``, the share of the steps that left the data.

        Examples:
            >>> ours = algo.estimate_return([[0.5]], horizon=50)
            >>> idle = algo.estimate_return([[0.5]], horizon=50, policy=lambda x: 0 * x)
            >>> round(ours.mean, 1), round(idle.mean, 1)
            (-1.3, -2.5)
        """
        if not 0 < gamma <= 1:
            raise ValueError(f"gamma must be above 0 and at most 1, not {gamma!r}.")
        actor, ahead = self._actor(policy, preview), self._preview(preview, starts)
        return self.model.estimate_return(
            actor, self._starts(starts), _horizon(horizon), gamma, ahead
        )

    def verdict(
        self,
        starts: Array | None = None,
        horizon: int | None = None,
        policy: Policy | None = None,
        *,
        preview: bool | int = False,
    ) -> Verdict:
        """Judges whether the policy can be trusted to beat the one that made the logs.

        The arguments are those of `estimate_return`; the horizon defaults to the logs' own.

        Returns:
            The ``level`` (``"good"``, ``"uncertain"`` or ``"poor"``), its ``reasons`` in plain
            words, and the ``estimate``, ``logged_return`` and ``horizon`` behind them; the
            ``findings`` of the tests of the fit's assumptions; and the loop's ``margins``.

        Examples:
            >>> algo.verdict().level
            'good'
        """
        steps = None if horizon is None else _horizon(horizon)
        actor, ahead = self._actor(policy, preview), self._preview(preview, starts)
        return self.model.verdict(actor, self._starts(starts), steps, ahead)

    def check(self, dataset: ReplayBufferBase | Shards) -> PlantCheck:
        """Says whether the plant in a later log has changed since the fit, and how.

        The log needs the model's columns. Any controller may have made it.

        Examples:
            >>> algo.check(data).level
            'unchanged'
        """
        return self.model.check(in_order(self._later(dataset)))

    def as_env(self, horizon: int) -> WorldEnv:
        """Returns the world model as a Gymnasium environment with episodes of ``horizon`` steps.

        Examples:
            >>> env = algo.as_env(horizon=50)
            >>> observation, info = env.reset(options={"observation": [0.4]})
            >>> print(env.step(np.array([0.0]))[0].round(2))
            [0.38]
        """
        return WorldEnv(self.model, self._built.bounds, _horizon(horizon))

    def _starts(self, starts: Array | None) -> Array | None:
        if starts is None:
            return None
        if not len(batch := as_batch(starts, self._built.state_size, "starts")):
            raise ValueError("starts is empty. Pass None to use the logged episodes' starts.")
        return batch

    def _preview(self, preview: Any, starts: Array | None) -> int:
        if not isinstance(preview, Integral) or int(preview) < 0:
            raise ValueError(f"preview must be True or a whole number of rows, not {preview!r}.")
        if preview and starts is not None:
            raise ValueError("A preview comes from the log, so runs begin there. Leave out starts.")
        if preview and not self.model.columns.exogenous:
            raise ValueError(NOTHING_TO_PREVIEW)
        return preview is True or int(preview)

    def _actor(self, policy: Policy | None, preview: int = 0) -> Actor | None:
        if policy is None or policy is self:
            return None
        impl, own = self._built, None
        if isinstance(policy, OCTRL):
            model = policy.model.with_preview if preview else policy.model
            columns, own = model.columns, model.actor
        elif isinstance(policy, Controller):  # It can run a whole batch at once.
            acting = (policy.planner if preview else None) or policy.specification
            columns, own = acting.columns, acting.start
        if own:
            impl.require_sizes(len(columns.state), len(columns.action), "The policy")
            if columns.choices != self.model.columns.choices:
                raise ValueError(
                    "The policy has other choices than this model. Fit both on one log."
                )
            return own
        if isinstance(policy, Steppable):
            return in_logged_terms(partial(steppable_actor, policy), self.model.columns)
        function = policy.predict if isinstance(policy, QLearningAlgoBase) else policy
        if not callable(function):
            raise ValueError(
                "policy must be one of d3rlpy's Q-learning algorithms, a function of the "
                f"observations or an object with reset and step, not a {type(policy).__name__}."
            )
        return in_logged_terms(partial(function_actor, function), self.model.columns)

    def _in_memory(self, dataset: ReplayBufferBase | Shards) -> ReplayBufferBase:
        """Episodes for d3rlpy's scalers, loop and evaluators: of shards, only the first."""
        return dataset.head() if isinstance(dataset, Shards) else dataset

    def _env_bounds(self, env: GymEnv) -> Bounds:
        return env_bounds(env)

    def _dataset_columns(self, dataset: ReplayBufferBase | Shards) -> Columns:
        return dataset_columns(dataset)

    def _columns(self, dataset: ReplayBufferBase | Shards) -> Columns:
        columns = self._dataset_columns(dataset)
        if self._impl is not None:
            self._impl.require_sizes(len(columns.state), len(columns.action), "The dataset")
        return columns

    def _learn(self, dataset: ReplayBufferBase | Shards) -> None:
        """Fits from nothing, and forgets any buffer that was being followed."""
        model = self._fit(dataset)
        if self._impl is None:
            self.create_impl((len(model.columns.state),), len(model.columns.action))
        self._built.model, self._online = model, None

    @stage("Checking the data")
    def _fit(
        self,
        dataset: ReplayBufferBase | Shards,
        earlier: Transitions | None = None,
        outgrown: Model | None = None,
    ) -> Model:
        """A new model; in place of an ``outgrown`` one, on its ``earlier`` rows too."""
        began, config = time.perf_counter(), self._config
        columns = outgrown.columns if outgrown else timed(self._columns(dataset), config)
        levels = levels_of(config.action_levels, None, len(columns.action))
        source, columns = checked_source(
            dataset, columns, outgrown is None, bool(config.memory), levels
        )
        if earlier is not None and isinstance(source, Transitions):
            source = Transitions.concatenate([earlier, source])
        scalers = (self.observation_scaler, self.action_scaler, self.reward_scaler)
        if any(scaler and not scaler.built for scaler in scalers):
            build_scalers_with_transition_picker(self, self._in_memory(dataset))
        bounds = self._impl.env_bounds if self._impl else (None, None)
        recipe = make_recipe(config, columns, bounds, self._device)
        formula = None if outgrown else logged_formula(dataset, columns)
        model = learn(source, columns, recipe, formula, outgrown)
        self._tuned_on = model.plant.data.behaviour.count
        LOG.info(
            "OCTRL is fitted.",
            transitions=model.plant.count,
            seconds=round(time.perf_counter() - began, 2),
            solution=model.policy.solution,
            choices=model.choices,
        )
        for sentence in describe(model):
            LOG.info(sentence)
        return model

    def _catch_up(self, online: OnlineLearner, patience: int) -> None:
        model = self._built.model
        if model is not None:
            self._tuned_on = self._tuned_on or model.plant.count  # If it was loaded or copied.
        self._built.model = online.catch_up(
            model,
            self._tuned_on,
            patience,
            reward_scaling(self._config),
            lambda buffer, earlier: self._fit(buffer, earlier, model),
        )


def _horizon(horizon: Any) -> int:
    if not isinstance(horizon, Integral) or int(horizon) < 1:
        raise ValueError(f"horizon must be a whole number of steps, at least 1, not {horizon!r}.")
    return int(horizon)
