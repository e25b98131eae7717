"""O-CTRL: offline reinforcement learning with operator models, as a d3rlpy algorithm."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .algo.config import OCTRLConfig as OCTRLConfig
    from .algo.evaluator import ReturnEvaluator as ReturnEvaluator
    from .algo.octrl import OCTRL as OCTRL
    from .algo.saving import load as load
    from .core.costs import ActionCost as ActionCost
    from .core.costs import CoupledQuadraticCost as CoupledQuadraticCost
    from .core.costs import MoreauCost as MoreauCost
    from .core.costs import PNormCost as PNormCost
    from .core.costs import QuadraticCost as QuadraticCost
    from .core.costs import StateWeightedCost as StateWeightedCost
    from .core.imex import ConvergenceWarning as ConvergenceWarning
    from .core.imex import DivergenceError as DivergenceError
    from .data.checks import DataWarning as DataWarning
    from .data.logs import read_log as read_log
    from .data.minari import read_minari as read_minari
    from .data.pendulum import load_pendulum as load_pendulum
    from .data.shards import open_shards as open_shards

# Imported on first use, so that `octrl --help` needs no torch and `core` needs no d3rlpy.
_HOMES = {
    "OCTRL": "algo.octrl",
    "OCTRLConfig": "algo.config",
    "ReturnEvaluator": "algo.evaluator",
    "load": "algo.saving",
    "ActionCost": "core.costs",
    "CoupledQuadraticCost": "core.costs",
    "MoreauCost": "core.costs",
    "PNormCost": "core.costs",
    "QuadraticCost": "core.costs",
    "StateWeightedCost": "core.costs",
    "ConvergenceWarning": "core.imex",
    "DivergenceError": "core.imex",
    "DataWarning": "data.checks",
    "load_pendulum": "data.pendulum",
    "open_shards": "data.shards",
    "read_log": "data.logs",
    "read_minari": "data.minari",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
