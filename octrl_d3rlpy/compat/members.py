"""The members and arguments that today's classes and functions used to have.

Keys are places in today's code, written as in `names`. An adapter is a place below this package.
"""

from collections.abc import Callable
from typing import Any

#: Fields under another name, as ``old=new``. The old one also serves the constructor,
#: ``dataclasses.replace`` and a pickle.
FIELDS = {
    # Release 1.
    "identification.coverage:Coverage": "reach=squared_radius",
    "identification.dynamics:Dynamics": (
        "frame=normaliser pilot=holdout_fit choice=hyperparameters screen=robust_weights "
        "sums=equations persistence=process_noise_fraction"
    ),
    "identification.normaliser:Normaliser": "surface=manifold",
    "identification.robust:RobustWeights": "guide=initial_fit",
    "numerics.features:Features": "mixing=polynomial_whitening unmixing=kernel_whitening",
    "numerics.model_selection:TunedFit": "choice=hyperparameters",
    "numerics.model_selection:Tuner": "pins=fixed",
    "policies.kernel:KernelFunction": "frame=normaliser",
    "policies.linear:LQRPolicy": "chart=tangent_map",
    "policies.lookahead:Lookahead": "world=problem price=penalty_weight",
    "policies.switching:SwitchingPolicy": "outer=global_policy reach=switch_level",
    "problem.rewards.regression:RewardRegression": (
        "choice=hyperparameters motion=arrival_model sums=equations"
    ),
    "solvers.markov_chain:MarkovChain": (
        "stride=action_repeat arrivals=next_states transfer=transition_matrix doubt=penalty"
    ),
    # Release 2.
    "identification.narx.cross_validation:CrossValidation": "record=log",
    "identification.narx.cross_validation:ReferenceNarx": "contest=validation",
    "identification.narx.log:NarxLog": "plant=data",
    "identification.narx.model:Channels": "record=log",
    "observers.kalman:Correction": "kick=noise_estimate",
    "ope.assumptions:Audit": "rival=reference",
    "ope.returns:MeanRuns": "world=plant",
    "runtime.planner:InitialCondition": "kick=noise_estimate",
    "runtime.planner:Program": "give=slack_weight",
    "solvers.base:SolveContext": "standings=gaps",
}

#: Other classes whose old pickles lack a field, with any fields that those have instead.
REBUILT = {
    "pipeline.model:Model": "columns world controller scaled_world",
    "policies.lookahead:Lookahead": "gamma",
    "policies.predictive:PredictivePolicy": "",
    "policies.solved:SolvedPolicy": "",
    "problem.control_problem:ControlProblem": (
        "settings survey logbook dynamics coverage termination reward_fit own_reward"
    ),
    "problem.objective:Objective": "",
    "problem.objective:ObjectiveSpec": "",
    "problem.rewards.regression:RegressedReward": "",
    "problem.settings:Settings": "",
}


def _on(owner: str, names: str) -> dict[str, str]:
    return {name: f"{owner}.{name}" for name in names.split()}


#: Members that are now another attribute of the same object, or of one below it.
ALIASES = {
    "data.tabular.layout:Layout": {"measured": "numeric"},
    "identification.coverage:Coverage": {
        "cell": "nearest_landmark(unit=x)",
        "remoteness": "squared_distance(unit=x)",
    },
    "identification.narx.cross_validation:ReferenceNarx": {"record": "log"},
    "identification.normaliser:Normaliser": {
        "confine": "project(unit=x)",
        "states": "denormalise(unit=x)",
        "stopped": "at_hard_stop(unit=x)",
        "unit": "normalise",
        "unit_actions": "normalise_actions",
    },
    "identification.robust:RobustWeights": {"around": "_around(guide=fit)"},
    "identification.summary:DatasetSummary": {"logbook": "behaviour"},
    "identification.uncertainty:UncertaintyModel": {"__call__": "epistemic_variance"},
    "numerics.features:Features": {"fold": "to_raw_weights", "unmixed": "raw"},
    "numerics.interpolation:Nodes": {"read": "interpolate", "weights": "interpolation_matrix"},
    "numerics.ridge:Regression": {"folded": "raw_weights"},
    "numerics.sampling:Rng": {"roughness": "lognormal_scale"},
    "pipeline.model:Model": {
        "_act_in_torch": "policy._act_in_torch",  # A pickled controller may name it.
        "controller": "solved",
        "description": "specification",
        "holdout_error": "plant.holdout_error",
        "objective": "problem.optimised",
        "optimised": "problem.optimised",
        "scaled_world": "scaled_problem",
        "world": "problem",
        **_on("policy", "decay_rate obstacle"),
    },
    "plants.state_space:HiddenStatePlant": {
        **_on("data", "summary behaviour normaliser sample starts landmarks device rng"),
        **_on("data", "step_sizes moving dimension"),
        **_on("stand_in", "dynamics coverage termination diffusion stride one_step change"),
        **_on("stand_in", "step_under_each process_noise sensor_noise is_noisy"),
        **_on("stand_in", "noise_root noise_level"),
    },
    "policies.lookahead:Lookahead": {"gamma": "problem.spec.gamma"},
    "policies.predictive:PredictivePolicy": {"plain": "specification"},
    "policies.solved:SolvedPolicy": {"operators": "cache"},
    "problem.control_problem:Problem": {
        "cost": "objective.cost",
        "doubt": "uncertainty.penalty",
        "ending_bonus": "objective.terminal_reward",
        "frame": "plant.normaliser",
        "hazard": "plant.termination_probability",
        "logbook": "plant.behaviour",
        "reward_fit": "spec.regression",
        "reward_span": "objective.scale",
        "strangeness": "uncertainty.ood_penalty",
        "support": "uncertainty.support",
        "survey": "plant.summary",
        **_on("plant", "dynamics coverage termination sample starts count holdout_error step"),
        **_on("plant", "step_sizes dimension process_noise noise_root"),
    },
    "simulation.rollout:Rollouts": {"tamed": "clipped_rewards(world=problem)"},
}

#: Members that take code: the class, the class of adapters that holds them, and their names.
ADAPTED = (
    # Release 1.
    ("identification.dynamics:Dynamics", "release_1.world:DynamicsMembers", "tune"),
    ("identification.summary:DatasetSummary", "release_1.world:SurveyMembers", "split"),
    ("numerics.interpolation:Nodes", "release_1.solvers:NodesMembers", "scatter"),
    ("policies.solved:SolvedPolicy", "release_1.solvers:ControllerMembers", "spectral_gap"),
    (
        "problem.control_problem:Problem",
        "release_1.world:WorldMembers",
        "settings own_reward reward_model state_reward draws update",
    ),
    ("problem.rewards.regression:RegressedReward", "release_1.world:RewardMembers", "of_function"),
    ("problem.rewards.regression:RewardRegression", "release_1.world:RewardMembers", "tune"),
    # Release 2.
    (
        "pipeline.model:Model",
        "release_2.model:ModelMembers",
        "solved scaled_problem window law replay trial process",
    ),
    ("plants.state_space:HiddenStatePlant", "release_2.model:PlantMembers", "stand_in"),
    (
        "problem.control_problem:Problem",
        "release_2.model:ProblemMembers",
        "uncertainty enforcing_limits",
    ),
    ("runtime.batch_controller:BatchController", "release_2.runtime:Unpickled", "__setstate__"),
    ("runtime.controller:Controller", "release_2.runtime:Unpickled", "__setstate__"),
    ("runtime.controller:Policy", "release_2.runtime:Unpickled", "__setstate__"),
)

#: Keywords under another name, as ``old=new``, of functions and methods that kept their own.
KEYWORDS = {
    # Release 1.
    "identification.dynamics:Dynamics.add": "sums=equations",
    "identification.normaliser:Normaliser.fit": "survey=summary",
    "identification.robust:RobustWeights.__call__": "changes=targets",
    "identification.termination:Termination.__call__": "unit=x",
    "identification.termination:Termination.fit": "survey=summary",
    "identification.validation:Validation.of": "frame=normaliser",
    "numerics.features:Features.expand": "folded=raw_weights",
    "problem.control_problem:Problem.outcome": "arrivals=next_states",
    "problem.control_problem:Problem.with_reward": "function=reward",
    "problem.rewards.regression:RewardRegression.summarise": "frame=normaliser",
    "solvers.markov_chain:MarkovChain.build": "world=problem",
    # Release 2.
    "identification.narx.log:NarxLog.of": "plant=data",
    "numerics.quadratic_program:minimise_quadratic": "give=slack_weight",
    "ope.verdict:with_audit": "in_rival=in_reference",
    "runtime.controller:Controller.__init__": "description=specification",
    "runtime.controller:Policy.__init__": "description=specification",
    "runtime.policy_file:dump": "description=specification",
    "solvers.loop_shaping:LinearLoop.costs": "upsets=tests",
}

#: Whether a call is an old one, given its positional arguments, with any ``self``, and keywords.
IsOld = Callable[[tuple[Any, ...], dict[str, Any]], bool]


def _count(count: int) -> IsOld:
    return lambda args, keywords: len(args) + len(keywords) == count


def _keyword(names: str) -> IsOld:
    old = frozenset(names.split())
    return lambda _, keywords: not old.isdisjoint(keywords)


def _kind(position: int, name: str) -> IsOld:
    """By the name of the class, since importing that would slow every start."""
    return lambda args, _: (
        len(args) > position and any(cls.__name__ == name for cls in type(args[position]).__mro__)
    )


def _on_bare_plant(_: tuple[Any, ...], keywords: dict[str, Any]) -> bool:
    """A problem from ``fit_problem`` has no columns, which a model's must."""
    return "problem" in keywords and not hasattr(keywords["problem"].plant, "columns")


#: Functions and methods that took other arguments: the adapter, and what tells an old call.
CALLS: dict[str, tuple[str, list[IsOld]]] = {
    # Release 1.
    "algo.inputs:checked_source": (
        "release_1.algo:checked_source",
        [_keyword("require_exploration")],
    ),
    "algo.online:BufferCursor.__init__": ("release_1.algo:init_cursor", [_count(3)]),
    "data.streaming.pieces:RowGroups.__init__": ("release_1.files:init_row_groups", [_count(4)]),
    "identification.coverage:Coverage.fit": (
        "release_1.world:fit_coverage",
        [_keyword("sample"), _kind(3, "Transitions")],
    ),
    "policies.lookahead:Lookahead.__init__": ("release_1.solvers:init_lookahead", [_count(5)]),
    "policies.lookahead:Lookahead.act": ("release_1.solvers:look_ahead", [_count(3)]),
    "problem.control_problem:ControlProblem.__init__": (
        "release_1.world:init_world",
        [_kind(1, "Settings"), _keyword(REBUILT["problem.control_problem:ControlProblem"])],
    ),
    "problem.rewards.regression:RegressedReward.__init__": (
        "release_1.world:init_state_reward",
        [_count(7)],
    ),
    "problem.rewards.regression:RegressedReward.__call__": (
        "release_1.world:reward_of_unit",
        [_count(2)],
    ),
    "problem.rewards.regression:RewardRegression.__init__": (
        "release_1.world:init_reward_fit",
        [_count(6)],
    ),
    "problem.rewards.regression:RewardRegression.add": ("release_1.world:add_sums", [_count(2)]),
    "problem.rewards.regression:RewardRegression.split": (
        "release_1.world:split_reward",
        [_count(3)],
    ),
    # Release 2.
    "ope.loop_margins:loop_margins": (
        "release_2.experiments:loop_margins",
        [_keyword("experiment world"), _kind(0, "Experiment")],
    ),
    "pipeline.model:Model.__init__": (
        "release_2.model:init_model",
        [
            _kind(1, "Columns"),
            _keyword("columns solved scaled_problem window world controller scaled_world"),
            _on_bare_plant,
        ],
    ),
    "policies.predictive:PredictivePolicy.__init__": ("release_2.model:init_planner", [_count(9)]),
    "policies.predictive:PredictivePolicy.act": (
        "release_2.model:plan_from_rows",
        [_keyword("rows"), _kind(1, "ndarray")],
    ),
    "problem.control_problem:Problem.with_reward": ("release_2.functions:with_reward", [_count(3)]),
    "problem.fitting:update_problem": ("release_2.functions:update_problem", [_count(2)]),
}
