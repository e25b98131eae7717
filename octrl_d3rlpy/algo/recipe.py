"""Restates a config, per step of the data, as the pipeline's `Recipe`."""

import math
from dataclasses import replace

import numpy as np

from ..pipeline.request import Recipe
from ..problem.requirements import Requirements
from ..problem.scaling import RewardScaling
from ..problem.settings import Settings
from ..signals.columns import Columns
from ..signals.names import position
from .level_options import levels_of
from .options import PAPER_ONLY, DefaultGamma, Options, as_cost

Bounds = tuple[tuple[float, ...] | None, tuple[float, ...] | None]

_HYPERPARAMETERS = (
    "length_scale",
    "ridge",
    "diffusion",
    "solver_step",
    "max_iterations",
    "tolerance",
)


def within(bounds: Bounds, outer: Bounds) -> Bounds:
    """The actions that both allow. A missing end is the other's."""
    low, high = (
        tuple(tighter(ours, theirs).tolist()) if ours and theirs else ours or theirs
        for tighter, ours, theirs in zip((np.maximum, np.minimum), bounds, outer, strict=True)
    )
    if low and high and not np.less(low, high).all():
        limits = f" The environment allows {outer[0]} to {outer[1]}." if any(outer) else ""
        raise ValueError(f"action_low {low} must lie below action_high {high}.{limits}")
    return low, high


def _each(config: Options, name: str, size: int) -> tuple[float, ...] | None:
    """A setting with one entry for each action."""
    value = getattr(config, name)
    if isinstance(value, tuple) and len(value) != size:
        raise ValueError(f"{name} has {len(value)} entries for {size} action columns.")
    return None if value is None else tuple(np.resize(value, size).tolist())


def action_bounds(config: Options, size: int, env_bounds: Bounds = (None, None)) -> Bounds:
    """The config's bounds with one entry for each action, within an environment's."""
    own = _each(config, "action_low", size), _each(config, "action_high", size)
    return within(own, env_bounds)


def timed(columns: Columns, config: Options) -> Columns:
    """The columns with the config's sampling interval, if it gives one."""
    if config.dt and columns.dt and not math.isclose(config.dt, columns.dt, rel_tol=1e-3):
        raise ValueError(
            f"The config has dt={config.dt:g}, but the log's rows are {columns.dt:g} s apart. "
            "Leave it out, or resample the log with read_log(..., dt=...)."
        )
    return replace(columns, dt=config.dt or columns.dt)


def reward_scaling(config: Options) -> RewardScaling | None:
    scaler = config.reward_scaler
    return RewardScaling(scaler) if scaler and scaler.built else None


def _gain_signs(config: Options, columns: Columns) -> tuple[tuple[int, int, int], ...]:
    """With each sensor's number among the sensors, and each action's."""
    found: dict[tuple[int, int], int] = {}
    for (sensor, action), sign in (config.gain_signs or {}).items():
        i = position(sensor, columns.state, "the observation", "gain_signs")
        if i in columns.exogenous:
            raise ValueError(
                f"In gain_signs, {columns.state[i]!r} is a set-point or a disturbance, which no "
                "action moves. Name a sensor."
            )
        path = (
            columns.sensors.index(i),
            position(action, columns.action, "the action", "gain_signs"),
        )
        if found.setdefault(path, sign) != sign:
            raise ValueError(f"gain_signs gives {(sensor, action)!r} both signs. Keep one.")
    return tuple((*path, sign) for path, sign in found.items())


def _requirements(config: Options, columns: Columns, bounds: Bounds) -> Requirements:
    size = len(columns.action)
    rate_cost, max_change, dwell, prices = (
        _each(config, name, size)
        for name in ("action_rate_cost", "max_action_change", "min_dwell", "switch_cost")
    )
    if columns.choices and prices:  # A change of choice moves two indicators.
        rate_cost = tuple(price / 2 for price in prices)
    asked = Requirements.on(columns, config.limits or {}, rate_cost, max_change)
    if (levels := levels_of(config.action_levels, dwell, size)) is None:
        return asked
    for j, values, tolerance in zip(levels.staged, levels.table, levels.tolerance, strict=True):
        name, gap = columns.action[j], np.diff(values).max()
        low, high = (
            values[i] if end is None else end[j] for i, end in zip((0, -1), bounds, strict=True)
        )
        if values[0] < low - tolerance or values[-1] > high + tolerance:
            raise ValueError(
                f"The levels of {name!r} go beyond its bounds, {low:g} to {high:g}. Leave out the "
                "levels that it may not take, or widen action_low and action_high."
            )
        if gap > asked.changes(size)[j] + tolerance:
            raise ValueError(
                f"max_action_change is {asked.changes(size)[j]:g} for {name!r}, so it could never "
                f"cross the {gap:g} between two of its levels. Allow that much, and use min_dwell "
                "to slow it."
            )
    for j in levels.continuous:
        for setting, none in (("min_dwell", 1), ("switch_cost", 0)):
            if isinstance(each := getattr(config, setting), tuple) and each[j] > none:
                raise ValueError(
                    f"{setting} is {each[j]:g} for {columns.action[j]!r}, which has no levels. "
                    "Give 0 there, and use action_rate_cost to calm it."
                )
    return replace(asked, levels=levels, switch_cost=prices)


def make_recipe(config: Options, columns: Columns, env_bounds: Bounds, device: str) -> Recipe:
    dt, rate = columns.dt or 1.0, config.discount_rate
    low, high = action_bounds(config, len(columns.action), env_bounds)
    if columns.choices:
        low, high = (0.0,) * len(columns.choices), (1.0,) * len(columns.choices)
    if cost := as_cost(config.action_cost):
        cost.require_sizes(len(columns.embedded), len(columns.action))
    gamma = float(config.gamma) if rate is None else math.exp(-rate * dt)
    settings, paper, kernel = Settings(gamma, cost, low, high, seed=config.seed), None, None
    settings = replace(
        settings,
        memory=("auto" if columns.measured else 0) if config.memory is None else config.memory,
        effort=0.0 if config.method == "paper" else config.effort,
        requirements=_requirements(config, columns, (low, high)),
        gain_margin=config.gain_margin,
        delay_margin=config.delay_margin,
        gain_signs=_gain_signs(config, columns),
        may_lengthen=rate is None and isinstance(config.gamma, DefaultGamma),
    )
    if config.method != "auto" and (
        settings.memory or settings.requirements or config.action_levels
    ):
        raise ValueError(
            f'method="{config.method}" takes the whole state, and no memory, limits, levels or '
            'price on moves: use method="auto".'
        )
    given = {name: getattr(config, name) for name in _HYPERPARAMETERS}
    if config.method == "paper":  # The hyperparameters are then Algorithm 1's alone.
        paper = given | {name: getattr(config, name) for name in PAPER_ONLY}
        paper["discount_rate"] = -math.log(config.gamma) / dt if rate is None else rate
    elif config.method == "kernel":
        given |= {"kernel": config.kernel, "rank": config.rank}
        kernel = {name: value for name, value in given.items() if value is not None}
        settings = replace(settings, pinned=config.pinned)
    else:
        given["diffusion"] = given["diffusion"] and given["diffusion"] * dt
        settings = replace(settings, **given, lookahead=config.lookahead, pinned=config.pinned)
    return Recipe(settings, config.max_samples, reward_scaling(config), paper, device, kernel)
