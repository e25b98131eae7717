"""The linearised closed loop of a predictive controller, in the frequency domain.

With the plant P, the loop is ``u = Q (y - P u) + F r`` (the Youla parametrisation), so that one
planner's response and one filter's combine by a product. A dead time of any length is then a phase.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics.batches import Array, transposed
from ..numerics.riccati import steady_covariance
from ..runtime.horizon import Horizon

#: Complex, with the frequency third from last.
Response = Array
# The largest modulus of a pole that counts as stable. It is over 1, since an integrator that the
# reward leaves free may be estimated just outside the unit circle.
_MAX_POLE = 1.001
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
        return np.unique(
            np.append(np.geomspace(2 * np.pi / _LONGEST_PERIOD, 3, _LOG_FREQUENCIES), even)
        )

    @cached_property
    def z(self) -> Response:
        return np.exp(1j * self.frequencies)[:, None, None]

    def _resolvent(self, matrix: Array) -> Response:
        return np.linalg.inv(self.z * np.eye(len(matrix)) - matrix)

    @cached_property
    def plant(self) -> Response:
        return self.c @ self._resolvent(self.a) @ self.b * self.z**-self.dead_time

    @cached_property
    def _colour(self) -> Response:
        """From standard white noise to the readings."""
        return (np.eye(len(self.c)) + self.c @ self._resolvent(self.a) @ self.k) * np.sqrt(
            self.noise
        )

    def gain_over(self, rows: float) -> Array:
        """About the outputs' answer to a step, after this many rows; shape (p, m)."""
        return self.c @ np.linalg.solve((1 + 1 / rows) * np.eye(len(self.a)) - self.a, self.b)

    def planner(self, horizon: Horizon, price: Array) -> Response | None:
        """From news of ``[state, load, offset, noise]`` to the action; None if it is unstable."""
        (n, m), p, count = self.b.shape, len(self.c), len(horizon)
        size, (nodes, _, weights) = 2 * n + m + p, horizon.points
        # One run for each thing that a plan starts from.
        start, load, offset, noise_estimate = np.split(np.eye(size), np.cumsum([n, m, p]), axis=1)
        drift = (load @ self.b.T)[:, None].repeat(count, 1)
        drift[:, 0] += noise_estimate
        a, b = (np.broadcast_to(part, (size, count, *part.shape)) for part in (self.a, self.b))
        outputs = self.c @ horizon.condense(a, b, drift, start)[:, nodes]
        slopes, free = outputs[0, ..., :-1], outputs[..., -1] + offset[:, None]
        pulled = (transposed(slopes) * weights[:, None, None]) @ self.weights
        moves = np.kron(horizon.differences, np.eye(m))
        priced = 2 * moves.T * np.outer(horizon.move_weights, price).ravel()
        forces = np.hstack([-np.einsum("tup,stp->us", pulled, free), priced[:, :m]])
        gain = np.linalg.lstsq((pulled @ slopes).sum(0) + priced @ moves, forces, rcond=1e-14)[0][
            :m
        ]
        # The loop's state is [state, load, offset, noise_estimate, last action].
        step = np.zeros((size + m, size + m))
        step[:n] = (
            np.hstack([self.a, self.b, np.zeros((n, p)), np.eye(n), 0 * self.b]) + self.b @ gain
        )
        step[n : n + m + p, n : n + m + p], step[size:] = np.eye(m + p), gain
        moving = np.r_[:n, size : size + m]
        if np.abs(np.linalg.eigvals(step[np.ix_(moving, moving)])).max() > _MAX_POLE:
            return None
        return (gain @ self._resolvent(step) * self.z)[..., :size]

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
        whitening = np.eye(len(sensed)) - sensed @ self._resolvent(step - gain @ sensed) @ gain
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
        # Nyquist's criterion: the loop stays stable if this never circles 0.
        phase = np.unwrap(np.angle(turning))
        circles = np.abs(phase[..., -1] - phase[..., 0]) > np.pi / 2
        total = (density[..., 1:] + density[..., :-1]) @ np.diff(self.frequencies) / (2 * np.pi)
        return np.where(circles | ~np.isfinite(total), np.inf, total)
