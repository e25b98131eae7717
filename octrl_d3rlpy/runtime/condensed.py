"""On a linear plant with a quadratic cost, the program is all but the same in every row.

Its Hessian and its constraints' rows are constant, and its free minimum is affine in what the plan
starts from. A plan that meets no constraint is then one product with a table.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..numerics.affine import Affine
from ..numerics.batches import Array, some, times
from .planner import InitialCondition, Plan, Planner, Program
from .preview import Outlook


@dataclass(frozen=True)
class Condensed:
    """A planner's program, as `Planner.program` poses it.

    Attributes:
        is_free: Whether the last action is unknown.
        has_outlook: Whether there is a preview.
    """

    planner: Planner
    is_free: bool
    has_outlook: bool

    @cached_property
    def sizes(self) -> list[int]:
        """Of the arrays of an `InitialCondition`, and then those of its outlook."""
        planner, columns = self.planner, len(self.planner.cost.scales.centre)
        n, m, p = planner.model.order, len(planner.price), planner.limits.shape[1]
        return [n, n, m, p, columns, m, *[len(planner.horizon) * columns] * (2 * self.has_outlook)]

    @cached_property
    def _posed(self) -> tuple[Program, Array]:
        program, _, slopes = self._about_zero(*(np.zeros((1, size)) for size in self.sizes))
        return program, slopes.reshape(-1, slopes.shape[-1]).T

    @property
    def program(self) -> Program:
        """For a batch of one, in which all is zero."""
        return self._posed[0]

    @cached_property
    def free_minimum(self) -> Affine:
        """The values of the program's rows there, the actions first; and then the states."""

        def minimum(*parts: Array) -> Array:
            program, states, _ = self._about_zero(*parts)
            actions = -np.linalg.solve(program.hessian[0], program.slope.T).T
            values = program.values + times(program.rows, actions)
            return np.hstack([values, states.reshape(len(states), -1) + actions @ self._posed[1]])

        return Affine.of(minimum, self.sizes)

    @cached_property
    def _unbounded(self) -> Planner:
        """It does not clip the last action to its bounds, which is not affine: `plan` does."""
        return replace(self.planner, bounds=np.outer([-np.inf, np.inf], np.ones(self.sizes[2])))

    def _about_zero(self, *parts: Array) -> tuple[Program, Array, Array]:
        state, noise_estimate, load, offset, rows, previous, *ahead = parts
        planner = self.planner
        outlook = [part.reshape(len(state), len(planner.horizon), -1) for part in ahead]
        given = None if self.is_free else previous, None, Outlook(*outlook) if ahead else None
        now = InitialCondition(state, noise_estimate, load, offset, rows, *given)
        nothing = planner.at_rest(now._replace(state=0 * state), 0 * load)
        program, states, slopes = self._unbounded.program(now, nothing, planner.cost.overall)
        return program._replace(ends=planner.ends(self.is_free)), states, slopes

    def plan(self, now: InitialCondition, last: Plan | None, guess: Array) -> tuple[Plan, bool]:
        """The best, and whether it may meet a constraint.

        Only then does a search start, from the last row's plan or else from a guess of the action.
        """
        planner, (program, slopes), batch = self.planner, self._posed, len(now.state)
        previous = 0 * now.load if now.previous is None else planner.bounded(now.previous)
        ahead = [part.reshape(batch, -1) for part in now.outlook or ()]
        found, count = self.free_minimum(*now[:5], previous, *ahead), len(program.slack_weight)
        values, states = found[:, :count], found[:, count:]
        actions, ends = values[:, : len(slopes)], program.ends
        if is_constrained := some(values < ends[:1]) or some(values > ends[1:]):
            start = planner.shifted(last) if last else planner.at_rest(now, guess)
            change = self._correction(values, start.actions.reshape(batch, -1) - actions)
            states, actions = states + change @ slopes, actions + change
        blocks = len(planner.horizon)
        plan = Plan(states.reshape(batch, 1 + blocks, -1), actions.reshape(batch, blocks, -1))
        return plan, is_constrained

    def _correction(self, values: Array, away: Array) -> Array:
        """From the free minimum to the best actions, by a search that starts this far from it."""
        hessian, _, _, rows, ends, slack_weight = self.program
        cost = hessian.repeat(len(away), 0), away @ hessian[0].T
        limits = values + away @ rows[0].T, rows.repeat(len(away), 0), ends, slack_weight
        return away + Program(*cost, *limits).solve()
