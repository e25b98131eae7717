"""The simulated plants: their signals, sensors, bounds, objective and logging controller."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import least_squares

from baselines.pid import Gains

from . import dynamics
from .dynamics import Transition, runge_kutta, zero_order_hold

# Degrees C about which the room's weather moves.
MEAN_OUTDOOR = 3.0
# The plants whose steady gains are compared with those of the model.
COLUMNS = ("wood-berry", "shell")

Range = tuple[float, float] | tuple[tuple[float, ...], tuple[float, ...]]


@dataclass(frozen=True)
class Plant:
    """One simulated plant.

    Attributes:
        title: For the table.
        transition: One step, from the state and the inputs.
        dt: Seconds a row.
        dead_time: Rows before an action reaches the plant, whose paths may add their own.
        measured: The sensors. The first ``len(action)`` follow set-points.
        action: The actions, in the order of the sensors that a PID pairs them with.
        bounds: The lowest and the highest action: of all, or of each.
        span: The same of the set-points.
        noise: Each sensor's standard deviation.
        loads: The size of each unmeasured load.
        logger: The PI or PID that writes the log.
        guess: Near the state at rest in the middle of ``span``.
        disturbance: The measured disturbance, if any: the outdoor temperature.
        sensor: The true outputs from the state; by default its first columns.
        limits: As in ``OCTRLConfig``.
        resolution: Readings are rounded to a multiple of this, unless it is 0.
        bad_days: Whether the log has a frozen sensor, a shutdown and spikes.
        operating_points: The shares of the span at which margins are tested.
    """

    title: str
    transition: Transition
    dt: float
    dead_time: int
    measured: tuple[str, ...]
    action: tuple[str, ...]
    bounds: Range
    span: Range
    noise: float
    loads: tuple[float, ...]
    logger: Gains
    guess: tuple[float, ...]
    disturbance: tuple[str, ...] = ()
    sensor: Callable[[NDArray], NDArray] | None = None
    limits: dict[str, tuple[None, float]] = field(default_factory=dict)
    resolution: float = 0.0
    bad_days: bool = False
    operating_points: tuple[float, ...] = (0.5,)

    @property
    def setpoint(self) -> tuple[str, ...]:
        return tuple(f"{name}_target" for name in self.measured[: len(self.action)])

    @property
    def reward(self) -> str:
        pairs = zip(self.measured, self.setpoint, strict=False)
        return " ".join(f"-({name} - {target})**2" for name, target in pairs)

    @property
    def width(self) -> float:
        """Of a set-point's span."""
        return float(np.ptp(self.span, axis=0).mean())

    @property
    def action_rate_cost(self) -> float:
        """Bryson's rule: a move across the bounds costs as much as an error across the span."""
        return float(self.width / np.ptp(self.bounds, axis=0).mean()) ** 2

    def output(self, state: NDArray) -> NDArray:
        return self.sensor(state) if self.sensor else state[:, : len(self.measured)]

    def within_span(self, shares: ArrayLike) -> NDArray:
        """The set-points that lie these shares of the way up their spans."""
        return np.add(self.span[0], np.multiply(shares, np.ptp(self.span, axis=0)))

    @cached_property
    def rest(self) -> tuple[NDArray, NDArray]:
        """The state and the action that hold the middle of the span, with no load."""
        n, m, scale = len(self.guess), len(self.action), np.abs(self.guess)
        scale[scale == 0] = 1
        others = [MEAN_OUTDOOR] * len(self.disturbance) + [0] * len(self.loads)

        def residual(point: NDArray) -> NDArray:
            state = point[None, :n] * scale
            drift = (self.transition(state, np.r_[point[n:], others][None]) - state) / scale
            return np.r_[drift[0], self.output(state)[0, :m] - self.within_span(0.5)]

        start = np.r_[self.guess / scale, np.broadcast_to(np.mean(self.bounds, axis=0), m)]
        point = least_squares(residual, start, xtol=1e-14, ftol=1e-14, gtol=1e-14).x
        return point[:n] * scale, point[n:]


_WOOD_BERRY, _SHELL = dynamics.wood_berry(), dynamics.shell_column()

PLANTS = {
    "heater": Plant(
        "heater",
        zero_order_hold(dynamics.heater(), 5),
        dt=5,
        dead_time=3,
        measured=("temperature",),
        action=("power",),
        bounds=(0, 100),
        span=(30, 55),
        noise=0.1,
        loads=(-8,),
        resolution=0.1,
        logger=Gains(3.5, 28),
        guess=(42, 42, 25),
    ),
    "room": Plant(
        "room, with weather",
        zero_order_hold(dynamics.room(), 600),
        dt=600,
        dead_time=1,
        measured=("indoor",),
        action=("heating",),
        bounds=(0, 8),
        span=(18, 22),
        noise=0.05,
        loads=(-1,),
        resolution=0.1,
        logger=Gains(1.6, 24),
        guess=(20, 17, 23),
        disturbance=("outdoor",),
    ),
    "servo": Plant(
        "servo, position only",
        zero_order_hold(dynamics.servo(), 0.005),
        dt=0.005,
        dead_time=2,
        measured=("position",),
        action=("voltage",),
        bounds=(-2, 2),
        span=(-1, 1),
        noise=0.005,
        loads=(1.5e-3,),
        logger=Gains(0.5, 48, setpoint_weight=0.7),
        guess=(0, 0),
    ),
    "tanks": Plant(
        "quadruple tank",
        runge_kutta(dynamics.quadruple_tank, 5, substeps=1),
        dt=5,
        dead_time=0,
        measured=("level1", "level2"),
        action=("pump1", "pump2"),
        bounds=(0, 10),
        span=(10, 15),
        noise=0.05,
        loads=(1.5,),
        logger=Gains(1.0, 14),
        guess=(12.4, 12.7, 1.8, 1.4),
    ),
    "drum": Plant(
        "steam drum level",
        zero_order_hold(dynamics.steam_drum(), 30),
        dt=30,
        dead_time=1,
        measured=("level",),
        action=("valve",),
        bounds=(-100, 100),
        span=(-20, 20),
        noise=0.2,
        loads=(10,),
        logger=Gains(0.55, 60, setpoint_weight=0.7),
        guess=(0, 0, 0),
    ),
    "ph": Plant(
        "pH neutralisation",
        runge_kutta(dynamics.neutralisation, 10, substeps=1),
        dt=10,
        dead_time=2,
        measured=("ph",),
        action=("base",),
        bounds=(0, 30),
        span=(6, 9),
        noise=0.02,
        loads=(1.5,),
        resolution=0.01,
        logger=Gains(0.6, 9),
        guess=(-4.9e-4, 5.28e-4, 14),
        sensor=dynamics.ph,
        operating_points=(0.1, 0.5, 0.75),  # The last is where the titration curve is steepest.
    ),
    "reactor": Plant(
        "exothermic reactor",
        runge_kutta(dynamics.reactor, 6, substeps=5),
        dt=6,
        dead_time=5,
        measured=("concentration",),
        action=("coolant",),
        bounds=(80, 112),
        span=(60, 105),
        noise=0.5,
        loads=(-2.5,),
        logger=Gains(0.03, 3),
        guess=(92, 440),
        operating_points=(0.1, 0.5, 0.9),
    ),
    "wood-berry": Plant(
        "Wood-Berry column",
        _WOOD_BERRY,
        dt=60,
        dead_time=0,
        measured=("distillate", "bottoms"),
        action=("reflux", "steam"),
        bounds=((1.45, 1.21), (2.45, 2.21)),
        span=((95.5, 2), (96.5, 3)),
        noise=0.01,
        loads=(0.2, 0.02),
        logger=Gains(np.array([0.375, -0.075]), np.array([8.29, 23.6])),  # Luyben's BLT tuning.
        guess=(0,) * len(_WOOD_BERRY.a),
    ),
    "shell": Plant(
        "Shell column",
        _SHELL,
        dt=240,
        dead_time=0,
        measured=("top", "side", "bottom"),
        action=("top_draw", "side_draw", "reflux_duty"),
        bounds=(-0.5, 0.5),
        span=(-0.15, 0.15),
        noise=0.003,
        loads=(0.2, 0.2, 0.08),
        logger=Gains(np.array([0.2, 0.2, 0.25]), np.array([13.0, 15.0, 6.0])),
        guess=(0,) * len(_SHELL.a),
    ),
    "sticky": Plant(
        "sticky valve",
        dynamics.StickyValve(stick=3.5, short=1.5),
        dt=1,
        dead_time=10,
        measured=("flow",),
        action=("opening",),
        bounds=(0, 100),
        span=(120, 180),
        noise=0.5,
        loads=(6,),
        resolution=0.1,
        logger=Gains(0.15, 10),
        guess=(150, 50),
    ),
    "cart": Plant(
        "double integrator",
        zero_order_hold(dynamics.cart(), 0.1),
        dt=0.1,
        dead_time=1,
        measured=("travel",),
        action=("force",),
        bounds=(-5, 5),
        span=(-1, 1),
        noise=0.003,
        loads=(0.6,),
        resolution=0.005,
        logger=Gains(1.5, 40, 12, 1, setpoint_weight=0.6),
        guess=(0, 0),
    ),
    "unstable": Plant(
        "unstable reactor",
        zero_order_hold(dynamics.runaway(), 1),
        dt=1,
        dead_time=1,
        measured=("excess_temperature",),
        action=("heat",),
        bounds=(-5, 5),
        span=(-1, 1),
        noise=0.01,
        loads=(0.8,),
        logger=Gains(3.2, 30, 1.5, 0.5, setpoint_weight=0.3),
        guess=(0, 0),
    ),
}
PLANTS["limit"] = replace(
    PLANTS["heater"],
    title="heater, element at most 60 °C",
    measured=("temperature", "element"),
    transition=zero_order_hold(dynamics.heater(draught=True), 5),
    span=(30, 52),
    loads=(-6,),
    logger=Gains(2.3, 30),  # Gentler, to spare the element.
    limits={"element": (None, 60.0)},
)
PLANTS["bad-days"] = replace(PLANTS["tanks"], title="quadruple tank, with bad days", bad_days=True)
