"""The tables of a planner, with its Kalman filter and its predictor."""

import numpy as np

from ...numerics import guards
from ...numerics.batches import Array
from ...runtime import (
    anchors,
    planner,
    predictive,
    schedules,
    stage_cost,
    staged_planner,
    state_space,
)
from ...runtime.planner import Planner
from ...runtime.predictive import Predictive
from ...runtime.rewards import FittedSummand, Reward
from ...runtime.staged_planner import StagedPlanner
from .formulas import statements
from .unit import Field, Unit, unit_of

# The most changes of the active set for each constraint: a budget, which bounds a step's time.
_CHANGES_PER_CONSTRAINT = 4
# About the changes in all that a warm start needs. It only enters the footprint's usual operations.
_USUAL_CHANGES = 2
_CONSTANTS = {
    anchors: "SENSOR_WEIGHT",
    guards: "LEAST_EXPONENT LARGEST",
    planner: "LIMIT_PRICE NEAR FREE",
    predictive: "SPIKE ASTRAY RANK_TOLERANCE UNREST PULL",
    state_space: "FAR BEND",
}


@unit_of.register
def predictive_unit(policy: Predictive) -> Unit:
    own, columns, unit = policy.planner, policy.columns, Unit("predictive.c.jinja")
    model, blocks = own.model, len(own.horizon)
    n, (m, k), p = model.order, policy.loads.on_drive.shape, len(policy.noise)
    unknowns, soft = blocks * m, blocks * len(own.limited)
    rows = unknowns + blocks * len(own.slowed) + soft
    # One more than can be independent, as a constraint joins before another leaves.
    active = min(unknowns + soft + 1, rows)
    unit.sizes = {
        "ORDER": n,
        "SENSORS": p,
        "LOADS": k,
        "DISTURBANCES": len(columns.disturbances),
        "SETPOINTS": len(columns.setpoints),
        "UNITS": len(model.units),
        "DEAD_TIME": model.dead_time,
        "ANCHORS": len(policy.anchors.rows),
        "BLOCKS": blocks,
        "SLOWED": len(own.slowed),
        "LIMITED": len(own.limited),
        "CONSTRAINTS": rows,
        "MAX_ACTIVE": active,
        "MAX_CHANGES": _CHANGES_PER_CONSTRAINT * rows,
        "REST_STEPS": predictive.REST_STEPS,
    }
    for home, names in _CONSTANTS.items():
        unit.add_numbers(home, names)
    unit.add("", policy, "noise breaches extent leash")
    unit.add("", policy.scales, "centre spread action_centre action_radius")
    unit.add("LOAD_", policy.loads, "on_drive on_output drift covariance")
    unit.add("ANCHOR_", policy.anchors, "covariance")
    # They only give a first guess, and are much of the flash.
    unit.tables["ANCHOR_ROWS"] = policy.anchors.rows.astype(np.float32)
    unit.tables["ANCHOR_STATES"] = policy.anchors.states.astype(np.float32)
    unit.add("PLAN_", own, "bounds limits price")
    unit.add("", model, "curve innovation_gain")
    unit.tables |= {
        "TRANSITION": np.concatenate([model.drift[None], model.gain]),
        "READOUT": model.sensor,
        "HIDDEN": model.units,
        "KNOTS": state_space.KNOTS,
        "IS_DRIVE_LOAD": np.array(policy.loads.on_drive.any(0), np.uint8),
    }
    unit.add_indices("SENSOR_COLUMNS", columns.sensors)
    unit.add_indices("DISTURBANCE_COLUMNS", columns.disturbances)
    unit.add_indices("SETPOINT_COLUMNS", columns.setpoints)
    unit.add_indices("EXOGENOUS_COLUMNS", columns.exogenous)
    unit.add_indices("LIMITED_SENSORS", own.limited)
    unit.add_indices("NODE_TIMES", own.horizon.times)
    unit.add_indices("IS_PRICE", own.cost.prices)
    unit.facts = {"planner": own, "has_curve": bool(model.curve.any())}
    unit.facts["has_continuous"] = policy.can_rest
    if not unit.facts["has_continuous"]:
        active = 0
    unit.fields = [
        Field("double", "rows", len(columns.state)),
        Field("double", "raw", len(columns.state)),
        Field("double", "mean", n + k),
        Field("double", "covariance", (n + k) ** 2),
        Field("double", "noise_estimate", n),
        Field("double", "slopes", p * (n + k)),
        Field("double", "pending", model.dead_time * m),
        Field("double", "factor", active * (active + 1) // 2),
        Field("int", "seen", p),
        Field("int", "active", active),
        Field("int", "active_count"),
        Field("int", "is_tracking"),
        Field("int", "has_plan"),
    ]
    step = 2 * (unit.tables["TRANSITION"].size + model.units.size)
    tangent = step + 2 * n * len(model.units) * (n + m + 1)
    filtering = 4 * (n + k) ** 2 * (n + k + p) + 2 * tangent + model.dead_time * step
    change = 2 * (rows + active) * unknowns + 2 * active**2
    # A constraint that leaves takes the later rows of the factor with it.
    search = unit.sizes["MAX_CHANGES"] * (change + active**2 * (unknowns + active))
    scheduling = 0
    if isinstance(own, StagedPlanner):
        setup, trial = _add_gauss_newton(unit, own, tangent)
        scheduling = own.rounds * _add_schedules(unit, own, trial) + setup
        later = unit.sizes["LATER_STEPS"] * unit.facts["has_continuous"]
        first = planner.FIRST_STEPS * later
    elif own.is_linear_quadratic:
        setup, first, later = _add_condensed(unit, policy), 1, 1
    else:
        setup, first, later = (
            _add_gauss_newton(unit, own, tangent)[0],
            planner.FIRST_STEPS,
            own.steps,
        )
    if own.restarts:
        unit.add_numbers(planner, "SETBACK")
        first += later
        unit.stack += (blocks + 1) * n + unknowns + m
    start = 3 * policy.anchors.rows.size + predictive.REST_STEPS * (tangent + 200 * (n + p) ** 3)
    unit.usual = filtering + scheduling + later * (setup + _USUAL_CHANGES * change)
    unit.most = filtering + start + first * (setup + search)
    unit.most += planner.FIRST_STEPS * scheduling + 8 * own.reach * len(columns.state)
    unit.stack += 2 * blocks * len(columns.state)
    unit.stack += (
        3 * (n + k) ** 2 + 3 * active + 2 * rows + unknowns + 3 * model.drift.shape[1] + 8 * n
    )
    return unit


def _add_condensed(unit: Unit, policy: Predictive) -> int:
    """On a linear plant with a quadratic cost, the program is the same in every step.

    Its constrained values are ``FREE @ situation + ROWS @ w``, and its cost is ``|w|^2 / 2``. There
    is one such pair for a known last action, and one for a first move that is free.
    """
    columns, blocks = policy.columns, len(policy.planner.horizon)
    free, ahead, rows, ends = [], [], [], []
    for is_free in (False, True):
        plain, previewing = policy.condensed[is_free, False], policy.condensed[is_free, True]
        program, count = plain.program, unit.sizes["CONSTRAINTS"]
        free.append(
            np.vstack([plain.free_minimum.slopes, plain.free_minimum.constant])[:, :count].T
        )
        slopes = previewing.free_minimum.slopes[sum(plain.sizes) :, :count]
        pushes, costs = slopes.reshape(2, blocks, -1, count)
        read = costs[:, list(columns.exogenous)], pushes[:, list(columns.disturbances)]
        ahead.append(np.concatenate(read, 1).reshape(-1, count).T)
        root = np.linalg.cholesky(program.hessian[0])
        rows.append(np.linalg.solve(root, program.rows[0].T).T)
        ends.append(program.ends)
    unit.sizes["SITUATION"] = free[0].shape[1]
    unit.tables |= {
        "PROGRAM_FREE": np.array(free),
        "PROGRAM_AHEAD": np.array(ahead, np.float32),
        "PROGRAM_ROWS": np.array(rows),
        "PROGRAM_ENDS": np.array(ends),
        "PROGRAM_SLACK_WEIGHT": program.slack_weight,
    }
    return 2 * (free[0].size + ahead[0].size)


def _add_gauss_newton(unit: Unit, own: Planner, tangent: int) -> tuple[int, int]:
    """Returns the operations of posing a program, and those of costing one plan."""
    horizon, cost, blocks = own.horizon, own.cost, len(own.horizon)
    n, m, p = own.model.order, len(own.price), own.limits.shape[1]
    unknowns, rows = blocks * m, unit.sizes["CONSTRAINTS"]
    nodes, owners, weights = horizon.points
    arrivals, departures = np.zeros((2, blocks))
    arrivals[owners[nodes > owners]] = weights[nodes > owners]
    departures[owners[nodes == owners]] = weights[nodes == owners]
    unit.sizes |= {"FIRST_STEPS": planner.FIRST_STEPS, "LATER_STEPS": own.steps}
    unit.numbers["REWARD_SCALE"] = cost.scale
    unit.add("COST_", cost, "matrix curvature")
    unit.add_indices("BLOCK_LENGTHS", horizon.lengths)
    unit.add_indices("SLOWED_ACTIONS", own.slowed)
    unit.tables |= {
        "ARRIVAL_WEIGHTS": arrivals,
        "DEPARTURE_WEIGHTS": departures,
        "MOVE_WEIGHTS": horizon.move_weights,
        "NODE_SHARES": _shares(horizon.shifts[0]),
        "BLOCK_SHARES": _shares(horizon.shifts[1]),
        "PROGRAM_ENDS": np.array([own.ends(is_free) for is_free in (False, True)]),
        "PROGRAM_SLACK_WEIGHT": own.slack_weight,
        "STEP_SIZES": planner.STEP_SIZES,
        "PROBE_WIDTHS": stage_cost.WIDTHS,
        "PROBE_SHARES": stage_cost.SHARES,
    }
    unit.fields += [
        Field("double", "plan_states", (blocks + 1) * n),
        Field("double", "plan_actions", unknowns),
        Field("double", "jumps", blocks * n * (n + m + 1)),
    ]
    if unit.facts["has_continuous"]:
        unit.fields += [
            Field("double", "hessian", unknowns * (unknowns + 1) // 2),
            Field("double", "constraints", rows * unknowns),
        ]
    evaluation, probes, point = 2 * cost.matrix.size, 1, len(cost.curvature)
    if cost.steps is not None:
        unit.add("COST_", cost, "steps")
        unit.stack += point * (unknowns + 1)
    if isinstance(cost.reward, Reward):
        unit.facts["summands"], probes = [], 1 + 2 * len(stage_cost.WIDTHS) * point
        for part in cost.reward.summands:
            if isinstance(part, FittedSummand):
                unit.add("FITTED_", part, "centre radius")
                if part.changes is not None:
                    unit.add("FITTED_", part, "changes")
                evaluation += unit.add_expansion("FIT", part.function)
                unit.facts["fitted"] = part
            else:
                unit.facts["summands"].append((lines := statements(part.term), part.fallback))
                evaluation += len(lines)
    unit.stack += (2 * n + 2 * point + 3) * unknowns + 2 * (blocks + 1) * n + 3 * n * (n + m + 1)
    power = 4 * max(horizon.lengths).bit_length() * n * n * (n + m + 1)
    each = 2 * tangent + power + 2 * (n + p) * n * unknowns + 2 * point * unknowns**2
    each += 2 * (probes + len(planner.STEP_SIZES)) * evaluation
    trial = (
        2 * blocks * (n * (n + m + 1) + own.model.sensor.size + own.model.units.size + evaluation)
    )
    return blocks * each + unknowns**3 // 3 + rows * unknowns**2, trial


def _add_schedules(unit: Unit, own: StagedPlanner, trial: int) -> int:
    """Returns the operations of one round of the search, given those of costing a plan."""
    scheduler, unknowns = own.scheduler, len(own.horizon) * len(own.price)
    size = 2 * schedules.SWITCHES * len(own.levels.staged)
    unit.sizes |= {
        "HORIZON": scheduler.rows,
        "SWITCHES": schedules.SWITCHES,
        "PARTS": schedules.PARTS,
        "CANDIDATES": len(scheduler.candidates),
        "ROUNDS": own.rounds,
    }
    unit.numbers |= {"DISCOUNT": own.horizon.gamma, "LEAST_GAIN": staged_planner.LEAST_GAIN}
    unit.tables |= {"PLAN_LEVELS": scheduler.values, "SWITCH_PRICES": scheduler.prices}
    unit.add_indices("EDITS", scheduler.edits)
    unit.add_indices("CANDIDATE_EDITS", scheduler.candidates)
    unit.fields.append(Field("int", "schedules", size))
    unit.stack += len(scheduler.candidates) + size + 3 * unknowns
    if own.is_linear_quadratic:  # One whole step is exact.
        unit.sizes["LATER_STEPS"], unit.tables["STEP_SIZES"] = 1, planner.STEP_SIZES[:1]
    if len(own.levels.continuous):
        unit.fields.append(Field("double", "newton_step", unknowns))
        trial = 2 * trial + 4 * unknowns**2
    return len(scheduler.candidates) * (trial + 10 * size + unknowns)


def _shares(shift: Array) -> Array:
    """Of the next entry in each one's shifted value; a row is never longer than a block."""
    return 1 - shift.diagonal()
