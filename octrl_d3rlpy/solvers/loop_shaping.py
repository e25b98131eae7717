"""The linearised closed loop of a predictive controller, in the frequency domain.

With the plant P, the loop is ``u = Q (y - P u) + F r`` (the Youla parametrisation), so that one
planner's response and one filter's combine by a product. A dead time of any length is then a phase.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..identification.state_space.subspace import kalman_gain
from ..numerics.batches import Array, transposed
from ..numerics.riccati import steady_covariance
from ..runtime.horizon import Horizon

#: Complex, with the frequency third from last.
Response = Array
# The largest modulus of a pole that counts as stable. It is over 1, since an integrator that the
# reward leaves free may be estimated just outside the unit circle.
_MAX_POLE = 1.001
# The radius of the circle on which responses are taken: just clear of an integrator's pole.
_RADIUS = 1 + 1e-6
# Frequencies on a logarithmic scale, over which the loop's cost is integrated: a budget.
_LOG_FREQUENCIES = 120
# The period of the lowest of them, in rows. Slower motion is left out of the cost.
_LONGEST_PERIOD = 1e5
# Evenly spaced frequencies added for each row of dead time, so that no turn of phase is missed.
_PER_DELAY_ROW = 3
# The most frequencies that a dead time adds: a budget.
_MAX_FOR_DELAY = 300


class DesignDisturbances(NamedTuple):
    """Steps of the set-points and of loads on the drive, one to a column, and rows of noise."""

    steps: Array
    loads: Array
    rows: float


@dataclass(frozen=True)
class LinearLoop:
    """A model's tangent at one operating point, ``x' = a x + b v + k e`` and ``y = c x + e``.

    Attributes:
        noise: The variance of each innovation e.
        dead_time: Rows from an action to v.
        weights: The cost of an error in the outputs is half its quadratic form in these.
    """

    a: Array
    b: Array
    c: Array
    k: Array
    noise: Array
    dead_time: int
    weights: Array

    @cached_property
    def frequencies(self) -> Array:
        even = np.linspace(0, np.pi, min(_PER_DELAY_ROW * self.dead_time, _MAX_FOR_DELAY) + 24)[1:]
        spaced = np.geomspace(2 * np.pi / _LONGEST_PERIOD, 3, _LOG_FREQUENCIES)
        return np.unique(np.concatenate([[0], spaced, even]))

    @cached_property
    def z(self) -> Response:
        return _RADIUS * np.exp(1j * self.frequencies)[:, None, None]

    def _seen(self, rows: Array, step: Array) -> Response:
        """``rows @ inv(z - step)``."""
        return transposed(np.linalg.solve(self.z * np.eye(len(step)) - step.T, rows.T[None]))

    @cached_property
    def _sensed(self) -> Response:
        return self._seen(self.c, self.a)

    @cached_property
    def unstable_poles(self) -> int:
        return int((np.abs(np.linalg.eigvals(self.a)) > _RADIUS).sum())

    @cached_property
    def plant(self) -> Response:
        return self._sensed @ self.b * self.z**-self.dead_time

    @cached_property
    def _colour(self) -> Response:
        """From standard white noise to the readings."""
        return (np.eye(len(self.c)) + self._sensed @ self.k) * np.sqrt(self.noise)

    def doubting(self, factor: float) -> Self:
        """With the K for further sensor noise, of so many times the innovations' variance."""
        if not factor:
            return self
        shocks = np.vstack([self.k, np.eye(len(self.c))])
        further = np.diag(np.append(np.zeros(len(self.a)), factor * self.noise))
        k = kalman_gain(self.a, self.c, shocks * self.noise @ shocks.T + further)
        return replace(self, k=k)

    def gain_over(self, rows: float) -> Array:
        """About the outputs' answer to a step, after this many rows; shape (p, m)."""
        return self.c @ np.linalg.solve((1 + 1 / rows) * np.eye(len(self.a)) - self.a, self.b)

    def planner(self, horizon: Horizon, price: Array) -> Response | None:
        """From news of ``[state, load, offset, noise]`` to the action; None if it is unstable."""
        (n, m), p = self.b.shape, len(self.c)
        size, (nodes, _, weights) = 2 * n + m + p, horizon.points
        pushed = np.einsum("pn,tnbk->tpbk", self.c, horizon.responses(self.a)[nodes], optimize=True)
        slopes, lasting = (pushed @ self.b).reshape(len(nodes), p, -1), pushed.sum(2)
        start, offset = (
            self.c + lasting @ (self.a - np.eye(n)),
            np.tile(np.eye(p), (len(nodes), 1, 1)),
        )
        free = np.concatenate([start, lasting @ self.b, offset, pushed[:, :, 0]], 2)
        pulled = (transposed(slopes) * weights[:, None, None]) @ self.weights
        moves = np.kron(horizon.differences, np.eye(m))
        priced = 2 * moves.T * np.outer(horizon.move_weights, price).ravel()
        forces = np.hstack([-(pulled @ free).sum(0), priced[:, :m]])
        hessian = (pulled @ slopes).sum(0) + priced @ moves
        if not np.isfinite(hessian).all():  # An unstable mode overflows on this horizon.
            return None
        gain = np.linalg.lstsq(hessian, forces, rcond=1e-14)[0][:m]
        # The loop's state is [state, load, offset, noise_estimate, last action].
        step = np.zeros((size + m, size + m))
        step[:n] = (
            np.hstack([self.a, self.b, np.zeros((n, p)), np.eye(n), 0 * self.b]) + self.b @ gain
        )
        step[n : n + m + p, n : n + m + p], step[size:] = np.eye(m + p), gain
        moving = np.r_[:n, size : size + m]
        if np.abs(np.linalg.eigvals(step[np.ix_(moving, moving)])).max() > _MAX_POLE:
            return None
        return (self._seen(gain, step) * self.z)[..., :size]

    def steady_covariance(self, on_drive: Array, on_output: Array, drift: Array) -> Array:
        """Of the filter's error."""
        step, sensed = self._augmented(on_drive, on_output)
        step[: len(self.a)] -= self.k @ sensed
        process = np.diag(np.append(np.full(len(self.a), 1e-9 * self.noise.min()), drift))
        return steady_covariance(step, sensed, process, np.diag(self.noise))

    def _augmented(self, on_drive: Array, on_output: Array) -> tuple[Array, Array]:
        n, step = len(self.a), np.eye(len(self.a) + on_drive.shape[1])
        step[:n] = np.hstack([self.a, self.b @ on_drive])
        return step, np.hstack([self.c, on_output])

    def filter(self, on_drive: Array, on_output: Array, drift: Array) -> Response:
        """From ``y - P u`` to the news that `planner` takes."""
        n, (step, sensed) = len(self.a), self._augmented(on_drive, on_output)
        cross = self.steady_covariance(on_drive, on_output, drift) @ sensed.T
        inverse = np.linalg.inv(sensed @ cross + np.diag(self.noise))
        correction, noise_estimate = cross @ inverse, self.k * self.noise @ inverse
        gain = step @ correction
        gain[:n] += noise_estimate
        whitening = np.eye(len(sensed)) - self._seen(sensed, step - gain @ sensed) @ gain
        if self.dead_time:
            correction, noise_estimate = (
                np.linalg.matrix_power(step, self.dead_time - 1) @ gain,
                0 * noise_estimate,
            )
        loads = correction[n:]
        return (
            np.vstack([correction[:n], on_drive @ loads, on_output @ loads, noise_estimate])
            @ whitening
        )

    def costs(
        self,
        planner: Response,
        filters: Response,
        errors: Response,
        price: Array,
        tests: DesignDisturbances,
    ) -> Array:
        """Of the test disturbances, under each filter and on each plant; infinite if unstable.

        Args:
            planner: Shape (frequencies, m, news).
            filters: Shape (j, frequencies, news, p).
            errors: The true plant is the model times one of these, shape (k, frequencies, 1, 1).
            price: Of the moves, in the cost.
            tests: What the loop meets.
        """
        (n, m), p, plant = self.b.shape, len(self.c), self.plant
        lasting, youla = 1 / (1 - 1 / self.z), planner @ filters
        # Each disturbance's part in the error under no action, and in the action under the model.
        noise = self._colour * np.sqrt(tests.rows)
        unforced = np.concatenate([plant @ tests.loads * lasting, noise], 2)
        forward = -planner[..., n + m : n + m + p] @ tests.steps
        nominal = np.concatenate([forward[None].repeat(len(filters), 0), youla @ unforced], -1)
        unforced = np.concatenate([-tests.steps * lasting, unforced], 2)
        difference = np.eye(m) - (errors - 1) * (youla @ plant)[:, None]
        if m == 1:  # The same, and many times faster.
            u, turning = nominal[:, None] / difference, difference[..., 0, 0]
        else:
            u, turning = np.linalg.solve(difference, nominal[:, None]), np.linalg.det(difference)
        misses = unforced + errors * (plant @ u)
        density = (misses.conj() * (self.weights / 2 @ misses)).real.sum((-1, -2))
        density += (np.abs(u / lasting) ** 2).sum(-1) @ price
        total = (
            (density[..., 2:] + density[..., 1:-1]) @ np.diff(self.frequencies[1:]) / (2 * np.pi)
        )
        return np.where((_half_turns(turning) > 0) | ~np.isfinite(total), np.inf, total)

    def survives(self, youla: Response, true: Self, errors: Response) -> bool:
        """Whether the loop is stable on another plant, times each of the ``errors``.

        ``youla`` is a planner's response times a filter's. An integrator's pole may lie on either
        side of the unit circle in the two plants, which Nyquist's criterion must allow for.
        """
        wrong = errors * (youla @ true.plant) - youla @ self.plant
        turns = _half_turns(np.linalg.det(np.eye(youla.shape[1]) - wrong))
        return bool((turns <= abs(true.unstable_poles - self.unstable_poles)).all())


def _half_turns(curve: Response) -> Array:
    """About 0, along the last axis. By Nyquist's criterion each is an unstable pole of the loop."""
    return np.abs(np.angle(curve[..., 1:] * curve[..., :-1].conj()).sum(-1) / np.pi).round()
