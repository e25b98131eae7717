"""Model predictive control: at each row, the Bellman equation is solved along the path ahead.

The plan is improved by Gauss-Newton steps from the last one, as in the real-time iteration of
Diehl, Bock and Schloeder (2005). On a linear plant with a quadratic reward one step is exact.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics.batches import Array, clipped, every, taken, times, transposed
from ..numerics.quadratic_program import minimise_quadratic
from ..records import record
from .horizon import Horizon
from .levels import Held
from .preview import Outlook
from .stage_cost import Derivatives, StageCost
from .state_space import StateSpace

# Saved and exported controllers depend on these: they are part of the formats, and never change.

#: Reward scales that a row costs for each squared spread past a limit. Limits are soft, so that
#: there is always a plan, and one that leads back.
LIMIT_PRICE = 200.0
#: The share of the usual price on a first move from an unknown action: all but free, yet not zero.
FREE = 1e-6
#: Gauss-Newton steps for a first plan, unless one is exact: a budget. It starts from a mere guess.
FIRST_STEPS = 8
#: Gauss-Newton steps for each later plan: a budget. It starts from the plan of the row before.
STEPS = 2
#: The same under prices, whose best plans lie on the cost's kinks and so are slow to find.
PRICED_STEPS = 6
#: The line search, as shares of a Gauss-Newton step. With the zero, a step that harms is not taken.
STEP_SIZES = np.array([1.0, 0.5, 0.2, 0.05, 0.0])
#: A plan has diverged if a row raises its cost by more than its size and this many reward scales.
SETBACK = 0.1
#: Spreads from the log's mean within which planned states are linearised, even if a plan diverges.
NEAR = 30.0


class InitialCondition(NamedTuple):
    """What a batch of plans starts from, once the dead time has passed. All is normalised.

    Attributes:
        state: Shape (batch, n).
        noise_estimate: Known process noise on the first step.
        load: On the drive, shape (batch, m).
        offset: On the outputs, shape (batch, p).
        rows: The latest observations, for their set-points and disturbances.
        previous: The last action; None if it is not known, and the first move is free.
        held: Where the staged actions stand, if there are any and the last action is known.
        outlook: What a preview shows; without one, ``rows`` hold.
    """

    state: Array
    noise_estimate: Array
    load: Array
    offset: Array
    rows: Array
    previous: Array | None
    held: Held | None = None
    outlook: Outlook | None = None


class Plan(NamedTuple):
    """The states at the nodes, (batch, 1 + blocks, n), and the actions, (batch, blocks, m)."""

    states: Array
    actions: Array


@record("Loads")
@dataclass(frozen=True)
class Loads:
    """The unmeasured loads that the filter estimates. See `KalmanFilter` for the first three.

    Attributes:
        covariance: Of the filter's steady error in the state and the loads.
    """

    on_drive: Array
    on_output: Array
    drift: Array
    covariance: Array


class Program(NamedTuple):
    """Minimise ``x' H x / 2 + slope . x``, with ``values + rows @ x`` between ``ends``.

    x is a change of the actions. The rows are the actions themselves, the moves that are limited,
    and the limited outputs at each later node.

    Attributes:
        ends: Shape (2, k); some may be infinite.
        slack_weight: As in `minimise_quadratic`.
    """

    hessian: Array
    slope: Array
    values: Array
    rows: Array
    ends: Array
    slack_weight: Array

    def solve(self) -> Array:
        sides, kept = np.nonzero(np.isfinite(self.ends))
        signs = 2.0 * sides - 1
        room = signs * (self.ends[sides, kept] - self.values.take(kept, 1))
        rows = signs[:, None] * self.rows.take(kept, 1)
        return minimise_quadratic(self.hessian, self.slope, rows, room, self.slack_weight[kept])

    def cost(self, x: Array) -> Array:
        """Of changes of shape (batch, count, unknowns), with the soft rows' breaches."""
        costs = np.einsum("bcu,bcu->bc", x @ self.hessian / 2 + self.slope[:, None], x)
        if len(soft := np.flatnonzero(self.slack_weight)):
            values = self.values[:, None, soft] + x @ transposed(self.rows[:, soft])
            costs += (values - values.clip(*self.ends[:, soft])) ** 2 @ (
                0.5 / self.slack_weight[soft]
            )
        return costs


def _moved(slopes: Array, actions: Array) -> Array:
    """What these do to the states at the nodes, shape (batch, nodes, n)."""
    flat = slopes.reshape(len(slopes), -1, slopes.shape[-1]) @ actions.reshape(len(actions), -1, 1)
    return flat.reshape(len(actions), *slopes.shape[1:3])


@dataclass(frozen=True)
class Planner:
    """Every array is in the model's normalised units.

    Attributes:
        horizon: Its blocks and discount.
        price: Of each action's squared move, in reward scales: the user's, or more for robustness.
        bounds: Of the actions, shape (2, m).
        max_change: Of each action in a row; infinite if it is free.
        limits: The lowest and the highest of each sensor, within their margins; shape (2, p).
        is_priced: Whether it was designed for prices on the actions.
        restarts: Whether a plan that diverges is made again from rest. One can if the model is
            nonlinear: across a long block, an unstable tangent grows far more than the model.
    """

    model: StateSpace
    cost: StageCost
    horizon: Horizon
    price: Array
    bounds: Array
    max_change: Array
    limits: Array
    is_priced: bool = field(default=False, kw_only=True)
    restarts: bool = field(default=False, kw_only=True)

    @cached_property
    def limited(self) -> Array:
        """The sensors that have a limit."""
        return np.flatnonzero(np.isfinite(self.limits).any(0))

    @cached_property
    def slowed(self) -> Array:
        """The actions whose moves have one."""
        return np.flatnonzero(np.isfinite(self.max_change))

    @property
    def is_linear_quadratic(self) -> bool:
        return self.model.is_linear and self.cost.is_quadratic

    @property
    def steps(self) -> int:
        return PRICED_STEPS if self.is_priced else STEPS

    @property
    def reach(self) -> int:
        """The rows of a preview that a plan reads."""
        return self.model.dead_time + int(self.horizon.times[-1])

    def bounded(self, actions: Array) -> Array:
        return clipped(actions, self.bounds[:1], self.bounds[1:])

    def ends(self, is_free: bool) -> Array:
        """Those of a `Program`. If the last action is unknown, the first move is free."""
        return self._ends[is_free]

    @cached_property
    def _ends(self) -> tuple[Array, ...]:
        count, most = len(self.horizon), np.outer(self.horizon.spacings, self.max_change)
        bounds, limits = np.tile(self.bounds, count), np.tile(self.limits[:, self.limited], count)
        moves = np.array([most, most])[..., self.slowed]
        moves[1, 0] = np.inf
        return tuple(np.hstack([bounds, np.outer([-1, 1], each), limits]) for each in moves)

    def outlook(self, timeline: Array) -> Outlook:
        """From the present row and the `reach` rows after it."""
        late, means = self.model.dead_time, self.horizon.means
        rows = np.where(self.cost.prices, means(timeline), means(timeline[:, late + 1 :]))
        return Outlook(means(timeline[:, late:]), rows)

    def at_rest(self, now: InitialCondition, actions: Array) -> Plan:
        """A first guess: nothing moves."""
        blocks = len(self.horizon)
        return Plan(now.state[:, None].repeat(blocks + 1, 1), actions[:, None].repeat(blocks, 1))

    def settled(self, now: InitialCondition, actions: Array) -> Plan:
        """A plan from nothing but a guess of the action."""
        return self._improved(now, self.at_rest(now, actions), FIRST_STEPS)

    def following(self, now: InitialCondition, plan: Plan) -> Plan:
        """A plan from that of the row before."""
        plan = self._improved(now, start := self.shifted(plan), self.steps)
        if not self.restarts:
            return plan
        before, after = self.merit(now, Plan(*map(np.array, zip(start, plan, strict=True))))
        if every(is_sound := after <= before + np.abs(before) + SETBACK):
            return plan
        now = taken(now, runs := np.flatnonzero(~is_sound))
        fresh = self.settled(now, start.actions[runs, 0])
        is_replaced = ~(after[runs] <= self.merit(now, fresh))
        for part, new in zip(plan, fresh, strict=True):
            part[runs[is_replaced]] = new[is_replaced]
        return plan

    def shifted(self, plan: Plan) -> Plan:
        """As it will stand a row later."""
        return Plan(*(shift @ part for shift, part in zip(self.horizon.shifts, plan, strict=True)))

    def _improved(self, now: InitialCondition, plan: Plan, steps: int) -> Plan:
        if not self.cost.is_quadratic:  # The nearest quadratic finds a narrow peak from afar.
            plan, steps = self._step(now, plan, self.cost.overall), steps - 1
        for _ in range(1 if self.is_linear_quadratic else steps):
            plan = self._step(now, plan, self.cost.local)
        return plan

    def program(
        self, now: InitialCondition, plan: Plan, derivatives: Derivatives
    ) -> tuple[Program, Array, Array]:
        """The program about a plan, the states that its actions give, and their slopes."""
        slopes, free = self._exact(now) if self.model.is_linear else self._linearised(now, plan)
        states = free + _moved(slopes, plan.actions)
        # The sensors are linearised on the last plan, which is nearer to the next than `states`.
        near = clipped(plan.states, -NEAR, NEAR)
        around = self._features(now, near)
        c = self.model.output_slopes(around)[0]
        outputs = self.model.output(around) + now.offset[:, None] + times(c, states - near)
        by_action, moves, is_free = c @ slopes, self._moves(now, plan.actions), now.previous is None
        hessian, slope = self._quadratic(now, plan.actions, outputs, by_action, derivatives)
        _, by_move, curvature = self._move_costs[is_free]
        program = Program(
            hessian + curvature,
            slope + moves.reshape(len(moves), -1) @ by_move,
            *self._constraints(plan.actions, moves, outputs, by_action),
            self.ends(is_free),
            self.slack_weight,
        )
        return program, states, slopes

    def _step(self, now: InitialCondition, plan: Plan, derivatives: Derivatives) -> Plan:
        """One Gauss-Newton step."""
        batch, blocks, m = plan.actions.shape
        program, states, slopes = self.program(now, plan, derivatives)
        change = self._solved(program)
        moved, change = _moved(slopes, change), change.reshape(batch, blocks, m)
        if self.is_linear_quadratic:
            return Plan(states + moved, plan.actions + change)
        sizes = STEP_SIZES[:, None, None, None]
        trials = Plan(states + sizes * moved, plan.actions + sizes * change)
        best = np.fmin(self.merit(now, trials), np.inf).argmin(0), np.arange(batch)
        return Plan(trials.states[best], trials.actions[best])

    def _solved(self, program: Program) -> Array:
        return program.solve()

    def outputs(self, now: InitialCondition, states: Array) -> Array:
        """For states of shape (..., batch, nodes, n)."""
        return self.model.output(self._features(now, states)) + now.offset[:, None]

    def _features(self, now: InitialCondition, states: Array) -> Array:
        """At the last nodes."""
        if (outlook := now.outlook) is None:
            return self._under(now.rows[:, None], states)
        rows = np.concatenate([outlook.pushes[:, :1], outlook.rows], 1)
        return self._under(rows[:, -states.shape[-2] :], states)

    def _under(self, rows: Array, states: Array) -> Array:
        return self.model.features(states, self.cost.scales.disturbances(rows))

    def _context(self, now: InitialCondition) -> Array:
        """The cost's rows at each point."""
        return now.outlook.rows[:, self.horizon.points[1]] if now.outlook else now.rows[:, None]

    @cached_property
    def _responses(self) -> tuple[Array, Array, Array, Array]:
        """Of a linear model's nodes: to actions, disturbances, a lasting push and a single one."""
        model, n = self.model, self.model.order
        pushed = self.horizon.responses(model.drift[:, 1 : 1 + n])
        slopes, disturbed = (
            (pushed @ b).reshape(*pushed.shape[:2], -1)
            for b in (model.gain[:, :, 0].T, model.drift[:, 1 + n :])
        )
        return slopes, disturbed, pushed.sum(2), pushed[:, :, 0].copy()

    def _exact(self, now: InitialCondition) -> tuple[Array, Array]:
        """`_linearised` for a linear model, of which nearly all is the same in every row."""
        (slopes, disturbed, lasting, single), x = self._responses, now.state[:, None]
        push = self.model.step(self._under(now.rows[:, None], x), now.load[:, None]) - x
        free = x + times(lasting, push) + times(single, now.noise_estimate[:, None])
        if now.outlook:
            changes = self.cost.scales.disturbances(now.outlook.pushes - now.rows[:, None])
            free += times(disturbed, changes.reshape(len(x), 1, -1))
        return slopes[None], free

    def _linearised(self, now: InitialCondition, plan: Plan) -> tuple[Array, Array]:
        """The nodes' slopes by the actions and their values under none, by each block's tangent."""
        model, x = self.model, self.horizon.middles @ plan.states
        x[:, 0] = now.state
        x = clipped(x, -NEAR, NEAR)
        features = self._under(now.outlook.pushes if now.outlook else now.rows[:, None], x)
        tangent = model.tangent(features, model.drive(plan.actions) + now.load[:, None])
        b = tangent.drive * model.drive_slope(plan.actions)[:, :, None]
        c = tangent.arrival - times(tangent.state, x) - times(b, plan.actions)
        c[:, 0] += now.noise_estimate
        maps = self.horizon.condense(tangent.state, b, c, now.state)
        return maps[..., :-1], maps[..., -1]

    def _moves(self, now: InitialCondition, actions: Array) -> Array:
        moves = self.horizon.differences @ actions
        if now.previous is not None:
            moves[..., 0, :] -= self.bounded(now.previous)
        return moves

    @cached_property
    def _move_costs(self) -> list[tuple[Array, Array, Array]]:
        """The weights of the moves' squares, the gradient's slopes by the moves, and the Hessian.

        First for a known last action, and then for a first move that is free.
        """
        costs = []
        for share in (1.0, FREE):
            weights = np.outer(self.horizon.move_weights, self.price)
            weights[0] *= share
            by_move = 2 * weights.reshape(-1, 1) * self._differences
            costs.append((weights.ravel(), by_move, by_move.T @ self._differences))
        return costs

    def _points(self, outputs: Array, actions: Array) -> Array:
        """The cost's w at each point. A row's change is the mean of those in its block."""
        nodes, blocks, _ = self.horizon.points
        parts = [outputs.take(nodes, -2), actions.take(blocks, -2)]
        if self.cost.steps is not None:
            parts.append((np.diff(outputs, axis=-2) / self._block_steps)[..., blocks, :])
        return np.concatenate(parts, -1)

    @cached_property
    def _block_steps(self) -> Array:
        assert self.cost.steps is not None
        return np.outer(self.horizon.lengths, self.cost.steps)

    def merit(self, now: InitialCondition, plan: Plan) -> Array:
        """The cost of plans, shape (..., batch)."""
        outputs, moves = self.outputs(now, plan.states), self._moves(now, plan.actions)
        costs = (
            self.cost(self._points(outputs, plan.actions), self._context(now))
            @ self.horizon.points[2]
        )
        if len(self.limited):
            beyond = (outputs - clipped(outputs, *self.limits))[..., 1:, :]
            costs = costs + LIMIT_PRICE * (beyond**2).sum(-1) @ np.array(self.horizon.lengths)
        weights = self._move_costs[now.previous is None][0]
        return costs + (moves**2).reshape(*costs.shape, -1) @ weights

    def _quadratic(
        self,
        now: InitialCondition,
        actions: Array,
        outputs: Array,
        by_action: Array,
        derivatives: Derivatives,
    ) -> tuple[Array, Array]:
        """The Hessian and the gradient of the stage costs in the actions."""
        (batch, count, m), (nodes, blocks, weights) = actions.shape, self.horizon.points
        rows = np.concatenate([by_action.take(nodes, 1), self._point_actions.repeat(batch, 0)], 2)
        if self.cost.steps is not None:
            changes = np.diff(by_action, axis=1) / self._block_steps[..., None]
            rows = np.concatenate([rows, changes[:, blocks]], 2)
        slope, curvature = derivatives(self._points(outputs, actions), self._context(now))
        weighted = transposed((rows * weights[:, None, None]).reshape(batch, -1, count * m))
        return (
            weighted @ (curvature @ rows).reshape(batch, -1, count * m),
            times(weighted, slope.reshape(batch, -1)),
        )

    @cached_property
    def _point_actions(self) -> Array:
        """The slopes of each point's actions by all, shape (1, points, m, unknowns)."""
        count, m = len(self.horizon), len(self.price)
        return np.eye(count * m).reshape(1, count, m, -1)[:, self.horizon.points[1]]

    @cached_property
    def _differences(self) -> Array:
        return np.kron(self.horizon.differences, np.eye(len(self.price)))

    @cached_property
    def _fixed_rows(self) -> Array:
        """A `Program`'s rows for the actions and their moves, for a batch of one."""
        size = len(self._differences)
        moves = self._differences.reshape(len(self.horizon), -1, size)[:, self.slowed]
        return np.vstack([np.eye(size), moves.reshape(-1, size)])[None]

    @cached_property
    def slack_weight(self) -> Array:
        """That of a `Program`."""
        soft = 0.5 / LIMIT_PRICE / np.repeat(self.horizon.lengths, len(self.limited))
        return np.append(np.zeros(self._fixed_rows.shape[1]), soft)

    def _constraints(
        self, actions: Array, moves: Array, outputs: Array, by_action: Array
    ) -> tuple[Array, Array]:
        """The values and the rows of a `Program`."""
        batch, limited = len(actions), self.limited
        sensed = by_action[:, 1:].take(limited, 2).reshape(batch, -1, by_action.shape[-1])
        parts = actions, moves.take(self.slowed, 2), outputs[:, 1:].take(limited, 2)
        return (
            np.concatenate([part.reshape(batch, -1) for part in parts], 1),
            np.concatenate([self._fixed_rows.repeat(batch, 0), sensed], 1),
        )
