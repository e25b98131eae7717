"""Converts packed trees of each format version to the next. A released migration never changes."""

from collections.abc import Callable
from typing import Any

from ..records import TAG

Tree = dict[str, Any]

#: For the records of format 1 that were renamed: the new tag, and the new names of fields.
RENAMED_IN_2: dict[str, tuple[str, dict[str, str]]] = {
    "Choice": ("Hyperparameters", {}),
    "Controller": ("SolvedPolicy", {}),
    "Coverage": ("Coverage", {"reach": "squared_radius"}),
    "Dynamics": (
        "Dynamics",
        {
            "frame": "normaliser",
            "pilot": "holdout_fit",
            "choice": "hyperparameters",
            "screen": "robust_weights",
            "sums": "equations",
            "persistence": "process_noise_fraction",
        },
    ),
    "Expansion": ("KernelFunction", {"frame": "normaliser"}),
    "Features": ("Features", {"mixing": "polynomial_whitening", "unmixing": "kernel_whitening"}),
    "Frame": ("Normaliser", {"surface": "manifold"}),
    "Handover": ("SwitchingPolicy", {"outer": "global_policy", "reach": "switch_level"}),
    "LocalSolution": ("TabularPolicy", {}),
    "Logbook": ("BehaviourStats", {}),
    "Lookahead": ("Lookahead", {"world": "problem", "price": "penalty_weight"}),
    "Model": (
        "Model",
        {"world": "problem", "controller": "solved", "scaled_world": "scaled_problem"},
    ),
    "Regulator": ("LQRPolicy", {"chart": "tangent_map"}),
    "RewardFit": (
        "RewardRegression",
        {"choice": "hyperparameters", "motion": "arrival_model", "sums": "equations"},
    ),
    "Screen": ("RobustWeights", {"guide": "initial_fit"}),
    "StateReward": ("RegressedReward", {}),
    "Sums": ("NormalEquations", {}),
    "Surface": ("ConstraintManifold", {}),
    "Survey": ("DatasetSummary", {}),
    "World": ("ControlProblem", {}),
}


def _split_world(world: Tree) -> Tree:
    """A World held the plant, the objective and the settings of both."""
    settings, summary, dynamics = world["settings"], world["survey"], world["dynamics"]
    plant = {
        TAG: "PlantModel",
        "summary": summary,
        "behaviour": world["logbook"],
        "dynamics": dynamics,
        "coverage": world["coverage"],
        "termination": world["termination"],
        "diffusion": settings["diffusion"],
    }
    rewards = {
        "sample_rewards": summary["sample"]["rewards"],
        "terminal_rewards": summary["endings"]["rewards"],
    }
    reward = world["own_reward"] and world["own_reward"] | {"normaliser": dynamics["normaliser"]}
    spec = {
        TAG: "ObjectiveSpec",
        "regression": world["reward_fit"] | rewards,
        "reward": reward,
        "as_logged": reward is None and settings["action_cost"] is None,
        **{name: settings[name] for name in ("gamma", "action_cost", "action_low", "action_high")},
    }
    return {TAG: "ControlProblem", "plant": plant, "spec": spec}


def _from_1(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_from_1, value))
    if not isinstance(value, dict):
        return value
    tag, fields = RENAMED_IN_2.get(value.get(TAG, ""), (value.get(TAG), {}))
    tree: dict[Any, Any] = {
        fields.get(key, key): tag if key == TAG else _from_1(v) for key, v in value.items()
    }
    if tag == "Lookahead":
        del tree["gamma"]  # Its problem has it.
    return _split_world(tree) if tag == "ControlProblem" else tree


def _from_2(model: Tree | None) -> Tree | None:
    """Its controller is still to be finished, which the `reader` of the new tag does."""
    if model is None:
        return None
    if model[TAG] == "PredictiveModel":
        model = model | {"solved": {k: v for k, v in model["solved"].items() if k != TAG}}
    return model | {TAG: f"Format2{model[TAG]}"}


#: By the version that each converts from.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _from_1, 2: _from_2}
