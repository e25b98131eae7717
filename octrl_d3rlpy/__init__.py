"""O-CTRL: offline reinforcement learning with operator models, as a d3rlpy algorithm."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .compat import modules as _old_paths

if TYPE_CHECKING:
    from .algo.config import DiscreteOCTRLConfig as DiscreteOCTRLConfig
    from .algo.config import OCTRLConfig as OCTRLConfig
    from .algo.discrete import DiscreteOCTRL as DiscreteOCTRL
    from .algo.evaluator import ReturnEvaluator as ReturnEvaluator
    from .algo.octrl import OCTRL as OCTRL
    from .algo.saving import load as load
    from .data.quality.checks import DataWarning as DataWarning
    from .data.readers.logs import read_log as read_log
    from .data.readers.minari import read_minari as read_minari
    from .data.readers.pendulum import load_pendulum as load_pendulum
    from .data.streaming.shards import open_shards as open_shards
    from .numerics.iteration import ConvergenceWarning as ConvergenceWarning
    from .numerics.iteration import DivergenceError as DivergenceError
    from .problem.costs import ActionCost as ActionCost
    from .problem.costs import CoupledQuadraticCost as CoupledQuadraticCost
    from .problem.costs import MoreauCost as MoreauCost
    from .problem.costs import PNormCost as PNormCost
    from .problem.costs import QuadraticCost as QuadraticCost
    from .problem.costs import StateWeightedCost as StateWeightedCost
    from .problem.requirements import LimitWarning as LimitWarning
    from .runtime.controller import Controller as Controller

# Imported on first use, so that `octrl --help` needs no torch and `operators` no d3rlpy.
_HOMES = {
    "OCTRL": "algo.octrl",
    "OCTRLConfig": "algo.config",
    "DiscreteOCTRL": "algo.discrete",
    "DiscreteOCTRLConfig": "algo.config",
    "Controller": "runtime.controller",
    "LimitWarning": "problem.requirements",
    "ReturnEvaluator": "algo.evaluator",
    "load": "algo.saving",
    "ActionCost": "problem.costs",
    "CoupledQuadraticCost": "problem.costs",
    "MoreauCost": "problem.costs",
    "PNormCost": "problem.costs",
    "QuadraticCost": "problem.costs",
    "StateWeightedCost": "problem.costs",
    "ConvergenceWarning": "numerics.iteration",
    "DivergenceError": "numerics.iteration",
    "DataWarning": "data.quality.checks",
    "load_pendulum": "data.readers.pendulum",
    "open_shards": "data.streaming.shards",
    "read_log": "data.readers.logs",
    "read_minari": "data.readers.minari",
}

__all__ = list(_HOMES)

_old_paths.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
