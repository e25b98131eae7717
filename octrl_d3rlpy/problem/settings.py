"""What a user may fix before a fit. Whatever is left out is chosen from the data."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from ..identification.state_space.candidates import MAX_ORDER
from ..records import UNSAVED, record
from .costs import ActionCost
from .requirements import Requirements

#: The discount per step if none is given. It is d3rlpy's default, with a horizon of 100 steps.
DEFAULT_GAMMA = 0.99


def _number(value: Any) -> bool:
    return isinstance(value, Real) and 0 <= float(value) < math.inf


def _positive(value: Any) -> bool:
    return _number(value) and value > 0


def _positives(value: Any) -> bool:
    return all(map(_positive, value)) if isinstance(value, tuple | list) else _positive(value)


def _radius_and_weight(value: Any) -> bool:
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    return is_pair and (value[0] == math.inf or _positive(value[0])) and _number(value[1])


_Rule = tuple[Callable[[Any], bool], str]
_WIDTH: _Rule = lambda v: v == math.inf or _positives(v), "positive, or one such for each state"
_COUNT: _Rule = lambda v: isinstance(v, Integral) and int(v) >= 0, "a whole number"
_POSITIVE: _Rule = _positive, "a positive number"
_SWITCH: _Rule = lambda v: v in (True, False), "True or False"

#: The choices that ``Settings.pinned`` may fix, each with a test of its values and that test in
#: words. A fit reports each under the same name, and saved models hold the names.
PINNABLE: dict[str, _Rule] = {
    "length_scale": _WIDTH,
    "metric_rounds": _COUNT,
    "ridge": (_positives, "positive, or one such for each state"),
    "gain_variation": _POSITIVE,
    "actuator_curve": _SWITCH,
    "robust": _SWITCH,
    "surface": _SWITCH,
    "network": _SWITCH,
    "reward_length_scale": _WIDTH,
    "reward_metric_rounds": _COUNT,
    "reward_ridge": (_positives, "a positive number"),
    "reward_on_arrival": _SWITCH,
    "reward_on_change": _SWITCH,
    "reward_curves": (lambda v: _COUNT[0](v) and v <= 8, "from 0 to 8"),
    "reward_network": _SWITCH,
    "policy": (lambda v: v in ("solved", "improved", "clone"), '"solved", "improved" or "clone"'),
    "pessimism": (_number, "a number from 0 up"),
    "quadratic": (_radius_and_weight, "a pair of a positive radius and a weight"),
    "hold": (lambda v: _COUNT[0](v) and 1 <= v <= 1000, "from 1 to 1000"),
    "value_basis": (lambda v: isinstance(v, str), "a name"),
    # Fewer nodes cannot both fit a function and hold out a fifth of themselves.
    "value_nodes": (lambda v: _COUNT[0](v) and v >= 16, "a whole number from 16 up"),
    "value_length_scale": _POSITIVE,
    "observer": (lambda v: v in ("kalman", "window"), '"kalman" or "window"'),
    "dead_time": _COUNT,
    "lags": (
        lambda v: isinstance(v, tuple | list) and len(v) == 2 and all(map(_COUNT[0], v)),
        "a pair of whole numbers",
    ),
    "order": (lambda v: _COUNT[0](v) and 1 <= v <= MAX_ORDER, f"from 1 to {MAX_ORDER}"),
    "nonlinear": _SWITCH,
    "horizon": (lambda v: _COUNT[0](v) and 1 <= v <= 10_000, "from 1 to 10,000"),
    "move_price": (_number, "a number from 0 up"),
    "switch_price": (
        lambda v: all(map(_number, v)) if isinstance(v, tuple | list) else _number(v),
        "a number from 0 up, or one such for each action",
    ),
    "load_drift": _POSITIVE,
    "gain_bias": _POSITIVE,
    "sensor_doubt": (_number, "a number from 0 up"),
}


@record("Settings")
@dataclass(frozen=True)
class Settings:
    """What a fit was asked for. Time counts in steps of the data.

    Attributes:
        gamma: Discount per step, in (0, 1].
        action_cost: Per-step action cost; split out of the logs' reward if None.
        action_low: Lower action bounds; the data's minimum if None.
        action_high: Upper action bounds; the data's maximum if None.
        length_scale: Width of the dynamics kernel, in half-ranges of each state column.
        ridge: Ridge of the dynamics regression.
        diffusion: The paper's epsilon per step, in squared state units; estimated if None.
        solver_step: The solvers' step, over their own. Policy iteration takes at most 1.
        max_iterations: The most steps of any solver.
        tolerance: A solver stops when a step changes the value by less, in reward scales.
        lookahead: Model steps simulated at prediction time.
        seed: Seeds every random draw of the fit.
        pinned: Choices to take as given, by the names in `PINNABLE`.
        memory: The most rows of dead time, and of a window; ``"auto"``; or 0 for no memory.
        requirements: Limits, and what is asked of the actions' moves.
        may_lengthen: Whether ``gamma`` is only the default, which a fit may bring nearer to 1.
        effort: Multiplies the training of networks. At 0 none is used unless it is pinned, and the
            other large budgets are cut.
        gain_margin: The least factor on the plant's gain that a planner must survive.
        delay_margin: The least rows of further dead time that it must survive.
        gain_signs: The known signs of steady gains: a sensor's number, an action's, and 1 or -1.
        spares_network: Whether this solve leaves out the network solver, whatever the effort.
    """

    gamma: float = DEFAULT_GAMMA
    action_cost: ActionCost | None = None
    action_low: tuple[float, ...] | None = None
    action_high: tuple[float, ...] | None = None
    length_scale: float | tuple[float, ...] | None = None
    ridge: float | None = None
    diffusion: float | None = None
    solver_step: float | None = None
    max_iterations: int | None = None
    tolerance: float | None = None
    lookahead: int = 0
    seed: int = 0
    pinned: dict[str, Any] = field(default_factory=dict)
    memory: int | str = 0
    requirements: Requirements = field(default_factory=Requirements)
    may_lengthen: bool = False
    effort: float = 1.0
    gain_margin: float = 2.0
    delay_margin: int = 1
    gain_signs: tuple[tuple[int, int, int], ...] = ()
    spares_network: bool = field(default=False, metadata=UNSAVED)

    def __post_init__(self) -> None:
        if unknown := sorted(set(self.pinned) - set(PINNABLE)):
            raise ValueError(f"Cannot pin {', '.join(unknown)}. Choose from {', '.join(PINNABLE)}.")

    @property
    def pins(self) -> dict[str, Any]:
        """Every choice that the user fixed, in ``pinned`` or in a field of its own."""
        own = {"length_scale": self.length_scale, "ridge": self.ridge}
        given = [*self.pinned.items(), *own.items()]
        return {name: value for name, value in given if value is not None}

    @property
    def relaxation(self) -> float:
        return min(self.solver_step or 1.0, 1.0)

    @property
    def solver_effort(self) -> float:
        """That of the network solver."""
        return 0.0 if self.spares_network else self.effort

    def pin(self, name: str, default: Any = None) -> Any:
        """The value that the user fixed for a choice, or ``default``."""
        return self.pins.get(name, default)

    def check_values(self) -> None:
        """Refuses a pin that no fit could honour."""
        for name, value in self.pins.items():
            valid, wanted = PINNABLE[name]
            if not valid(value):
                raise ValueError(f"Cannot pin {name} to {value!r}: it must be {wanted}.")

    def check(self, state_size: int) -> None:
        """Refuses a pin that no fit could honour, and warns of one that another setting voids."""
        self.check_values()
        pins = self.pins
        for name, value in pins.items():
            size = 1 if name == "reward_ridge" else state_size
            listed = isinstance(value, tuple | list) and name not in ("quadratic", "lags")
            if listed and len(value) not in (1, size):
                raise ValueError(f"{name} has {len(value)} entries; give one, or {size}.")
            if self.pinned.get(name) not in (None, value):
                warn_unused(name, f"the config's own {name} is set too")
        for prefix in ("", "reward_"):
            if (
                pins.get(f"{prefix}network")
                and pins.get(f"{prefix}length_scale", math.inf) != math.inf
            ):
                warn_unused(f"{prefix}length_scale", "a network takes the kernel's place")
            if pins.get(f"{prefix}length_scale") == math.inf and pins.get(f"{prefix}metric_rounds"):
                warn_unused(f"{prefix}metric_rounds", "an infinite length scale means no kernel")


def warn_unused(name: str, reason: str) -> None:
    warnings.warn(f"The pinned {name} is not used, since {reason}. Leave it out.", stacklevel=3)


def warn_of_discount(gamma: float, longer: float) -> None:
    warnings.warn(
        f"A discount of {gamma:.6g} a step looks {1 / (1 - gamma):.3g} steps ahead, which is too "
        f"short to see this task through. It is kept; use gamma={longer:.6g}, or leave out gamma "
        "and discount_rate.",
        stacklevel=3,
    )
