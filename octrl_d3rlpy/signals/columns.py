"""What the columns of a dataset mean, and the map from the user's states to the model's."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from ..records import record

if TYPE_CHECKING:  # Logs are read without torch.
    from torch import Tensor

#: The most state columns, with each angle as two: a budget, as solving time grows with their cube.
MAX_STATES = 128
#: The most action columns: a budget.
MAX_ACTIONS = 32
#: The most for (1 + states) (1 + actions), the fewest unknowns that the dynamics have: a budget.
MAX_UNKNOWNS = 1200
# Radians by which a wrapped angle may pass the end of its turn: resampling carries it up to a step.
_OVERSHOOT = 0.5


@record("Columns")
@dataclass(frozen=True)
class Columns:
    """The names of a dataset's columns, which of them are angles, and its time step.

    Attributes:
        state: One name for each column of an observation.
        action: One name for each column of an action.
        angles: Indices into ``state`` of the columns with period 2 pi.
        dt: Seconds between rows, if known.
        angle_centres: The middle of the turn in which each angle was logged, which is where a
            formula reads it: pi for a log in [0, 2 pi]. Zero where none is given.
        setpoints: Indices into ``state`` of the operator's wishes, which do not move the plant.
        disturbances: Those of the columns that move the plant, and that no action moves.
        measured: Whether the other columns are sensors, which need not be the whole state.
        recognised: The set-points and disturbances that the data showed, and nobody declared.
        choices: If the log has one action that is a choice among unordered whole numbers, those
            numbers. ``action`` then names their indicators, as in ``gear=2``.
    """

    state: tuple[str, ...]
    action: tuple[str, ...]
    angles: tuple[int, ...] = ()
    dt: float | None = None
    angle_centres: tuple[float, ...] = field(default=(), compare=False, repr=False)
    setpoints: tuple[int, ...] = field(default=(), repr=False)
    disturbances: tuple[int, ...] = field(default=(), repr=False)
    measured: bool = field(default=False, repr=False)
    recognised: tuple[int, ...] = field(default=(), repr=False)
    choices: tuple[int, ...] = field(default=(), repr=False)

    @classmethod
    def default(cls, state_size: int, action_size: int) -> Self:
        """Names the columns ``s0, s1, ...`` and ``a0, a1, ...``."""
        return cls(
            tuple(f"s{i}" for i in range(state_size)), tuple(f"a{i}" for i in range(action_size))
        )

    def with_choices(self, choices: Iterable[int]) -> Self:
        """With one indicator for each choice, in place of the only action."""
        (name,), choices = self.logged_action, tuple(choices)
        return replace(self, action=tuple(f"{name}={c}" for c in choices), choices=choices)

    @property
    def logged_action(self) -> tuple[str, ...]:
        """The names of the action's columns in the log."""
        return (self.action[0].rpartition("=")[0],) if self.choices else self.action

    def one_hot(self, chosen: Any, name: str) -> NDArray[np.float64]:
        """The indicators of n choices, shape (n, len(choices)). ``name`` is for an error."""
        values = np.asarray(chosen)
        if values.dtype.kind not in "biuf" or values.shape[1:] not in ((), (1,)):
            raise ValueError(
                f"{name} must hold one whole number for each row, not {values.dtype} of shape "
                f"{values.shape}."
            )
        matches = values.reshape(-1, 1) == np.array(self.choices)
        if not (known := matches.any(1)).all():
            raise ValueError(
                f"{name} has {values.flat[known.argmin()]:g}, which is none of the model's "
                f"choices: {', '.join(map(str, self.choices))}."
            )
        return matches.astype(np.float64)

    def chosen(self, indicators: NDArray[Any]) -> NDArray[np.int64]:
        """Inverts `one_hot`, along the last axis."""
        return np.array(self.choices, np.int64)[indicators.argmax(-1)]

    def as_logged(self, actions: NDArray[Any]) -> NDArray[np.float64]:
        """A model's actions with a column for each of `logged_action`."""
        return self.chosen(actions)[..., None].astype(np.float64) if self.choices else actions

    def with_angle_ranges(self, lows: Iterable[float], highs: Iterable[float]) -> Self:
        """Notes the turn in which each angle was logged: about a multiple of pi, if one fits."""
        centres = []
        for low, high in zip(lows, highs, strict=True):
            middle = (low + high) / 2
            fitting = (
                centre
                for centre in (math.pi * round(middle / math.pi), middle)
                if max(high - centre, centre - low) <= math.pi + _OVERSHOOT
            )
            centres.append(float(next(fitting, 0.0)))
        return replace(self, angle_centres=tuple(centres))

    def require_fittable(self) -> None:
        """Refuses more columns than a fit can take."""
        states, actions = len(self.state) + len(self.angles), len(self.action)
        if (
            states > MAX_STATES
            or actions > MAX_ACTIONS
            or (1 + states) * (1 + actions) > MAX_UNKNOWNS
        ):
            raise ValueError(
                f"There are {states:,} state and {actions:,} action columns, counting each angle "
                f"twice. The limits are {MAX_STATES} states, {MAX_ACTIONS} actions, and "
                f"{MAX_UNKNOWNS:,} for (1 + states) * (1 + actions). Keep the columns that make up "
                "the physical state, or compress them, as by PCA."
            )

    @property
    def embedded(self) -> tuple[str, ...]:
        """One name for each column that `embed` returns."""
        names: list[str] = []
        for i, name in enumerate(self.state):
            names += [f"cos({name})", f"sin({name})"] if i in self.angles else [name]
        return tuple(names)

    @property
    def exogenous(self) -> tuple[int, ...]:
        """The columns that no action drives."""
        return tuple(sorted(self.setpoints + self.disturbances))

    @property
    def sensors(self) -> tuple[int, ...]:
        """The columns that the plant drives."""
        return tuple(i for i in range(len(self.state)) if i not in self.exogenous)

    def embedded_indices(self, columns: Iterable[int]) -> tuple[int, ...]:
        """Where `embed` puts these columns; an angle takes two places."""
        firsts = ((i, i + sum(angle < i for angle in self.angles)) for i in columns)
        return tuple(first + k for i, first in firsts for k in range(2 if i in self.angles else 1))

    def embed(self, states: "Tensor") -> "Tensor":
        """Replaces each angle by its cosine and sine: (n, d) to (n, d + angles). Traceable."""
        if not self.angles:
            return states
        import torch

        parts: list[Tensor] = []
        for i in range(len(self.state)):
            column = states[..., i : i + 1]
            parts += [column.cos(), column.sin()] if i in self.angles else [column]
        return torch.cat(parts, dim=-1)

    def restore(self, states: "Tensor") -> "Tensor":
        """Inverts `embed`, with angles in [-pi, pi]. Further columns, of a past, are dropped."""
        if not self.angles:
            return states[..., : len(self.state)]
        import torch

        embedded = iter(states.unbind(-1))
        parts = []
        for i in range(len(self.state)):
            first = next(embedded)
            parts.append(torch.atan2(next(embedded), first) if i in self.angles else first)
        return torch.stack(parts, dim=-1)
