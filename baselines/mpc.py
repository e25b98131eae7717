"""Offset-free linear MPC: a Kalman filter with a bias estimate, in front of do-mpc."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag

from .linear_model import LinearModel

HORIZON = 40
_RICCATI_STEPS = 3000
_LIMIT_PENALTY = 1e4  # For each unit of excess; far above any multiplier, so the limit is exact.


@dataclass(frozen=True)
class Objective:
    """Squared error of the first ``actions`` outputs, plus ``rate_cost`` times squared moves.

    ``ceilings`` holds upper limits, by the index of the output.
    """

    actions: int
    rate_cost: float
    bounds: tuple[Any, Any]
    ceilings: dict[int, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Bias:
    """Random walks that add to the next state and to the outputs through these matrices.

    ``speed`` is about the share of an innovation that a step of the filter puts down to them.
    """

    state: NDArray
    output: NDArray
    speed: float


class ClippedLQG:
    """The filter and the infinite-horizon regulator: what `MPC` does while no bound is in reach.

    The filter's state is the model's, the innovation and the bias. The regulator's also holds the
    set-points, the disturbances and the last action. All are deviations from the model's offsets.
    """

    def __init__(self, model: LinearModel, bias: Bias, objective: Objective) -> None:
        self.model, self.objective = model, objective
        (p, n), m, inputs = model.c.shape, objective.actions, model.b.shape[1]
        biases = bias.state.shape[1]
        a = block_diag(model.a, np.zeros((p, p)), np.eye(biases))
        a[:n, n:] = np.hstack([model.k, bias.state])
        b = np.pad(model.b, ((0, p + biases), (0, 0)))
        c = np.hstack([model.c, np.eye(p), bias.output])
        # A bias is scaled by its largest effect on an output within the horizon.
        powers = (np.linalg.matrix_power(a, i) for i in range(HORIZON))
        effect = np.max([np.abs(c @ power)[:, -biases:].max(0) for power in powers], axis=0)
        drift = bias.speed**2 * model.noise.diagonal().mean() / effect**2
        shocks = block_diag(np.zeros((n, n)), model.noise, np.diag(drift))
        self._filter = a, b, c, _riccati(a.T, c.T, shocks, 1e-9 * model.noise, np.eye(len(a)))[1].T

        size = len(a)
        self.a = block_diag(a, np.eye(inputs + m))
        self.a[:size, size + m :] = np.hstack([b[:, m:], b[:, :m]])
        self.b = self.a[:, -m:]  # The regulator chooses the move.
        self.c = np.hstack([model.c, np.zeros((p, p)), bias.output, np.zeros((p, inputs + m))])
        self.error = self.c[:m] - np.eye(m, len(self.a), size)
        weights = self.error.T @ self.error, objective.rate_cost * np.eye(m)
        self.value, self._gain = _riccati(self.a, self.b, *weights, self.a)

    def reset(self, action: ArrayLike) -> None:
        self._action = np.array(action, dtype=float) - self.model.input_offset[: len(self.error)]
        self._predicted: NDArray | None = None

    def step(self, observation: NDArray) -> NDArray:
        (a, b, c, gain), model, m = self._filter, self.model, self.objective.actions
        y, setpoint, disturbance = np.split(observation, [len(c), len(c) + m])
        y, disturbance = y - model.output_offset, disturbance - model.input_offset[m:]
        if self._predicted is None:  # The steady state that explains the first reading.
            balance = np.r_[b @ np.r_[self._action, disturbance], 1e-3 * y]
            self._predicted = np.linalg.lstsq(np.vstack([np.eye(len(a)) - a, 1e-3 * c]), balance)[0]
        estimate = self._predicted + gain @ (y - c @ self._predicted)
        state = np.r_[estimate, setpoint - model.output_offset[:m], disturbance, self._action]
        offset = model.input_offset[:m]
        action = np.clip(offset + self._action + self._move(state), *self.objective.bounds)
        self._action = action - offset
        self._predicted = a @ estimate + b @ np.r_[self._action, disturbance]
        return action

    def _move(self, state: NDArray) -> NDArray:
        return -self._gain @ state


class MPC(ClippedLQG):
    """Plans within the bounds and limits by do-mpc, with the regulator's value as terminal cost.

    Where the regulator's own plan keeps every constraint, it is the programme's exact solution.
    The solver is then skipped, unless ``always_solve`` is set.
    """

    def __init__(
        self, model: LinearModel, bias: Bias, objective: Objective, always_solve: bool = False
    ) -> None:
        super().__init__(model, bias, objective)
        self.always_solve = always_solve
        closed = self.a - self.b @ self._gain
        self._plan = np.array([np.linalg.matrix_power(closed, i) for i in range(HORIZON + 1)])

    def reset(self, action: ArrayLike) -> None:
        super().reset(action)
        with warnings.catch_warnings(action="ignore"):  # About optional features, and NumPy.
            self._planner = self._build()

    def _move(self, state: NDArray) -> NDArray:
        plan, goal, model = self._plan @ state, self.objective, self.model
        actions = plan[1:, -goal.actions :] + model.input_offset[: goal.actions]
        peaks = (plan @ self.c.T + model.output_offset).max(0)
        kept = all(peaks[index] <= ceiling for index, ceiling in goal.ceilings.items())
        if kept and (np.clip(actions, *goal.bounds) == actions).all() and not self.always_solve:
            return super()._move(state)
        action = self._planner.make_step(state[:, None]).ravel()
        if not self._planner.solver_stats["success"]:
            raise FloatingPointError(f"IPOPT: {self._planner.solver_stats['return_status']}.")
        self._planner.reset_history()
        return action - self._action

    def _build(self) -> Any:
        import casadi
        import do_mpc

        def times(matrix: NDArray, vector: Any) -> Any:
            return casadi.sparsify(casadi.DM(matrix)) @ vector

        goal, m = self.objective, self.objective.actions
        system = do_mpc.model.Model("discrete")
        x, u = system.set_variable("_x", "x", len(self.a)), system.set_variable("_u", "u", m)
        system.set_rhs("x", times(self.a[:, :-m], x[:-m]) + times(self.b, u))
        system.setup()
        planner = do_mpc.controller.MPC(system)
        planner.settings.n_horizon, planner.settings.t_step = HORIZON, 1
        planner.settings.store_lagr_multiplier = False
        planner.settings.supress_ipopt_output()
        constant = {f"ipopt.{part}_constant": "yes" for part in ("hessian", "jac_c", "jac_d")}
        planner.settings.nlpsol_opts |= constant | {"ipopt.mu_init": 1e-4, "ipopt.tol": 1e-6}
        planner.set_objective(
            lterm=casadi.sumsqr(times(self.error, x)) + goal.rate_cost * casadi.sumsqr(u - x[-m:]),
            mterm=x.T @ times(self.value, x),
        )
        planner.set_rterm(u=0.0)  # The price on moves is in the stage cost.
        for side, bound in zip(("lower", "upper"), goal.bounds, strict=True):
            planner.bounds[side, "_u", "u"] = bound - self.model.input_offset[:m]
        for index, ceiling in goal.ceilings.items():
            excess = times(self.c[[index]], x) + self.model.output_offset[index] - ceiling
            planner.set_nl_cons(
                f"limit{index}", excess, 0, soft_constraint=True, penalty_term_cons=_LIMIT_PENALTY
            )
        planner.setup()
        planner.set_initial_guess()
        return planner


def _riccati(a: NDArray, b: NDArray, q: NDArray, r: NDArray, f: NDArray) -> tuple[NDArray, NDArray]:
    """Returns P and ``(r + b' P b)^-1 b' P f``, by iteration: constant states defeat a DARE."""
    p = q
    for _ in range(_RICCATI_STEPS):
        gain = np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a)
        closed = a - b @ gain
        p, last = q + gain.T @ r @ gain + closed.T @ p @ closed, p
        if np.abs(p - last).max() < 1e-10 * np.abs(p).max():
            break
    return p, np.linalg.solve(r + b.T @ p @ b, b.T @ p @ f)
