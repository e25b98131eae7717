"""Model predictive control of actuators with a few levels, alone or beside continuous ones.

At each row a local search improves the last schedule of switches, by the plan's own cost and their
price. The continuous actions are then planned about that schedule as any others are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics.batches import Array, Index, Mask, solve, transposed
from .levels import Held, Levels
from .planner import FIRST_STEPS, InitialCondition, Plan, Planner, Program
from .schedules import Schedule, Scheduler

# Saved and exported controllers depend on this: it is part of the formats, and never changes.

#: The reward scales by which an edit must beat the best so far, so that rounding decides no tie.
LEAST_GAIN = 1e-7


class StagedPlan(NamedTuple):
    """A `Plan`, whose staged actions are the blocks' means under a schedule."""

    states: Array
    actions: Array
    schedule: Schedule


@dataclass(frozen=True)
class StagedPlanner(Planner):
    """For a staged action ``price`` is zero, and ``max_change`` is infinite.

    Attributes:
        levels: In the user's units.
        switch_prices: `Scheduler.prices`, which stand for those two.
    """

    levels: Levels
    switch_prices: Array

    @cached_property
    def scheduler(self) -> Scheduler:
        scales, staged = self.cost.scales, self.levels.staged[:, None]
        values = (self.levels.table - scales.action_centre[staged]) / scales.action_radius[staged]
        return Scheduler(self.levels, self.horizon, values, self.switch_prices)

    @property
    def rounds(self) -> int:
        """The most edits of the schedules about one linearisation: a budget."""
        return 1 + len(self.levels.staged)

    @cached_property
    def is_free(self) -> Mask:
        """Which of a program's unknowns are continuous actions."""
        return np.tile([not own for own in self.levels.values], len(self.horizon))

    def settled(self, now: InitialCondition, actions: Array) -> StagedPlan:  # type: ignore[override]
        """If the last action is not known, the level nearest to the guess stands for it."""
        level = self.levels.numbers(self.cost.scales.denormalise_actions(actions))
        held = now.held or Held(level, 0 * level)
        plan = StagedPlan(*self.at_rest(now, actions), self.scheduler.holding(held))
        for _ in range(FIRST_STEPS):
            plan = self._replanned(now, held, plan)
        return plan

    def following(self, now: InitialCondition, plan: StagedPlan) -> StagedPlan:  # type: ignore[override]
        assert now.held is not None
        schedule = self.scheduler.following(plan.schedule, now.held)
        shifted = self.shifted(Plan(plan.states, plan.actions))
        return self._replanned(now, now.held, StagedPlan(*shifted, schedule))

    def _solved(self, program: Program) -> Array:
        """In the continuous actions: the staged ones stay as they are."""
        free, (hessian, slope, values, rows, ends, slack_weight) = self.is_free, program
        kept, change = np.append(free, np.ones(len(slack_weight) - len(free), bool)), 0 * slope
        costs = hessian[:, free][..., free], slope[:, free]
        limits = values[:, kept], rows[:, kept][..., free], ends[:, kept], slack_weight[kept]
        change[:, free] = Program(*costs, *limits).solve()
        return change

    def _replanned(self, now: InitialCondition, held: Held, last: StagedPlan) -> StagedPlan:
        staged, actions = self.levels.staged, last.actions.copy()
        means, prices = self.scheduler.outcome(last.schedule, held.level, np.arange(len(staged)))
        actions[..., staged] = transposed(means)
        program, states, slopes = self.program(now, Plan(last.states, actions), self.cost.overall)
        judge = _Judge(self, now, Plan(states, actions), program, slopes)
        schedule, change = self._searched(last.schedule, held, means, prices, judge)
        plan = judge.moved(change[:, None])
        plan = Plan(plan.states[0], plan.actions[0])
        if len(self.levels.continuous):
            plan = self._improved(now, plan, self.steps)
        return StagedPlan(*plan, schedule)

    def _searched(
        self,
        schedule: Schedule,
        held: Held,
        means: Array,
        prices: Array,
        judge: Callable[[Array], tuple[Array, Array]],
    ) -> tuple[Schedule, Array]:
        """Steepest descent. Returns the schedule, and the change of the program's unknowns."""
        scheduler, runs = self.scheduler, np.arange(len(means))
        action, pairs = scheduler.edits[:, 0], scheduler.candidates
        schedule, first, means = Schedule(*map(np.copy, schedule)), means, means.copy()
        axes = np.eye(len(self.price))[self.levels.staged]
        for _ in range(self.rounds):
            edited = scheduler.edited(schedule, held)
            new_means, new_prices = scheduler.outcome(edited, held.level[:, action], action)
            moves = (new_means - means[:, action])[..., None] * axes[action, None]
            changes = _paired(moves, pairs) + (transposed(means - first) @ axes)[:, None]
            costs, changes = judge(changes.reshape(*changes.shape[:2], -1))
            best = _first_best(costs + _paired(new_prices - prices[:, action], pairs))
            olds, news = (*schedule, means, prices), (*edited, new_means, new_prices)
            for edit in pairs[best].T[::-1]:  # An empty second edit must not undo the first.
                for old, new in zip(olds, news, strict=True):
                    old[runs, action[edit]] = new[runs, edit]
            if not best.any():
                break
        return schedule, changes[runs, best]


def _paired(values: Array, pairs: Index) -> Array:
    """Sums those of each candidate's two edits, along the second axis."""
    swaps = pairs[values.shape[1] :]
    return np.concatenate([values, values[:, swaps].sum(2)], 1) if len(swaps) else values


def _first_best(costs: Array) -> Index:
    """The first in each row that no other beats by `LEAST_GAIN`."""
    costs = np.nan_to_num(costs, nan=np.inf)
    return (costs <= costs.min(1, keepdims=True) + LEAST_GAIN).argmax(1)


@dataclass(frozen=True)
class _Judge:
    """The cost of changes (batch, count, unknowns) to a plan, on its linearised plant."""

    planner: StagedPlanner
    now: InitialCondition
    plan: Plan
    program: Program
    slopes: Array

    def __call__(self, changes: Array) -> tuple[Array, Array]:
        """Given those of the staged actions: the costs, and the changes with the others' answer.

        The answer is the unconstrained one, clipped to the bounds. It is tried both from the plan
        as it is, which may be keeping a limit, and afresh, which frees an action at its bound.
        """
        program, free = self.program, self.planner.is_free
        if not free.any():
            return self._costs(changes), changes
        answer, afresh = self._answers
        actions = self.plan.actions.reshape(len(changes), 1, -1)[..., free]
        low, high = program.ends[:, np.flatnonzero(free)]
        both = np.array([changes, changes])
        kept = actions + changes @ answer
        both[..., free] = np.array([kept, kept + afresh]).clip(low, high) - actions
        costs = np.array([self._costs(each) for each in both])
        is_afresh = costs[1] < costs[0]
        changes = np.where(is_afresh[..., None], both[1], both[0])
        return np.where(is_afresh, costs[1], costs[0]), changes

    @cached_property
    def _answers(self) -> tuple[Array, Array]:
        """The continuous actions' best answer to each change, and their Newton step."""
        free = self.planner.is_free
        rows, slope = self.program.hessian[:, free], self.program.slope[:, free]
        own = rows[..., free]
        return -transposed(np.linalg.solve(own, rows)), -solve(own, slope)[:, None]

    def moved(self, changes: Array) -> Plan:
        """Shape (count, batch, ...)."""
        states, actions = self.plan
        moves = changes @ transposed(self.slopes.reshape(len(self.slopes), -1, changes.shape[-1]))
        return Plan(
            states + moves.swapaxes(0, 1).reshape(-1, *states.shape),
            actions + changes.swapaxes(0, 1).reshape(-1, *actions.shape),
        )

    def _costs(self, changes: Array) -> Array:
        if self.planner.is_linear_quadratic:  # The same but for a constant, and quicker.
            return self.program.cost(changes)
        return self.planner.merit(self.now, self.moved(changes)).T
