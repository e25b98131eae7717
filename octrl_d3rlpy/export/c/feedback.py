"""The tables of a feedback law, with its window, its predictor and its offset correction."""

from functools import singledispatch

import numpy as np

from ...numerics import guards
from ...numerics.batches import Array
from ...numerics.interpolation import lattice_step
from ...runtime import feedback
from ...runtime.feedback import Feedback
from ...runtime.laws import (
    GreedyLaw,
    KernelLaw,
    LinearLaw,
    NetworkLaw,
    NetworkScores,
    RelayLaw,
    SwitchingLaw,
    TableLaw,
)
from .unit import Field, Unit, unit_of

# The most nodes in a leaf of the k-d tree. A search visits about a leaf for each neighbour, so a
# smaller one is quicker to scan but needs a larger tree.
_LEAF = 12


@unit_of.register
def feedback_unit(policy: Feedback) -> Unit:
    model, window, unit = policy.model, policy.window, Unit("feedback.c.jinja")
    d, m = len(model.centre), window.actions
    unit.sizes = {
        "SEEN": window.size,
        "STATES": d,
        "SENSORS": len(window.sensors),
        "FIRST_ACTION": window.first_action,
        "DEAD_TIME": window.dead_time,
        "LANDMARKS": len(model.landmarks),
        "PATIENCE": policy.patience,
    }
    unit.add_numbers(feedback, "STILL PLAINLY SATURATED MAX_STATE_SHIFT MAX_ACTION_SHIFT WILD")
    unit.numbers |= {
        "NOISE_NORM": float(np.linalg.norm(policy.noise)),
        "SQUARED_RADIUS": model.squared_radius,
        "LEAST_SLOPE": guards.LEAST_SLOPE,
        "LEAST_EXPONENT": guards.LEAST_EXPONENT,
    }
    unit.add("", policy, "ends shift_for_error noise driven")
    unit.add("", model, "centre radius action_centre action_radius knots curve floor ceiling")
    unit.add("QUADRIC_", model, "hessians slopes offsets mobility")
    unit.tables["LANDMARK_POINTS"] = model.landmarks.astype(np.float32)
    unit.tables["CHOICES"] = np.array(policy.columns.choices, np.float64)
    unit.add_indices("SENSOR_COLUMNS", window.sensors)
    unit.fields = [
        Field("double", "state", d),
        Field("double", "state_shift", d),
        Field("double", "action_shift", m),
        Field("double", "pending", window.dead_time * m),
        Field("int", "landmark"),
        Field("int", "stillness"),
    ]
    step = unit.add_expansion("DYNAMICS", model.affine) + 2 * (d * m + model.curve.size)
    step += 4 * model.hessians.size + 8 * d
    usual, most = add_law(policy.law, unit)
    unit.facts |= {"model": model, "model_step": step}
    unit.stack += (14 + 2 * m) * d
    unit.usual = usual + (2 + window.dead_time) * step + 2 * d * (d + m)
    unit.most = unit.usual - usual + 2 * most + 3 * model.landmarks.size
    return unit


def add_clone(unit: Unit, clone: Feedback) -> None:
    """To a planner's unit, for the rows that have no preview. Its model is that nothing changes."""
    model, window = clone.model, clone.window
    size = len(model.centre)
    unit.sizes |= {"SEEN": window.size, "STATES": size, "FIRST_ACTION": window.first_action}
    unit.add_numbers(feedback, "WILD")
    unit.tables |= {"CLONE_USUAL": model.action_centre}
    unit.tables |= {"CLONE_CENTRE": model.centre[: window.size]}
    unit.tables |= {"CLONE_RADIUS": model.radius[: window.size]}
    unit.fields += [Field("double", "past", size), Field("int", "has_past")]
    usual, most = add_law(clone.law, unit)
    unit.usual, unit.most, unit.facts["clone"] = unit.usual + usual, unit.most + most, clone


@singledispatch
def add_law(law: object, unit: Unit) -> tuple[int, int]:
    """Adds a law's tables. Returns the usual operations of one evaluation, and the most."""
    raise TypeError(f"A {type(law).__name__} is no law.")


@add_law.register
def _add_switching(law: SwitchingLaw, unit: Unit) -> tuple[int, int]:
    unit.add("SWITCH_", law, "centre norm")
    unit.numbers["SWITCH_LEVEL"], unit.facts["switching"] = law.level, law
    add_law(law.regulator, unit)
    usual, most = add_law(law.global_law, unit)
    return usual + 2 * law.norm.size, most + 2 * law.norm.size


@add_law.register
def _add_greedy(law: GreedyLaw, unit: Unit) -> tuple[int, int]:
    count = len(law.actions)
    unit.add("GREEDY_", law, "actions")
    unit.sizes["SCORES"], unit.facts["greedy"] = count, law
    unit.stack += 2 * count
    usual, most = add_law(law.scores, unit)
    return usual + count, most + count


@add_law.register
def _add_relay(law: RelayLaw, unit: Unit) -> tuple[int, int]:
    unit.add("RELAY_", law, "thresholds")
    unit.facts["relay"] = law
    usual, most = add_law(law.signals, unit)
    return usual + law.thresholds.size, most + law.thresholds.size


@add_law.register
def _add_linear(law: LinearLaw, unit: Unit) -> tuple[int, int]:
    unit.add("LINEAR_", law, "gain offset low high")
    unit.facts |= {"linear": law, "global_law": "linear"}
    return 2 * law.gain.size, 2 * law.gain.size


@add_law.register
def _add_kernel(law: KernelLaw, unit: Unit) -> tuple[int, int]:
    unit.add("KERNEL_", law, "centre radius low high")
    unit.facts |= {"kernel": law, "global_law": "kernel"}
    return (count := unit.add_expansion("BASIS", law.function)), count


@add_law.register
def _add_network(law: NetworkScores, unit: Unit) -> tuple[int, int]:
    unit.add("NETWORK_", law, "least most centre spread")
    if isinstance(law, NetworkLaw):
        unit.add("NETWORK_", law, "low high")
    unit.facts |= {"network": law, "global_law": "network"}
    return (count := unit.add_network("ACTOR", law.network)), count


@add_law.register
def _add_table(law: TableLaw, unit: Unit) -> tuple[int, int]:
    """Nodes and actions take 16 bits each. A fit puts its nodes on that lattice to begin with."""
    step = lattice_step(float(np.abs(law.points).max()))
    points = np.round(law.points / step).astype(np.int16)
    levels = max(int(np.ceil(np.log2(len(points) / _LEAF))), 1)
    order, axes, splits = _kd_tree(points, levels)
    low, quantum = law.actions.min(0), np.ptp(law.actions, axis=0) / np.iinfo(np.uint16).max
    actions = np.round((law.actions - low) / np.where(quantum > 0, quantum, 1)).astype(np.uint16)
    unit.sizes |= {"NODES": len(points), "NEIGHBOURS": law.neighbours, "LEVELS": levels}
    unit.numbers |= {"FAR_OFF": guards.FAR_OFF / step, "TINY": guards.TINY, "LATTICE": step}
    unit.tables |= {
        "NODE_SCALE": law.scale / step,
        "NODE_SHIFT": law.shift / step,
        "NODE_POINTS": points[order],
        "NODE_ACTIONS": actions[order],
        "NODE_LOW": low,
        "NODE_QUANTUM": quantum,
        "TREE_AXES": axes,
        "TREE_SPLITS": splits,
    }
    unit.facts |= {"table": law, "global_law": "table"}
    unit.stack += 3 * levels + 3 * law.neighbours
    each = 3 * points.shape[1]
    return each * _LEAF * law.neighbours, (each + law.neighbours) * len(points)


def _kd_tree(points: Array, levels: int) -> tuple[Array, Array, Array]:
    """The points' order, and the axis and the split of each inner node, numbered as in a heap."""
    order = np.arange(len(points))
    axes, splits = np.zeros(2**levels, np.uint8), np.zeros(2**levels, np.int16)
    ranges = {1: (0, len(points))}
    for node in range(1, 2**levels):
        first, end = ranges.pop(node)
        middle, own = (first + end) // 2, points[order[first:end]].astype(int)
        if len(own):
            axes[node] = axis = np.ptp(own, axis=0).argmax()
            order[first:end] = order[first:end][own[:, axis].argsort(kind="stable")]
            splits[node] = points[order[middle], axis]
        ranges |= {2 * node: (first, middle), 2 * node + 1: (middle, end)}
    return order, axes, splits
