"""The settings of OCTRL: all of its config that the algorithm itself needs to know."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from d3rlpy.base import LearnableConfig
from dataclasses_json import config as json_options

from ..numerics.margins import MAX_DELAY, MAX_GAIN
from ..problem.costs import ActionCost, QuadraticCost
from ..problem.costs.fitted import choice_prices
from ..problem.settings import DEFAULT_GAMMA, Settings
from ..records import pack, unpack
from .level_options import ActionLevels, checked_dwell, checked_levels

Numbers = float | Sequence[float]

Limits = Mapping[Any, tuple[float | None, float | None]]
Signs = Mapping[Any, int]
# The longest memory that may be asked for, in rows: a budget.
_MAX_MEMORY = 1000

PAPER_ONLY = "kernel", "estimator", "rank"

# Scalar fields: whether they count something, their lowest value, and whether that is allowed.
_RANGES = {
    "batch_size": (True, 1, True),
    "gamma": (False, 0, False),
    "dt": (False, 0, False),
    "discount_rate": (False, 0, True),
    "max_samples": (True, 2, True),
    "seed": (True, 0, True),
    "ridge": (False, 0, False),
    "diffusion": (False, 0, True),
    "solver_step": (False, 0, False),
    "max_iterations": (True, 1, True),
    "tolerance": (False, 0, False),
    "rank": (True, 1, True),
    "lookahead": (True, 0, True),
    "exploration_noise": (False, 0, True),
    "refit_interval": (True, 1, True),
    "effort": (False, 0, True),
    "gain_margin": (False, 1, True),
    "delay_margin": (True, 0, True),
}


# JSON holds the default discount as a plain number, with this key beside it.
_IS_DEFAULT = "gamma_is_default"


class DefaultGamma(float):
    """The discount of a config that was given none, which a fit may lengthen."""


def _with_tuples(value: Any) -> Any:
    """Turns back into tuples the lists that JSON made of them."""
    if isinstance(value, dict):
        return {key: _with_tuples(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return tuple(_with_tuples(item) for item in value)
    return value


# For fields that may hold records and tuples, which JSON alone cannot carry.
_PACKED = json_options(encoder=pack, decoder=lambda value: unpack(_with_tuples(value)))
# JSON would turn a key that is an index into text, and has no pairs as keys.
_PAIRS = json_options(
    encoder=lambda limits: limits and list(limits.items()),
    decoder=lambda pairs: pairs and dict(_with_tuples(pairs)),
)


def _scalar(name: str, value: Any) -> float:
    whole, lowest, inclusive = _RANGES[name]
    valid = isinstance(value, Integral if whole else Real) and math.isfinite(value)
    if not valid or value < lowest or (value == lowest and not inclusive):
        kind = "a whole number" if whole else "a finite number"
        limit = f"of at least {lowest}" if inclusive else f"above {lowest}"
        raise ValueError(f"{name} must be {kind} {limit}, not {value!r}.")
    return value if isinstance(value, DefaultGamma) else int(value) if whole else float(value)


def _numbers(name: str, value: Any) -> Numbers:
    problem = ValueError(f"{name} must be a finite number or a list of them, not {value!r}.")
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise problem from None
    if array.ndim > 1 or not array.size or not np.isfinite(array).all():
        raise problem
    return tuple(array.tolist()) if array.ndim else float(array)


def _limits(limits: Any) -> Limits | None:
    example = 'as in limits={"temperature": (None, 80)}'
    if not isinstance(limits, Mapping | None):
        raise ValueError(f"limits must map columns to pairs, {example}; not {limits!r}.")
    found: dict[Any, tuple[float | None, float | None]] = {}
    for key, pair in (limits or {}).items():
        ends = list(pair) if isinstance(pair, tuple | list | np.ndarray) else []
        numbers = all(
            end is None or (isinstance(end, Real) and not math.isnan(end)) for end in ends
        )
        if not isinstance(key, str | Integral) or len(ends) != 2 or not numbers:
            raise ValueError(
                f"A limit is a column's name or index, with its lowest and highest, {example}; "
                f"not {key!r}: {pair!r}."
            )
        low, high = (
            default if end is None else float(end)
            for end, default in zip(ends, (-math.inf, math.inf), strict=True)
        )
        if not low < high:
            raise ValueError(
                f"The limit on {key!r} must have its lowest first, and below its highest; "
                f"not {pair!r}."
            )
        found[key if isinstance(key, str) else int(key)] = (
            low if math.isfinite(low) else None,
            high if math.isfinite(high) else None,
        )
    return found or None


def _signs(signs: Any) -> Signs | None:
    example = 'as in gain_signs={("level", "drain"): -1}'
    if not isinstance(signs, Mapping | None):
        raise ValueError(f"gain_signs must map pairs to 1 or -1, {example}; not {signs!r}.")
    found = {}
    for key, sign in (signs or {}).items():
        is_pair = isinstance(key, tuple) and len(key) == 2
        is_sign = isinstance(sign, Real) and sign in (1, -1)
        if not (is_pair and is_sign and all(isinstance(name, str | Integral) for name in key)):
            raise ValueError(
                f"A gain's sign is a sensor and an action, by name or index, with 1 or -1, "
                f"{example}; not {key!r}: {sign!r}."
            )
        found[tuple(name if isinstance(name, str) else int(name) for name in key)] = int(sign)
    return found or None


def _memory(memory: Any) -> int | str | None:
    if memory is None or (isinstance(memory, str) and memory == "auto"):
        return memory
    if (
        isinstance(memory, bool)
        or not isinstance(memory, Integral)
        or not 0 <= int(memory) <= _MAX_MEMORY
    ):
        raise ValueError(
            f'memory must be "auto" or a number of rows up to {_MAX_MEMORY}, not {memory!r}.'
        )
    return int(memory)


def as_cost(action_cost: Any) -> ActionCost | None:
    """Reads a number or list ``w`` as the cost ``sum(w * a**2)``; a cost or None stays as it is."""
    if action_cost is None or isinstance(action_cost, ActionCost):
        return action_cost
    return QuadraticCost(_numbers("action_cost", action_cost))


def as_prices(action_cost: Any) -> ActionCost | None:
    """`as_cost` for one-hot actions, whose prices may be zero or less."""
    if action_cost is None or isinstance(action_cost, ActionCost):
        return action_cost
    return choice_prices(_numbers("action_cost", action_cost))


@dataclass()
class Options(LearnableConfig):
    """The fields and their checks; `OCTRLConfig` documents them and adds ``create``."""

    batch_size: int = 1
    gamma: float = DefaultGamma(DEFAULT_GAMMA)
    dt: float | None = None
    discount_rate: float | None = None
    action_cost: Numbers | ActionCost | None = field(default=None, metadata=_PACKED)
    action_low: Numbers | None = field(default=None, metadata=_PACKED)
    action_high: Numbers | None = field(default=None, metadata=_PACKED)
    max_samples: int | None = None
    seed: int = 0
    method: str = "auto"
    length_scale: Numbers | None = field(default=None, metadata=_PACKED)
    ridge: float | None = None
    diffusion: Numbers | None = field(default=None, metadata=_PACKED)
    solver_step: float | None = None
    max_iterations: int | None = None
    tolerance: float | None = None
    kernel: str | None = None
    estimator: str | None = None
    rank: int | None = None
    lookahead: int = 0
    pinned: dict[str, Any] = field(default_factory=dict, metadata=_PACKED)
    exploration_noise: float = 0.2
    refit_interval: int = 1000
    memory: int | str | None = field(default=None, metadata=_PACKED)
    limits: Limits | None = field(default=None, metadata=_PAIRS)
    action_rate_cost: Numbers | None = field(default=None, metadata=_PACKED)
    max_action_change: Numbers | None = field(default=None, metadata=_PACKED)
    effort: float = 1.0
    gain_margin: float = Settings.gain_margin
    delay_margin: int = Settings.delay_margin
    gain_signs: Signs | None = field(default=None, metadata=_PAIRS)
    action_levels: ActionLevels | None = field(default=None, metadata=_PACKED)
    min_dwell: int | Sequence[int | None] | None = field(default=None, metadata=_PACKED)
    switch_cost: Numbers | None = field(default=None, metadata=_PACKED)

    def __post_init__(self) -> None:
        """Checks every field and makes it a plain value, so that saving cannot fail later."""
        is_listed = isinstance(self.diffusion, tuple | list | np.ndarray)
        for name in _RANGES:
            if name == "diffusion" and self.method == "kernel" and is_listed:
                self.diffusion = tuple(_scalar(name, each) for each in getattr(self, name))
            elif getattr(self, name) is not None or getattr(Options, name) is not None:
                setattr(self, name, _scalar(name, getattr(self, name)))
        for name in (
            "action_low",
            "action_high",
            "length_scale",
            "action_rate_cost",
            "max_action_change",
            "switch_cost",
        ):
            if getattr(self, name) is not None:
                setattr(self, name, _numbers(name, getattr(self, name)))
        self.action_cost = self.read_cost(self.action_cost)
        self.memory, self.limits = _memory(self.memory), _limits(self.limits)
        self.gain_signs = _signs(self.gain_signs)
        self.action_levels = checked_levels(self.action_levels)
        self.min_dwell = checked_dwell(self.min_dwell)
        if self.gain_margin > MAX_GAIN or self.delay_margin > MAX_DELAY:
            raise ValueError(
                f"gain_margin is a factor of at most {MAX_GAIN:g}, and delay_margin counts up to "
                f"{MAX_DELAY} rows; not {self.gain_margin:g} and {self.delay_margin}."
            )
        for name in ("action_rate_cost", "switch_cost"):
            if np.min(getattr(self, name) or 0) < 0:
                raise ValueError(f"{name} must be at least 0, not {getattr(self, name)}.")
        if self.max_action_change is not None and np.min(self.max_action_change) <= 0:
            raise ValueError(f"max_action_change must be above 0, not {self.max_action_change}.")
        if not isinstance(self.pinned, dict):
            raise ValueError(f"pinned must be a dict like algo.choices, not {self.pinned!r}.")
        self.pinned = _with_tuples(pack(self.pinned))
        if self.gamma > 1:
            raise ValueError(f"gamma is the discount per step, at most 1, not {self.gamma}.")
        if self.length_scale is not None and np.min(self.length_scale) <= 0:
            raise ValueError(f"length_scale must be above 0, not {self.length_scale}.")
        if self.method not in ("auto", "kernel", "paper"):
            raise ValueError(f'method must be "auto", "kernel" or "paper", not {self.method!r}.')
        if self.method == "paper" and (self.lookahead or self.pinned):
            raise ValueError('Algorithm 1 has no lookahead or pinned choices: use method="auto".')
        if self.method == "auto" and any(getattr(self, name) for name in PAPER_ONLY):
            raise ValueError(
                'kernel, estimator and rank apply only under method="paper"; kernel and rank also '
                'under method="kernel".'
            )
        if self.method == "kernel" and (
            self.lookahead or self.estimator or set(self.pinned) - {"policy"}
        ):
            raise ValueError(
                'method="kernel" has no lookahead or choice of estimator, and pins only "policy". '
                "Give length_scale, ridge, diffusion, solver_step and rank as settings."
            )

    @staticmethod
    def read_cost(action_cost: Any) -> ActionCost | None:
        """What numbers mean as a cost of this kind of action."""
        return as_cost(action_cost)

    def serialize_to_dict(self) -> dict[str, Any]:
        plain = {"gamma": float(self.gamma), _IS_DEFAULT: isinstance(self.gamma, DefaultGamma)}
        return super().serialize_to_dict() | plain

    def serialize(self) -> str:
        return json.dumps(self.serialize_to_dict())

    @classmethod
    def deserialize_from_dict(cls, dict_config: dict[str, Any]) -> Self:
        config = super().deserialize_from_dict(dict_config)
        if dict_config.get(_IS_DEFAULT) and config.gamma == DEFAULT_GAMMA:
            config.gamma = Options.gamma
        return config

    @classmethod
    def deserialize(cls, serialized_config: str) -> Self:
        return cls.deserialize_from_dict(json.loads(serialized_config))

    @staticmethod
    def plugin() -> type:
        """The class that a saved file names, so that opening it imports this package."""
        raise NotImplementedError
