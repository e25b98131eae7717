"""One seed's plant, the way in which it was logged, and what its user says of that log."""

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from octrl_d3rlpy import read_log
from octrl_d3rlpy.data.episodes import LogDataset
from octrl_d3rlpy.signals.formula import Formula

from ..plants.dynamics import slip
from ..plants.scenarios import moving_load
from .plants import Plant, between, draw_plant

#: Maps a batch of rows, by column name, to actions.
Control = Callable[[dict[str, NDArray]], NDArray]

SIZES = (200, 400, 1000, 2000, 4000, 8000)
_SHAPES = ("-{e}**2", "-{e}**2", "-{e}**2", "-abs({e})", "-abs({e})", "exp(-({e} / 0.3)**2)")
# Seeds from this one up have a hardship, and take those of `HARDSHIPS` in turn.
FIRST_HARD_SEED = 2000
# Each of these but the sine comes with loads as well.
HARDSHIPS = ("loads", "stiction", "bad stretch", "one sine", "few set-points")
# The least and the greatest size of a load that drifts and jumps, in the units of the action.
_LOAD_SIZES = (0.08, 0.25)
# The least and the greatest distance from its stem at which a sticky valve moves.
_STICKS = (0.03, 0.12)
# The share of that distance by which the stem then stops short.
_SHORT = 0.4
# The share of a log that a bad stretch takes up.
_BAD_SHARE = 0.08
# The shortest and the longest period of the one sine, in rows.
_PERIODS = (20, 200)


class Conditions(NamedTuple):
    """What a batch of runs meets, each of shape (rows, runs, loops)."""

    target: NDArray
    weather: NDArray
    load: NDArray
    gain: NDArray


class Runs(NamedTuple):
    """Time first. ``actions`` begins with the ``dead_time + 1`` that came before the runs."""

    states: NDArray
    actions: NDArray
    columns: dict[str, NDArray]


@dataclass(frozen=True)
class Case:
    """Everything follows from the seed.

    Attributes:
        hidden: Whether only the outputs are logged, of a plant with more states.
        sensor_noise: The standard deviation of each reading.
        process_noise: That of a white upset of the drive.
        feedback: The logging PI's gain over a cautious one's; 0 for random actions.
        excitation: The size of the random part of the logged actions, and the rows that it holds.
        target_rows: How long each set-point holds; 0 if it is always ``goal``.
        drift: What differs between runs or wanders within them: a ``"gain"``, a ``"load"``, or
            nothing.
        length: The rows in a run.
        roles: Where the user puts the readings, the set-point and the weather in ``read_log``;
            None for a column that is left out, or that does not exist.
        gives_formula: Whether the user gives the reward's formula, or only its logged values.
        hardship: One of `HARDSHIPS`, or nothing.
        load_size: That of an unmeasured load on each loop, which drifts and jumps.
        stick: How far a valve's command gets from its stem before that moves. A sticky valve's
            stem is a further state, after the plant's.
        period: Of the sine that is the logged action, in rows; 0 if there is none.
        fault: What spoils one stretch of the log: a ``"frozen"`` sensor, a ``"shutdown"``, or
            nothing.
    """

    seed: int
    plant: Plant
    nonlinear: bool
    dead_time: int
    hidden: bool
    sensor_noise: float
    process_noise: float
    feedback: float
    excitation: tuple[float, int]
    target_rows: int
    goal: float
    has_weather: bool
    drift: str
    size: int
    length: int
    reward: str
    roles: tuple[str, str | None, str | None]
    gives_formula: bool
    gives_bounds: bool
    hardship: str = ""
    load_size: float = 0.0
    stick: float = 0.0
    period: float = 0.0
    fault: str = ""

    @classmethod
    def draw(cls, seed: int) -> Self:
        hardship = HARDSHIPS[seed % len(HARDSHIPS)] if seed >= FIRST_HARD_SEED else ""
        random = np.random.default_rng([seed, 0])

        def chance(probability: float) -> bool:
            return bool(random.random() < probability)

        def pick(*options: Any) -> Any:
            return options[random.integers(len(options))]

        plant = draw_plant(random, nonlinear := chance(0.5))
        dead_time = pick(1, 2, 3, 4, 6, 10) * chance(0.4)
        hidden, tracks = chance(0.55) and plant.order > plant.loops, chance(0.5)
        tracks = hardship != "one sine" if hardship else tracks
        feedback, has_weather = between(random, 0.4, 2) * chance(0.5), chance(0.15)
        size = pick(*SIZES)
        length = min(pick(50, 100, 200, 400, 1000, size), size)
        if plant.integrates and not feedback:  # Or else it would wander off.
            length = min(length, 100)
        dither = 0.0 if tracks and chance(0.5) else between(random, 0.05, 0.4)
        shape, price = pick(*_SHAPES), pick(0, 0.001, 0.01, 0.1)
        goal = round(random.uniform(-0.6, 0.6), 2)
        terms = [
            shape.format(e=f"(y{i} - {f'r{i}' if tracks else goal})")
            + f" - {price} * u{i}**2" * bool(price)
            for i in range(plant.loops)
        ]
        roles = (
            "measured" if chance(0.5 if hidden or dead_time else 0.15) else "sensors",
            pick(*["setpoint"] * 6, *["sensors"] * 3, None) if tracks else None,
            pick("disturbance", "disturbance", "sensors", None) if has_weather else None,
        )
        case = cls(
            seed=seed,
            plant=plant,
            nonlinear=nonlinear,
            dead_time=dead_time,
            hidden=hidden,
            sensor_noise=between(random, 0.002, 0.03) * chance(0.65),
            process_noise=between(random, 0.02, 0.2) * chance(0.3),
            feedback=feedback,
            excitation=(dither, pick(1, 1, 5)) if feedback else (1.0, pick(1, 4, 10, 25)),
            target_rows=pick(40, 80, 150) * tracks,
            goal=goal,
            has_weather=has_weather,
            drift=pick("gain", "load") if chance(0.25) else "",
            size=size,
            length=length,
            reward=" + ".join(terms),
            roles=roles,
            gives_formula=chance(0.6),
            gives_bounds=chance(0.6),
        )
        return case._with_hardship(hardship, random) if hardship else case

    def _with_hardship(self, hardship: str, random: np.random.Generator) -> Self:
        """One long run, read with noise and rightly described, under a PI with no dither."""
        size = int(random.choice([size for size in SIZES if size >= 2000]))
        case = replace(
            self,
            hardship=hardship,
            load_size=between(random, *_LOAD_SIZES),
            sensor_noise=between(random, 0.002, 0.03),
            feedback=between(random, 0.5, 1.2),
            excitation=(0.0, 1),
            drift="",
            size=size,
            length=size,
            roles=("measured", "setpoint", "disturbance" if self.has_weather else None),
        )
        match hardship:
            case "stiction":
                return replace(case, stick=between(random, *_STICKS))
            case "bad stretch":
                return replace(case, fault=str(random.choice(["frozen", "shutdown"])))
            case "few set-points":
                return replace(case, target_rows=-(-size // int(random.integers(2, 5))))
            case "one sine":
                return replace(
                    case,
                    load_size=0.0,
                    feedback=0.0,
                    period=between(random, *_PERIODS),
                    roles=("measured", None, case.roles[2]),
                    # An integrating plant would wander off in a longer run.
                    length=200 if self.plant.integrates else size,
                )
        return case

    @property
    def best_reward(self) -> float:
        """That of a row with no error and no action. A cost is the shortfall from it."""
        return float(self.reward.count("exp("))

    @property
    def misdescribed(self) -> bool:
        """Whether the user leaves out something that the plant has."""
        readings, target, weather = self.roles
        return bool(
            (readings != "measured" and (self.hidden or self.dead_time or self.drift == "load"))
            or (self.target_rows and target != "setpoint")
            or (self.has_weather and weather != "disturbance")
        )

    @property
    def asks_for_planner(self) -> bool:
        """Whether the user declares sensors or a set-point, which a planner then usually serves."""
        return self.roles[0] == "measured" or self.roles[1] == "setpoint"

    def names(self, letter: str) -> list[str]:
        count = self.plant.order if letter == "y" and not self.hidden else self.plant.loops
        return [f"{letter}{i}" for i in range(1 if letter == "w" else count)]

    @cached_property
    def conditions(self) -> Conditions:
        """Those of the log."""
        random, loops = np.random.default_rng([self.seed, 1]), self.plant.loops
        shape = self.length, self.size // self.length, loops
        rows = np.arange(shape[0] * shape[1]).reshape(shape[1], -1, 1).swapaxes(0, 1)

        def wandering(period: float) -> NDArray:
            phases = random.uniform(0, 2 * np.pi, 3)
            waves = (np.sin(2 * np.pi * rows / period * 1.7**k + phases[k]) for k in range(3))
            return np.broadcast_to(sum(waves) / 2, shape)

        targets = random.uniform(-0.7, 0.7, (self.size, loops))
        slow = wandering(1.5 * self.size)
        if shape[1] >= 4:
            slow = np.broadcast_to(random.uniform(-1, 1, (1, shape[1], 1)), shape)
        conditions = Conditions(
            targets[rows[..., 0] // self.target_rows]
            if self.target_rows
            else np.full(shape, self.goal),
            0.3 * wandering(between(random, 200, 1000)) * self.has_weather,
            0.2 * slow * (self.drift == "load"),
            1.4 ** (slow * (self.drift == "gain")),
        )
        if not self.load_size:
            return conditions
        loads = np.column_stack([moving_load(self.size, random) for _ in range(loops)])
        return conditions._replace(load=self.load_size * loads[rows[..., 0]])

    def run(
        self,
        control: Control,
        states: NDArray,
        past: NDArray,
        conditions: Conditions,
        draw: int,
        frozen: range = range(0),
    ) -> Runs:
        """From true states and the ``dead_time + 1`` actions before them, with new noise.

        The first sensor repeats its reading in the rows of ``frozen``.
        """
        random, formula = np.random.default_rng([self.seed, 2, draw]), self._formula
        pending, visited, actions = deque(past[1:]), [], list(past)
        rows: list[dict[str, NDArray]] = []
        for target, weather, load, gain in zip(*conditions, strict=True):
            readings = states + self.sensor_noise * random.normal(size=states.shape)
            row = self._named("y", readings) | self._named("r", target) | self._named("w", weather)
            if len(rows) in frozen:
                row["y0"] = rows[-1]["y0"]
            action = np.clip(control(row), -1, 1)
            row |= self._named("u", action)
            rows.append(row | {"reward": formula(row)})
            visited.append(states)
            actions.append(action)
            pending.append(action)
            upset = weather + load + self.process_noise * random.normal(size=action.shape)
            states = self._step(states, pending.popleft(), gain, upset)
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return Runs(np.array(visited), np.array(actions), columns)

    def _step(self, states: NDArray, command: NDArray, gain: NDArray, upset: NDArray) -> NDArray:
        if not self.stick:
            return self.plant.step(states, gain * self.plant.valve(command) + upset)
        states, stem = np.split(states, [self.plant.order], axis=1)
        stem = slip(stem, command, self.stick, _SHORT * self.stick)
        return np.hstack([self.plant.step(states, gain * self.plant.valve(stem) + upset), stem])

    @cached_property
    def _formula(self) -> Formula:
        return Formula(self.reward, [name for letter in "yru" for name in self.names(letter)])

    def _named(self, letter: str, values: NDArray) -> dict[str, NDArray]:
        return dict(zip(self.names(letter), values.T, strict=False))

    def at_rest(self, count: int, draw: int) -> tuple[NDArray, NDArray]:
        """Random steady states, and the actions before them."""
        random = np.random.default_rng([self.seed, 3, draw])
        states, held = self.plant.at_rest(random.uniform(-0.6, 0.6, (count, self.plant.loops)))
        states = np.hstack([states, held]) if self.stick else states
        return states, np.tile(held, (self.dead_time + 1, 1, 1))

    @cached_property
    def log(self) -> Runs:
        """Each run starts at rest."""
        if not self.fault:
            return self.sound_log
        rows = round(_BAD_SHARE * self.length)
        start = np.random.default_rng([self.seed, 6]).integers(rows, self.length - 2 * rows)
        return self._logged(**{self.fault: range(start, start + rows)})

    @cached_property
    def sound_log(self) -> Runs:
        """The log as it would have been without its bad stretch."""
        return self._logged()

    def _logged(self, frozen: range = range(0), shutdown: range = range(0)) -> Runs:
        random, (size, hold) = np.random.default_rng([self.seed, 4]), self.excitation
        states, past = self.at_rest(self.size // self.length, 0)
        noise = iter(random.uniform(-size, size, (self.length, *past[0].shape)).repeat(hold, 0))
        (gain, time), integral = self.plant.pi, past[0]
        gain *= self.feedback / (1 + 3 * self.dead_time / time)
        clock, phases = itertools.count(), np.arange(self.plant.loops)

        def control(row: dict[str, NDArray]) -> NDArray:
            nonlocal integral
            now = next(clock)
            if now in shutdown:
                integral = 0 * integral
                return integral
            if self.period:
                return np.tile(
                    0.6 * np.cos(2 * np.pi * now / self.period + phases), (len(states), 1)
                )
            if not self.feedback:
                return next(noise)
            errors = np.array([row[f"r{i}"] - row[f"y{i}"] for i in range(self.plant.loops)]).T
            integral = np.clip(integral + gain * errors / time, -1, 1)
            return gain * errors + integral + next(noise)

        return self.run(control, states, past, self.conditions, 0, frozen)

    def dataset(self) -> LogDataset:
        """The log as its user reads it."""
        table = pd.DataFrame({name: values.T.ravel() for name, values in self.log.columns.items()})
        table["run"] = np.arange(len(table)) // self.length
        roles: dict[str, Any] = {}
        for letter, role in zip("yrw", self.roles, strict=True):
            if role == "sensors":
                role = "measured" if self.roles[0] == "measured" else "state"
            if role:
                roles[role] = roles.get(role, []) + self.names(letter)
        reward = self.reward if self.gives_formula else "reward"
        return read_log(table, action=self.names("u"), episode="run", dt=1, reward=reward, **roles)
