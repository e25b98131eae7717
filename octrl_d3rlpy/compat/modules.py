"""Release 1's module paths, which programs import and pickles name."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

_ROOT = "octrl_d3rlpy."

#: Where each module is now.
MOVED = {
    "algo.export": "export.traced",
    "algo.learning": "pipeline.learning",
    "algo.queries": "algo.octrl",
    "algo.model": "pipeline.model",
    "core.controller": "policies.solved",
    "core.costs": "problem.costs",
    "core.costs.base": "problem.costs.base",
    "core.costs.quadratic": "problem.costs.quadratic",
    "core.costs.smoothed": "problem.costs.smoothed",
    "core.costs.weighted": "problem.costs.weighted",
    "core.coverage": "identification.coverage",
    "core.diagnostics": "paper.diagnostics",
    "core.dynamics": "identification.dynamics",
    "core.estimate": "ope.returns",
    "core.estimators": "paper.regressors",
    "core.features": "numerics.features",
    "core.fit": "solvers.auto",
    "core.frame": "identification.normaliser",
    "core.imex": "numerics.iteration",
    "core.kernels": "paper.kernels",
    "core.local": "solvers.imex",
    "core.nodes": "numerics.interpolation",
    "core.operator_control": "paper.hjb",
    "core.operator_inputs": "paper.validation",
    "core.operator_model": "paper.model",
    "core.paper": "paper.controller",
    "core.probes": "solvers.action_grid",
    "core.quadratic": "solvers.lqr",
    "core.records": "records",
    "core.regression": "numerics.ridge",
    "core.reward": "problem.rewards.regression",
    "core.sampling": "numerics.sampling",
    "core.settings": "problem.settings",
    "core.simulate": "simulation.rollout",
    "core.smooth": "solvers.policy_iteration",
    "core.survey": "identification.summary",
    "core.termination": "identification.termination",
    "core.transitions": "signals.transitions",
    "core.trust": "ope.verdict",
    "core.tuning": "numerics.model_selection",
    "core.world": "problem.control_problem",
    "data.cells": "data.tabular.cells",
    "data.checks": "data.quality.checks",
    "data.columns": "signals.columns",
    "data.exploration": "data.quality.excitation",
    "data.faults": "data.quality.faults",
    "data.files": "files",
    "data.formula": "signals.formula",
    "data.logs": "data.readers.logs",
    "data.minari": "data.readers.minari",
    "data.names": "signals.names",
    "data.pendulum": "data.readers.pendulum",
    "data.pieces": "data.streaming.pieces",
    "data.recorded": "data.readers.h5",
    "data.resampling": "data.tabular.resampling",
    "data.shard_reader": "data.streaming.shard_reader",
    "data.shards": "data.streaming.shards",
    "data.sources": "data.readers.sources",
    "data.tables": "data.tabular.layout",
    "data.text": "data.readers.text",
}


#: For each of those modules, the names that are not at its new path, and where they are.
RENAMED = {
    "algo.learning": {"fit_world": "problem.fitting:fit_problem"},
    "algo.queries": {"Queries": "algo.octrl:OCTRL"},
    "core.controller": {
        "Controller": "policies.solved:SolvedPolicy",
        "Handover": "policies.switching:SwitchingPolicy",
    },
    "core.dynamics": {"Screen": "identification.robust:RobustWeights"},
    "core.estimators": {
        "Design": "paper.regressors:RegressionProblem",
        "Regression": "paper.regressors:FactorisedRegression",
    },
    "core.fit": {"solve": "compat.functions:solve", "Controller": "policies.solved:SolvedPolicy"},
    "core.frame": {
        "Frame": "identification.normaliser:Normaliser",
        "Surface": "identification.manifold:ConstraintManifold",
    },
    "core.imex": {"imex": "compat.functions:imex"},
    "core.local": {
        "LocalSolution": "policies.tabular:TabularPolicy",
        "Operator": "solvers.markov_chain:MarkovChain",
    },
    "core.quadratic": {"Regulator": "policies.linear:LQRPolicy"},
    "core.regression": {
        "Sums": "numerics.ridge:NormalEquations",
        "in_chunks": "numerics.linalg:in_chunks",
    },
    "core.reward": {
        "RewardFit": "problem.rewards.regression:RewardRegression",
        "StateReward": "problem.rewards.regression:RegressedReward",
    },
    "core.sampling": {"Draws": "numerics.sampling:Rng"},
    "core.simulate": {"simulate": "compat.functions:simulate"},
    "core.smooth": {"Expansion": "policies.kernel:KernelFunction"},
    "core.survey": {
        "Logbook": "identification.summary:BehaviourStats",
        "Survey": "identification.summary:DatasetSummary",
    },
    "core.tuning": {"Choice": "numerics.model_selection:Hyperparameters"},
    "core.world": {
        "World": "problem.control_problem:ControlProblem",
        "fit_world": "problem.fitting:fit_problem",
    },
}


class _Finder(MetaPathFinder, Loader):
    """Answers for the paths that are gone."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        old = name.removeprefix(_ROOT)
        if old == name or not (old == "core" or old in MOVED):
            return None
        return ModuleSpec(name, self, is_package=old == "core")

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_ROOT)
        if old == "core":
            import_module(f"{_ROOT}compat.attributes").install()
            return
        home = import_module(_ROOT + MOVED[old])
        if old not in RENAMED:
            sys.modules[module.__name__] = home
            return
        vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})
        for name, place in RENAMED[old].items():
            setattr(module, name, resolve_name(_ROOT + place))


def install() -> None:
    sys.meta_path.insert(0, _Finder())
