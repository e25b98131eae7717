"""The plants' equations. evaluation/plants/README.md gives their sources.

A state has shape (batch, n). The inputs, shape (batch, m), are the actions, then the measured
disturbances, then the unmeasured loads.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import expm

Transition = Callable[[NDArray, NDArray], NDArray]


@dataclass(frozen=True)
class Affine:
    """The transition ``a x + b v + c``."""

    a: NDArray
    b: NDArray
    c: NDArray

    def __call__(self, state: NDArray, inputs: NDArray) -> NDArray:
        return state @ self.a.T + inputs @ self.b.T + self.c


def zero_order_hold(rows: ArrayLike, dt: float) -> Affine:
    """Discretises ``dx/dt = rows @ [x, inputs, 1]`` exactly."""
    n, width = np.shape(rows)
    step = expm(dt * np.vstack([np.asarray(rows), np.zeros((width - n, width))]))[:n]
    return Affine(step[:, :n], step[:, n:-1], step[:, -1])


def runge_kutta(derivative: Callable[..., tuple], dt: float, substeps: int) -> Transition:
    """Discretises ``dx/dt = derivative(*x, *inputs)`` by the classical fourth-order method."""
    h = dt / substeps

    def transition(state: NDArray, inputs: NDArray) -> NDArray:
        x, held = state.T, tuple(inputs.T)
        for _ in range(substeps):
            k1 = np.array(derivative(*x, *held))
            k2 = np.array(derivative(*(x + h / 2 * k1), *held))
            k3 = np.array(derivative(*(x + h / 2 * k2), *held))
            k4 = np.array(derivative(*(x + h * k3), *held))
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return x.T

    return transition


def paths(gains: ArrayLike, lags: ArrayLike, dead_times: ArrayLike, dt: float) -> Affine:
    """Discretises a matrix of paths ``gain exp(-dead_time s) / (lag s + 1)`` exactly.

    Args:
        gains: Shape (outputs, inputs), as are the lags and the dead times.
        lags: In the unit of ``dt``.
        dead_times: In the unit of ``dt``, of which they need not be multiples.
        dt: The length of a row.

    Returns:
        A transition whose state is the outputs, then each path's share, then the past inputs.
    """
    gain, lag = np.asarray(gains), np.asarray(lags) / dt
    whole, part = np.divmod(np.asarray(dead_times) / dt, 1)
    (p, m), depth = gain.shape, int(whole.max()) + 1
    past = p + p * m
    n = past + m * depth
    # The columns of `step` are the state and then the inputs; `taps[k]` has those k rows ago.
    step, taps = np.zeros((n, n + m)), np.r_[n : n + m, past:n].reshape(depth + 1, m)
    step[taps[1:], taps[:-1]] = 1
    for i, j in np.ndindex(p, m):
        row, late = p + i * m + j, int(whole[i, j])
        decay, recent = np.exp(-np.array([1, 1 - part[i, j]]) / lag[i, j])
        step[row, row] = decay
        step[row, taps[late : late + 2, j]] = gain[i, j] * np.array([1 - recent, recent - decay])
        step[i] += step[row]
    return Affine(step[:, :n], step[:, n:], np.zeros(n))


def about(transition: Affine, outputs: ArrayLike, actions: ArrayLike) -> Affine:
    """Moves the origin of `paths` to an operating point."""
    a, b = transition.a, transition.b
    state, inputs = np.zeros(len(a)), np.zeros(b.shape[1])
    state[: np.size(outputs)], inputs[: np.size(actions)] = outputs, actions
    return Affine(a, b, state - a @ state - b @ inputs)


def wood_berry() -> Affine:
    """Top and bottom compositions (%); reflux, steam; a change of feed, steam lost (lb/min)."""
    gains = [[12.8, -18.9, 3.8, 18.9], [6.6, -19.4, 4.9, 19.4]]
    lags = [[16.7, 21, 14.9, 21], [10.9, 14.4, 13.2, 14.4]]
    dead_times = [[1, 3, 8.1, 3], [7, 3, 3.4, 3]]
    return about(paths(gains, lags, dead_times, 1), (96, 2.5), (1.95, 1.71))


def shell_column() -> Affine:
    """Top and side end points, bottom temperature; top draw, side draw, bottom reflux duty.

    The loads are the intermediate and upper reflux duties, and an error in the top draw. Every
    signal is scaled, and times are in minutes.
    """
    gains = [
        [4.05, 1.77, 5.88, 1.2, 1.44, 4.05],
        [5.39, 5.72, 6.9, 1.52, 1.83, 5.39],
        [4.38, 4.42, 7.2, 1.14, 1.26, 4.38],
    ]
    lags = [[50, 60, 50, 45, 40, 50], [50, 60, 40, 25, 20, 50], [33, 44, 19, 27, 32, 33]]
    dead_times = [[27, 28, 27, 27, 27, 27], [18, 14, 15, 15, 15, 18], [20, 22, 0, 0, 0, 20]]
    return paths(gains, lags, dead_times, 4)


def slip(stem: NDArray, command: NDArray, stick: float, short: float) -> NDArray:
    """A stem stays until its command is over ``stick`` from it, then stops ``short`` of that."""
    gap = command - stem
    return np.where(np.abs(gap) > stick, command - short * np.sign(gap), stem)


@dataclass(frozen=True)
class StickyValve:
    """Flow and the stem (%), a second apart; the stem's command, a load worth so much stem (%)."""

    stick: float
    short: float

    def __call__(self, state: NDArray, inputs: NDArray) -> NDArray:
        (flow, stem), (command, load) = state.T, inputs.T
        stem = slip(stem, command, self.stick, self.short)
        settled = 3 * (stem + load)
        return np.array([settled + np.exp(-1 / 10) * (flow - settled), stem]).T


def cart() -> ArrayLike:
    """A frictionless kilogram, in seconds: position (m), speed; force, load (N)."""
    return [[0, 1, 0, 0, 0], [0, 0, 1, 1, 0]]


def runaway() -> ArrayLike:
    """``1 / ((20 s - 1) (2 s + 1))``, in seconds: the sensor, the unstable mode; heat, load."""
    return [[-1 / 2, 1 / 2, 0, 0, 0], [0, 1 / 20, 1 / 20, 1 / 20, 0]]


def heater(draught: bool = False) -> ArrayLike:
    """TCLab at 21 C, in seconds: sensor 1, elements 1 and 2; power (%), a change of ambient (K).

    With ``draught``, the load acts on the sensor and not on the elements. A jump of the ambient
    would take an element past a limit before any action could arrive.
    """
    sensor, ambient, across = 1 / 140, 1 / 20, 1 / 100
    on_sensor, on_elements = (sensor, 0.0) if draught else (0.0, ambient)
    return [
        [-sensor, sensor, 0, 0, on_sensor, 0],
        [0, -ambient - across, across, 200 / 5720, on_elements, 21 * ambient],
        [0, across, -ambient - across, 0, on_elements, 21 * ambient],
    ]


def room() -> ArrayLike:
    """The TiTeTh network, in seconds: air, envelope, radiator; heating (kW), outdoor, gain (kW)."""
    capacities = 3600 * np.array([[1.0], [3.0], [0.3]])  # kJ/K
    ie, ea, ih = 1 / 0.9, 1 / 4.5, 1.0  # kW/K
    flows = [
        [-ie - ih, ie, ih, 0, 0, 1, 0],
        [ie, -ie - ea, 0, 0, ea, 0, 0],
        [ih, 0, -ih, 1, 0, 0, 0],
    ]
    return np.array(flows) / capacities


def servo() -> ArrayLike:
    """A DC motor, less its microsecond of inductance: angle, speed; voltage, load torque (N m)."""
    inertia, friction, k, resistance = 3.2284e-6, 3.5077e-6, 0.0274, 4.0
    torques = np.array([0, -friction - k**2 / resistance, k / resistance, -1, 0])
    return np.array([[0, 1, 0, 0, 0], torques / inertia])


def steam_drum() -> ArrayLike:
    """Level, lagged net flow, feedwater flow; valve, load. All in %, and time in seconds.

    In minutes, the level is ``0.25 (1 - s) / (s (2 s + 1))`` of the net flow.
    """
    per_minute = [
        [0, 0.375, -0.125, 0, 0.125, 0],
        [0, -0.5, 0.5, 0, -0.5, 0],
        [0, 0, -1 / 0.15, 1 / 0.15, 0, 0],
    ]
    return np.array(per_minute) / 60


def quadruple_tank(*values: NDArray) -> tuple:
    """Johansson's minimum-phase setting: four levels (cm); two pumps (V), a leak (cm3/s)."""
    *levels, v1, v2, leak = values
    q1, q2, q3, q4 = (
        hole * np.sqrt(2 * 981 * np.maximum(h, 0))
        for hole, h in zip((0.071, 0.057, 0.071, 0.057), levels, strict=True)
    )
    pump1, pump2 = 3.33 * v1, 3.35 * v2
    return (
        (0.7 * pump1 + q3 - q1 - leak) / 28,
        (0.6 * pump2 + q4 - q2) / 32,
        (0.4 * pump2 - q3) / 28,
        (0.3 * pump1 - q4) / 32,
    )


def neutralisation(wa: NDArray, wb: NDArray, h: NDArray, base: NDArray, load: NDArray) -> tuple:
    """Two reaction invariants (M) and the level (cm); base flow, extra acid flow (mL/s)."""
    acid, buffer, area = 16.6 + load, 0.55, 207
    inflow = acid + buffer + base
    return (
        (3e-3 * acid - 0.03 * buffer - 3.05e-3 * base - wa * inflow) / (area * h),
        (0.03 * buffer + 5e-5 * base - wb * inflow) / (area * h),
        (inflow - 4.586 * (h + 11.5) ** 0.607) / area,
    )


def ph(state: NDArray) -> NDArray:
    """Solves the charge balance, which rises with pH, by bisection and a last secant step."""

    def balance(p: NDArray) -> NDArray:
        hydrogen = 10.0**-p
        carbonic, carbonate = hydrogen * 10**6.35, 10**-10.25 / hydrogen
        charge = (1 + 2 * carbonate) / (1 + carbonic + carbonate)
        return state[:, 0] + 1e-14 / hydrogen - hydrogen + state[:, 1] * charge

    low, width = np.zeros(len(state)), 14.0
    for _ in range(11):
        width /= 2
        low += width * (balance(low + width) < 0)
    below, above = balance(low), balance(low + width)
    return (low + width * below / (below - above))[:, None]


def reactor(concentration: NDArray, temperature: NDArray, coolant: NDArray, load: NDArray) -> tuple:
    """An exothermic CSTR, in seconds: mmol/L, K; coolant flow (L/min), a change of feed (K)."""
    # The cap keeps the integrator stable through a re-ignition. It acts only above 490 K.
    rate = np.minimum(7.2e10 * np.exp(-1e4 / temperature), 100) * concentration
    cooling = 0.01 * coolant * (1 - np.exp(-700 / coolant)) * (temperature - 350)
    return (1000 - concentration - rate) / 60, (
        350 + load - temperature + 0.2 * rate - cooling
    ) / 60
