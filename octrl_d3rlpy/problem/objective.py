"""What is wanted of the plant: a reward, the cost of actions and moves, limits and a discount."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..identification.logged_data import LoggedData
from ..records import record
from ..signals.columns import Columns
from .costs import ActionCost
from .requirements import Requirements
from .rewards.base import StateReward
from .rewards.endings import Endings
from .rewards.formula import FormulaReward, RewardFormula, convex_part
from .rewards.function import FunctionReward
from .rewards.penalised import Penalties
from .rewards.regression import REWARD_CHOICES, RegressedReward, RewardRegression
from .rewards.step import StepReward
from .scaling import RewardScaling, required

# Steps that a reward on termination is weighed against: the default discount's horizon. Loaded
# models compute their scale again, so this is part of the file format.
_TERMINAL_STEPS = 100
# The scale of a reward that never varies, in its own units: a guard against division by zero.
_NO_SCALE = 1e-12


@dataclass(frozen=True)
class Objective:
    """Maximise the discounted sum of ``state_reward + action_reward``, within the action bounds.

    Attributes:
        gamma: The discount per step.
        state_reward: The paper's ``r_s``. If it needs the next state, it takes the model's.
        cost: The paper's c, strongly convex and with the bounds. The solvers maximise it through
            its Fenchel dual.
        action_terms: A formula's own terms in the actions. The reward then holds these, and
            ``cost`` only approximates them, for the solvers. None if the reward holds ``-cost``.
        terminal_reward: What a terminal step earns beyond the reward of its state and action.
        scale: How much one step's reward can matter: the unit of penalties and tolerances.
        requirements: The price on moves, which is part of a return; and the limits, which are not.
        may_race: Whether the actions are choices, and some logged episode terminated.
        endings: If what a terminal step earns depends on where it arrives. ``terminal_reward`` is
            then the logs' mean.
    """

    gamma: float
    state_reward: StateReward
    cost: ActionCost
    action_terms: FormulaReward | None
    terminal_reward: float
    scale: float
    requirements: Requirements = field(default_factory=Requirements)
    may_race: bool = False
    endings: Endings | None = None

    def ending_reward(self, arrivals: Tensor) -> Tensor:
        """What ending in each of these states earns, shape (n,)."""
        if self.endings:
            return self.endings(arrivals)
        return torch.full_like(arrivals[:, 0], self.terminal_reward)

    @property
    def ending_range(self) -> list[float]:
        """The least and the most of `ending_reward`."""
        ends = self.endings.rewards.aminmax() if self.endings else [self.terminal_reward] * 2
        return list(map(float, ends))

    @property
    def ending_is_goal(self) -> bool:
        """Whether the end of an episode is rewarded by more than any step is, or time is short."""
        return self.terminal_reward > self.scale or self.is_race  # Probably set on MountainCar.

    @property
    def is_race(self) -> bool:
        """Whether even the best step costs more than ending, and than the rewards differ by."""
        low, high = self.state_reward.low, self.state_reward.high
        return self.may_race and high < min(low - high, self.terminal_reward)

    @property
    def uses_next(self) -> bool:
        """Whether a step's reward depends on both the state and the next state."""
        return isinstance(self.state_reward, StepReward)

    def action_reward(self, states: Tensor, actions: Tensor) -> Tensor:
        if self.action_terms is None:
            return -self.cost(actions, states)
        return self.action_terms(states, actions)

    def reward(
        self, states: Tensor, actions: Tensor, next_states: Tensor, previous: Tensor | None = None
    ) -> Tensor:
        """Of steps that do not end the episode, shape (n,); less their moves from ``previous``."""
        if isinstance(own := self.state_reward, StepReward):
            reward = own.of_step(states, actions, next_states)
        else:
            reward = own(next_states if own.on_arrival else states, actions)
        reward = reward + self.action_reward(states, actions)
        if previous is None:
            return reward
        return reward - self.requirements.cost_of_moves(actions, previous)

    def running_reward(self, states: Tensor, actions: Tensor) -> Tensor:
        """`reward` for a solver that counts each state where it is visited, arrivals too."""
        return self.state_reward(states, actions) + self.action_reward(states, actions)


@record("ObjectiveSpec")
@dataclass(frozen=True)
class ObjectiveSpec:
    """An objective as it was given, with the rest left to the logs.

    Attributes:
        gamma: The discount per step.
        regression: On the logged rewards; None if their formula is known.
        reward: The state reward; the regression's if None.
        action_cost: A cost, or a formula's terms in the actions; the regression's if None.
        action_low: Lower bounds; if None, the cost's or else the data's.
        action_high: Upper bounds, likewise.
        as_logged: Whether the logs' own rewards are this objective's.
        penalties: The requirements as a solver takes them, in place of ``requirements``.
        requirements: Limits, and what is asked of the actions' moves.
        scaled: The same under the reward scaler, if there is one. A policy maximises that.
    """

    gamma: float
    regression: RewardRegression | None
    reward: RewardFormula | FunctionReward | RegressedReward | None = None
    action_cost: ActionCost | RewardFormula | None = None
    action_low: tuple[float, ...] | None = None
    action_high: tuple[float, ...] | None = None
    as_logged: bool = True
    penalties: Penalties = field(default_factory=Penalties)
    requirements: Requirements = field(default_factory=Requirements)
    scaled: Self | None = None

    @property
    def choices(self) -> dict[str, Any]:
        return self.regression.choices if self.regression else dict.fromkeys(REWARD_CHOICES)

    def bounds(self, plant: LoggedData) -> tuple[Tensor, Tensor]:
        """The lowest and highest actions."""
        size, summary, ends = len(plant.normaliser.centre), plant.summary, []
        for name, logged in (("low", summary.low[size:]), ("high", summary.high[size:])):
            end = getattr(self, f"action_{name}") or getattr(self.action_cost, name, None)
            if end is not None and len(end) not in (1, len(logged)):
                raise ValueError(
                    f"action_{name} has {len(end)} entries but the data have {len(logged)} "
                    "actions. Give one for each action."
                )
            wanted = logged if end is None else logged.new_tensor(end).expand_as(logged)
            ends.append(torch.where(wanted.isfinite(), wanted, logged))
        if levels := self.requirements.levels:
            for bound, level in zip(ends, levels.table.T[[0, -1]], strict=True):
                bound[levels.staged] = bound.new_tensor(level)
        if (ends[0] > ends[1]).any():
            raise ValueError(
                f"The lowest actions, {ends[0].tolist()}, exceed the highest, {ends[1].tolist()}. "
                "Set both action_low and action_high."
            )
        return ends[0], ends[1].maximum(ends[0] + 1e-9 * plant.normaliser.action_radius)

    def replaced(
        self,
        plant: LoggedData,
        reward: RewardFormula | Callable[[Tensor], Tensor] | None,
        cost: ActionCost | None,
        scaling: RewardScaling | None = None,
    ) -> Self:
        """With another reward, another action cost, or both.

        A formula that holds an action brings its own cost, unless ``cost`` is given too.
        """
        changes: dict[str, Any] = {}
        if isinstance(reward, RewardFormula):
            changes["reward"], action_terms = reward.split()
            changes |= {"action_cost": action_terms} if reward.uses_actions else {}
        elif reward is not None:
            changes["reward"] = FunctionReward.of(reward, plant)
        if cost is not None:
            changes["action_cost"] = cost
        if "action_cost" in changes:  # The old cost may have held the bounds.
            for name, end in zip(("low", "high"), self.bounds(plant), strict=True):
                changes[f"action_{name}"] = getattr(cost, name, None) or tuple(end.tolist())
        spec = replace(self, **changes, as_logged=self.as_logged and not changes)
        if self.scaled is None:
            return spec
        scaling = required(scaling)
        scaled_reward = reward and scaling.reward(reward, plant.sample)
        return replace(spec, scaled=self.scaled.replaced(plant, scaled_reward, scaling.cost(cost)))

    def changed(self, **changes: Any) -> Self:
        """With other fields that no reward scaler touches, such as the discount or the bounds."""
        return replace(self, **changes, scaled=self.scaled and self.scaled.changed(**changes))

    def inheriting(self, old: "ObjectiveSpec") -> Self:
        """With the reward of an earlier objective in place of the logged, if it was given one."""
        spec = replace(self, scaled=self.scaled and self.scaled.inheriting(old.scaled or old))
        if old.reward is None:
            return spec
        return replace(spec, reward=old.reward, action_cost=old.action_cost, as_logged=False)

    def as_penalties(self, columns: Columns, first_action: int) -> Self:
        """For a solver, whose state holds the last action from column ``first_action`` on."""
        if not (asked := self.requirements):
            return self
        limits = tuple((columns.embedded_indices([i])[0], lo, hi) for i, lo, hi in asked.limits)
        return replace(
            self,
            penalties=Penalties(
                asked.action_rate_cost or (),
                first_action,
                limits,
                switch_cost=asked.switch_cost if any(asked.switch_cost or ()) else None,
                levels=asked.levels,
            ),
            requirements=replace(asked, action_rate_cost=None, switch_cost=None),
            as_logged=self.as_logged and not asked.prices_moves,
        )

    def resolve(self, plant: LoggedData) -> Objective:
        return _Resolution(self, plant).objective()


@dataclass(frozen=True)
class _Resolution:
    """Fills in what a spec leaves to the logs."""

    spec: ObjectiveSpec
    plant: LoggedData

    @cached_property
    def logged(self) -> tuple[RegressedReward, ActionCost]:
        if self.spec.regression is None:
            raise ValueError("An objective with no regression needs a reward and an action cost.")
        return self.spec.regression.split(self.plant)

    def terminal_reward(self) -> tuple[float, Endings | None]:
        rows, regression = self.plant.summary.endings, self.spec.regression
        if self.spec.reward is not None or regression is None or not len(rows):
            return 0.0, None
        reward, cost = self.logged
        arrivals = self.plant.arrivals(rows)
        paid = arrivals if reward.on_arrival else rows.states
        usual = reward(paid, rows.actions, arrivals) - cost(rows.actions)
        extra, endings = regression.terminal_rewards - usual, None
        if self.plant.normaliser.is_one_hot:  # Released models, which fit this again, have none.
            endings = Endings.fit(arrivals, extra, regression.error)
        return float(extra.mean()), endings

    def objective(self) -> Objective:
        spec, plant = self.spec, self.plant
        given, cost = spec.reward or self.logged[0], spec.action_cost or self.logged[1]
        reward: StateReward
        reward = FormulaReward.on(plant, given) if isinstance(given, RewardFormula) else given
        if isinstance(reward, FormulaReward | RegressedReward) and reward.uses_next:
            reward = StepReward(reward, plant.expected)
        bounds, state = spec.bounds(plant), plant.sample.states[:1]
        terminal, endings = self.terminal_reward()

        def scale(effort: Callable[[Tensor], Tensor]) -> float:
            ends = bounds[1].diag() if plant.normaliser.is_one_hot else bounds
            at_stake = [reward.high - reward.low + max(abs(float(effort(a[None]))) for a in ends)]
            if plant.can_end:
                at_stake += [abs(reward.high), abs(terminal) / _TERMINAL_STEPS]
            return max(at_stake) or _NO_SCALE

        if isinstance(cost, RewardFormula):
            terms = FormulaReward.on(plant, cost)
            size = scale(lambda actions: terms(state, actions))
            convex = convex_part(lambda s, a: reward(s, a) + terms(s, a), plant, bounds, size)
        else:
            convex, terms, size = cost, None, scale(lambda actions: cost(actions, state))
        low, high = (tuple(end.tolist()) for end in bounds)
        cost = convex.with_bounds(low, high)
        return Objective(
            spec.gamma,
            reward,
            cost,
            terms,
            terminal,
            size,
            spec.requirements,
            plant.can_end and plant.normaliser.is_one_hot,
            endings,
        )
