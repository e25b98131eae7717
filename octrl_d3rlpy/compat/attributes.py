"""Release 1's attribute names on ``algo.model`` and the objects below it, and its pickles."""

from dataclasses import is_dataclass, replace
from operator import attrgetter
from typing import Any

from ..identification.coverage import Coverage
from ..identification.normaliser import Normaliser
from ..identification.summary import DatasetSummary
from ..identification.uncertainty import UncertaintyModel
from ..pipeline.model import Model
from ..policies.solved import SolvedPolicy
from ..problem.control_problem import ControlProblem
from ..problem.costs import ActionCost
from ..problem.fitting import update_problem
from ..problem.settings import Settings
from ..records import TAG, class_of, schema, tag_of, unpack
from ..simulation.stability import closed_loop_decay_rate
from ..storage.migrations import MIGRATIONS, RENAMED_IN_2
from ..storage.model_file import migrate
from . import formats  # noqa: F401 (registers the readers of the older formats)

_ON_PLANT = (
    *("dynamics", "coverage", "termination", "sample", "starts", "count", "holdout_error", "step"),
    *("step_sizes", "dimension", "process_noise", "noise_root"),
)
# Beside the saved fields, which the migration lists.
_RENAMED: dict[type, dict[str, str]] = {
    Model: {
        "objective": "problem.optimised",
        "optimised": "problem.optimised",
        "description": "specification",
        "holdout_error": "plant.holdout_error",
        "obstacle": "policy.obstacle",
        "law": "policy.law",
    },
    ControlProblem: {
        **{name: f"plant.{name}" for name in _ON_PLANT},
        "survey": "plant.summary",
        "logbook": "plant.behaviour",
        "frame": "plant.normaliser",
        "hazard": "plant.termination_probability",
        "reward_fit": "spec.regression",
        "reward_model": "objective.state_reward",
        "cost": "objective.cost",
        "ending_bonus": "objective.terminal_reward",
        "reward_span": "objective.scale",
        "support": "uncertainty.support",
        "doubt": "uncertainty.penalty",
        "strangeness": "uncertainty.ood_penalty",
    },
    SolvedPolicy: {"operators": "cache"},
    Normaliser: {
        "unit": "normalise",
        "unit_actions": "normalise_actions",
        "states": "denormalise",
        "confine": "project",
        "stopped": "at_hard_stop",
    },
    Coverage: {"remoteness": "squared_distance", "cell": "nearest_landmark"},
    DatasetSummary: {"logbook": "behaviour"},
}


def _settings(problem: ControlProblem) -> Settings:
    spec, plant = problem.spec, problem.plant
    cost = spec.action_cost if isinstance(spec.action_cost, ActionCost) else None
    settings = Settings(spec.gamma, cost, spec.action_low, spec.action_high)
    return replace(settings, diffusion=plant.diffusion, seed=plant.summary.seed)


def _state_reward(problem: ControlProblem, states: Any) -> Any:
    actions = problem.plant.normaliser.action_centre.expand(len(states), -1)
    return problem.objective.state_reward(states, actions)


def _restore_pickle(model: Model, state: dict[str, Any]) -> None:
    """Release 1 pickled a model as bare objects, which arrive here with their old attributes."""
    old_tags = {new: old for old, (new, _) in RENAMED_IN_2.items()}

    def packed(value: Any) -> Any:
        if is_dataclass(value) and (tag := tag_of(type(value))):
            return {TAG: old_tags.get(tag, tag)} | {k: packed(v) for k, v in vars(value).items()}
        return value

    def without_caches(tree: Any, saved: dict[str, list[str]]) -> Any:
        if not isinstance(tree, dict) or TAG not in tree:
            return tree
        names = (TAG, *saved[tree[TAG]])
        return {name: without_caches(tree[name], saved) for name in names if name in tree}

    vars(model).update(state)
    fields = schema() | {"Model": ["columns", "settings", "problem", "solved", "scaled_problem"]}
    restored = unpack(migrate(without_caches(MIGRATIONS[1](packed(model)), fields), 2))
    vars(model).clear()
    vars(model).update(vars(restored))


def install() -> None:
    fields = [(class_of(tag), names) for tag, names in RENAMED_IN_2.values()]
    for cls, names in (*fields, *_RENAMED.items()):
        for old, new in names.items():
            setattr(cls, old, property(attrgetter(new)))
    for cls, name, member in (
        (ControlProblem, "settings", property(_settings)),
        (
            ControlProblem,
            "own_reward",
            property(lambda p: None if p.spec.as_logged else p.spec.reward),
        ),
        (ControlProblem, "state_reward", _state_reward),
        (ControlProblem, "draws", lambda problem, stream=0: problem.plant.rng(stream)),
        (ControlProblem, "update", update_problem),
        (SolvedPolicy, "spectral_gap", lambda s, p: closed_loop_decay_rate(p.plant, s.policy.act)),
        (UncertaintyModel, "__call__", UncertaintyModel.epistemic_variance),
        (Model, "solved", property(lambda m: getattr(m.policy, "solved", m.policy))),
        (Model, "scaled_problem", property(lambda m: m.problem.spec.scaled and m.optimised)),
        (Model, "decay_rate", lambda model: model.policy.decay_rate()),
        (Model, "__setstate__", _restore_pickle),
    ):
        setattr(cls, name, member)
