"""Model predictive control: at each row, the Bellman equation is solved along the path ahead.

The plan is improved by Gauss-Newton steps from the last one, as in the real-time iteration of
Diehl, Bock and Schloeder (2005). On a linear plant with a quadratic reward one step is exact.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..identification.state_space.plant import StateSpacePlant
from ..numerics.batches import Array, Mask, times, transposed
from ..numerics.iteration import Solution
from ..numerics.quadratic_program import minimise_quadratic
from ..observers.kalman import KalmanFilter
from ..problem.control_problem import ControlProblem
from ..problem.requirements import Requirements
from ..problem.stage_cost import Expansion, StageCost
from ..records import record
from .horizon import Horizon

# A row that is one spread past a limit costs this many reward scales. Limits are soft, so that
# there is always a plan, and one that leads back.
_LIMIT_PRICE = 200.0
# Going past a limit by under this many spreads is the give of that price, and no breach.
_SLIGHT = 0.02
# Gauss-Newton steps for a first plan and for each later one, unless one is exact.
_FIRST_STEPS, _STEPS = 8, 2
# The line search, as shares of a Gauss-Newton step.
_STEP_SIZES = np.array([1.0, 0.5, 0.2, 0.05, 0.0])
# Planned states are linearised within this many spreads of the log's.
_NEAR = 30.0


class Situation(NamedTuple):
    """What a batch of plans starts from, once the dead time has passed. All is normalised.

    Attributes:
        state: Shape (batch, n).
        kick: Known process noise on the first step.
        load: On the drive, shape (batch, m).
        offset: On the outputs, shape (batch, p).
        rows: The latest observations, for their set-points and disturbances.
        previous: The last action; None if it is not known, and the first move is free.
    """

    state: Array
    kick: Array
    load: Array
    offset: Array
    rows: Array
    previous: Array | None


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


@record("PredictivePolicy")
@dataclass(frozen=True)
class PredictivePolicy:
    """A planner, with the tuning of its filter. Every array is in the plant's normalised units.

    Attributes:
        plant: The model.
        problem: Gives the objective and the bounds.
        horizon: Its blocks and discount.
        price: Of each action's squared move, in reward scales: the user's, or more for robustness.
        requirements: The user's own, in the user's units.
        limits: The lowest and the highest of each sensor, within their margins; shape (2, p).
        loads: What the filter allows for.
        tuning: What was chosen, under the names that `Settings.pinned` takes.
    """

    plant: StateSpacePlant
    problem: ControlProblem
    horizon: Horizon
    price: Array
    requirements: Requirements
    limits: Array
    loads: Loads
    tuning: dict[str, Any]

    @property
    def solution(self) -> Solution:
        """Nothing is solved ahead of time, so this only names the method."""
        return Solution("converged", 0, 0.0, (), "predictive_control")

    @property
    def choices(self) -> dict[str, Any]:
        return {"observer": "kalman"} | self.plant.choices | self.tuning

    @cached_property
    def kalman(self) -> KalmanFilter:
        loads = self.loads
        return KalmanFilter(
            self.plant.model, self.plant.noise, loads.on_drive, loads.on_output, loads.drift
        )

    @cached_property
    def cost(self) -> StageCost:
        return StageCost(self.problem, self.plant.scales)

    @cached_property
    def bounds(self) -> Array:
        """Shape (2, m)."""
        return self.plant.scales.normalise_actions(self.problem.bounds_array)

    @property
    def is_linear_quadratic(self) -> bool:
        return self.plant.model.is_linear and self.cost.is_quadratic

    def at_rest(self, now: Situation, actions: Array) -> Plan:
        """A first guess: nothing moves."""
        blocks = len(self.horizon)
        return Plan(now.state[:, None].repeat(blocks + 1, 1), actions[:, None].repeat(blocks, 1))

    def settled(self, now: Situation, actions: Array) -> Plan:
        """A plan from nothing but a guess of the action."""
        return self._improved(now, self.at_rest(now, actions), _FIRST_STEPS)

    def following(self, now: Situation, plan: Plan) -> Plan:
        """A plan from that of the row before."""
        shifted = (shift @ part for shift, part in zip(self.horizon.shifts, plan, strict=True))
        return self._improved(now, Plan(*shifted), _STEPS)

    def _improved(self, now: Situation, plan: Plan, steps: int) -> Plan:
        if not self.cost.is_quadratic:  # The nearest quadratic finds a narrow peak from afar.
            plan, steps = self._step(now, plan, self.cost.overall), steps - 1
        for _ in range(1 if self.is_linear_quadratic else steps):
            plan = self._step(now, plan, self.cost.local)
        return plan

    @np.errstate(all="ignore")
    def act(self, rows: Array) -> Array:
        """The first actions of plans from observations that hold the whole state, with no load."""
        rows = rows.clip(-_NEAR, _NEAR)
        x, guess = self.plant.state_at(rows), self.plant.anchors_near(rows)[1]
        now = Situation(x, 0 * x, 0 * guess, 0 * self.plant.scales.outputs(rows), rows, None)
        return self.settled(now, guess).actions[:, 0].clip(*self.bounds)

    def _step(self, now: Situation, plan: Plan, expansion: Expansion) -> Plan:
        """One Gauss-Newton step."""
        batch, blocks, m = plan.actions.shape
        u, maps = plan.actions.reshape(batch, -1), self._linearised(now, plan)
        slopes = maps[..., :-1]
        states = maps[..., -1] + times(slopes, u[:, None])
        # The sensors are linearised on the last plan, which is nearer to the next than `states`.
        near = plan.states.clip(-_NEAR, _NEAR)
        around = self._features(now, near)
        c = self.plant.model.output_slopes(around)[0]
        outputs = self.plant.model.output(around) + now.offset[:, None]
        outputs, by_action = (
            outputs + times(c, states - near),
            c @ slopes,
        )

        hessian, slope = self._quadratic(now, plan.actions, outputs, by_action, expansion)
        change = minimise_quadratic(
            hessian, slope, *self._constraints(now, plan.actions, outputs, by_action)
        )
        moved, change = times(slopes, change[:, None]), change.reshape(batch, blocks, m)
        if self.is_linear_quadratic:
            return Plan(states + moved, plan.actions + change)
        sizes = _STEP_SIZES[:, None, None, None]
        trials = Plan(states + sizes * moved, plan.actions + sizes * change)
        best = np.nan_to_num(self._merit(now, trials), nan=np.inf).argmin(0)
        return Plan(*(part[best, np.arange(batch)] for part in trials))

    def breaks_limits(self, now: Situation, plan: Plan) -> Mask:
        """Whether each plan goes past a limit itself, and not only into its margin."""
        if not self.requirements.limits:
            return np.zeros(len(now.state), bool)
        scales, outputs = self.plant.scales, self.outputs(now, plan.states[:, 1:])
        low, high = scales.outputs(scales.normalise(self.requirements.ends(len(scales.centre))))
        return ((outputs < low - _SLIGHT) | (outputs > high + _SLIGHT)).any((1, 2))

    def outputs(self, now: Situation, states: Array) -> Array:
        """For states of shape (..., batch, nodes, n)."""
        return self.plant.model.output(self._features(now, states)) + now.offset[:, None]

    def _features(self, now: Situation, states: Array) -> Array:
        held = self.plant.scales.disturbances(now.rows)[:, None]
        return self.plant.model.features(
            states, np.broadcast_to(held, (*states.shape[:-1], held.shape[-1]))
        )

    def _linearised(self, now: Situation, plan: Plan) -> Array:
        """`Horizon.condense` for the model's tangents in the middle of each block."""
        model, lengths = self.plant.model, np.array(self.horizon.lengths)[:, None]
        x = plan.states[:, :-1] + np.diff(plan.states, axis=1) * (lengths - 1) / (2 * lengths)
        x[:, 0] = now.state
        x = x.clip(-_NEAR, _NEAR)
        tangent = model.tangent(
            self._features(now, x), model.drive(plan.actions) + now.load[:, None]
        )
        b = tangent.drive * model.drive_slope(plan.actions)[:, :, None]
        c = tangent.arrival - times(tangent.state, x) - times(b, plan.actions)
        c[:, 0] += now.kick
        return self.horizon.condense(tangent.state, b, c, now.state)

    def _moves(self, now: Situation, actions: Array) -> tuple[Array, Array]:
        """The moves, and the weight of each one's square."""
        moves, weights = (
            self.horizon.differences @ actions,
            self.horizon.move_weights[:, None] * self.price,
        )
        if now.previous is None:
            weights[0] *= 1e-6
        else:
            moves[..., 0, :] -= now.previous.clip(*self.bounds)
        return moves, weights

    def _points(self, outputs: Array, actions: Array) -> Array:
        nodes, blocks, _ = self.horizon.points
        return np.concatenate([outputs[..., nodes, :], actions[..., blocks, :]], -1)

    def _merit(self, now: Situation, plan: Plan) -> Array:
        """The cost of plans, shape (..., batch)."""
        outputs, (moves, weights) = self.outputs(now, plan.states), self._moves(now, plan.actions)
        costs = (
            self.cost(self._points(outputs, plan.actions), now.rows[:, None])
            @ self.horizon.points[2]
        )
        beyond = (outputs - outputs.clip(*self.limits))[..., 1:, :]
        breaches = _LIMIT_PRICE * (beyond**2).sum(-1) @ np.array(self.horizon.lengths)
        return costs + breaches + (weights * moves**2).sum((-1, -2))

    def _quadratic(
        self, now: Situation, actions: Array, outputs: Array, by_action: Array, expansion: Expansion
    ) -> tuple[Array, Array]:
        """The Hessian and the gradient of the cost in the actions."""
        (batch, count, m), (nodes, blocks, weights) = actions.shape, self.horizon.points
        own = np.eye(count * m).reshape(count, m, -1)[blocks]
        rows = np.concatenate([by_action[:, nodes], np.broadcast_to(own, (batch, *own.shape))], 2)
        slope, curvature = expansion(self._points(outputs, actions), now.rows[:, None])
        weighted = transposed((rows * weights[:, None, None]).reshape(batch, -1, count * m))
        moves, prices = self._moves(now, actions)
        priced = 2 * self._differences.T * prices.ravel()
        return (
            weighted @ (curvature @ rows).reshape(batch, -1, count * m)
            + priced @ self._differences,
            times(weighted, slope.reshape(batch, -1)) + moves.reshape(batch, -1) @ priced.T,
        )

    @cached_property
    def _differences(self) -> Array:
        return np.kron(self.horizon.differences, np.eye(len(self.price)))

    def _constraints(
        self, now: Situation, actions: Array, outputs: Array, by_action: Array
    ) -> tuple[Array, Array, Array]:
        """On a change of the actions, as `minimise_quadratic` takes them."""
        (batch, count, m), lengths = actions.shape, np.array(self.horizon.lengths)[:, None]
        most = (
            self.horizon.spacings[:, None]
            * self.requirements.changes(m)
            / self.plant.scales.action_radius
        )
        if now.previous is None:
            most[0] = np.inf
        parts = []
        for values, slopes, ends, give in (
            (actions, np.eye(count * m), self.bounds[:, None], 0.0),
            (self._moves(now, actions)[0], self._differences, (-most, most), 0.0),
            (
                outputs[:, 1:],
                by_action[:, 1:].reshape(batch, -1, count * m),
                self.limits[:, None],
                0.5 / _LIMIT_PRICE / lengths,
            ),
        ):
            for sign, end in zip((-1, 1), ends, strict=True):
                if np.isfinite(end).any():
                    kept = np.broadcast_to(np.isfinite(end), values.shape[1:])
                    rows = np.broadcast_to(
                        slopes[..., kept.ravel(), :], (batch, kept.sum(), count * m)
                    )
                    parts.append(
                        (
                            sign * rows,
                            sign * (end - values)[:, kept],
                            (give + 0.0 * kept)[kept][None],
                        )
                    )
        rows, room, gives = (np.concatenate(part, 1) for part in zip(*parts, strict=True))
        return rows, room, gives[0]
