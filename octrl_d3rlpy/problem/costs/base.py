"""What every action cost shares: bounds, the Fenchel dual, and plain-valued fields."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

# One number for every action, or one each. Kept as a tuple once the cost is built.
PerAction: TypeAlias = float | Sequence[float]


class ActionCost(ABC):
    """A cost ``c(s, a)``, strongly convex in the action, on the box ``low <= a <= high``.

    Costs are immutable records of plain values, so ``json.dumps(pack(cost))`` saves one.
    Maximisers take a fixed number of elementary torch operations, so they can be exported.

    Attributes:
        low: Lower bounds, or None. An entry may be ``-inf``.
        high: Upper bounds, or None. An entry may be ``inf``.

    Examples:
        >>> gentler = algo.with_reward(action_cost=QuadraticCost(2.0))
        >>> print(gentler.predict([[0.5]]).round(1))
        [[-0.2]]
    """

    low: Any
    high: Any
    _tensors: dict[str, Tensor]
    _sizes: dict[str, int]

    @abstractmethod
    def __call__(self, actions: Tensor, states: Tensor | None = None) -> Tensor:
        """The cost of actions (n, m) in states (n, d), shape (n,). Bounds are not checked."""

    @abstractmethod
    def maximiser(
        self, costate: Tensor, states: Tensor | None = None, curvature: Tensor | None = None
    ) -> Tensor:
        """The action in the box maximising ``costate . a - c(s, a) - sum(curvature * a^2) / 2``.

        Args:
            costate: The paper's lambda = B V, shape (n, m).
            states: Shape (n, d); needed only by a cost that depends on the state.
            curvature: Nonnegative, shape (n, m). The paper has none.

        Returns:
            The paper's a*(lambda), shape (n, m).
        """

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """This cost times a positive factor."""

    def dual(
        self, costate: Tensor, states: Tensor | None = None, curvature: Tensor | None = None
    ) -> Tensor:
        """The maximum that `maximiser` attains: the Fenchel dual D(lambda), shape (n,)."""
        best = self.maximiser(costate, states, curvature)
        gain = costate if curvature is None else costate - curvature * best / 2
        return (gain * best).sum(1) - self(best, states)

    def through(self, action: Tensor) -> "ActionCost":
        """A cost that equals this one, up to a constant, along each axis through ``action`` (m,).

        It is separable where the subclass can make it so, and is then quick to maximise.
        """
        return self

    def with_bounds(self, low: PerAction | None, high: PerAction | None) -> Self:
        """The same cost on another box."""
        return self._with(low=low, high=high)

    def require_sizes(self, state_size: int, action_size: int) -> None:
        """Refuses a cost that was written for other numbers of states or actions."""
        for name, size in self._sizes.items():
            if size != action_size:
                raise ValueError(
                    f"The action cost's `{name}` is for {size} actions, but there are "
                    f"{action_size}. Give one entry per action."
                )

    def _with(self, **changes: Any) -> Self:
        return replace(self, **changes)  # type: ignore[type-var]

    def _times(self, factor: float, *names: str) -> Self:
        if not 0 < factor < np.inf:
            raise ValueError(f"A cost can only be scaled by a positive number, not {factor}.")
        kept = [name for name in names if name in self._tensors]
        return self._with(**{name: (factor * self._tensors[name]).tolist() for name in kept})

    def _prepare(self, *per_action: str) -> None:
        """Checks the bounds and the named fields, and keeps each as a tuple and as a tensor."""
        vars(self).update(_tensors={}, _sizes={})
        for name in (*per_action, "low", "high"):
            if getattr(self, name) is not None:
                size = len(self._keep(name, finite=name not in ("low", "high")))
                if size > 1:
                    self._sizes[name] = size
        if len(set(self._sizes.values())) > 1:
            raise ValueError(
                f"The cost's settings differ in length: {self._sizes}. "
                "Give one number, or one entry per action."
            )
        low = np.array(self.low or -np.inf)
        high = np.array(self.high or np.inf)
        if (low > high).any() or (low == np.inf).any() or (high == -np.inf).any():
            raise ValueError(
                f"No action lies between low={self.low} and high={self.high}. "
                "Each lower bound must be at most its upper bound."
            )

    def _keep(self, name: str, dimensions: int = 1, finite: bool = True) -> Tensor:
        """Replaces a field by floats in (nested) tuples, and returns it as a tensor."""
        given = getattr(self, name)
        kind = ("a number", "a number or a list of numbers", "a matrix")[dimensions]
        problem = f"{type(self).__name__}: `{name}` must be {kind}, with no NaN"
        problem += f"{' or infinity' if finite else ''}; got {given!r}."
        try:
            values = np.array(np.asarray(given, dtype=np.float64), ndmin=dimensions)
        except (TypeError, ValueError) as error:
            raise ValueError(problem) from error
        bad = ~np.isfinite(values) if finite else np.isnan(values)
        if values.ndim != dimensions or values.size == 0 or bad.any():
            raise ValueError(problem)
        vars(self)[name] = _nested_tuples(values.tolist())
        # Built now rather than on first use, which might be in the middle of an export.
        self._tensors[name] = torch.from_numpy(values)
        return self._tensors[name]

    def _tensor(self, name: str, like: Tensor) -> Tensor:
        return self._tensors[name].to(like.device)

    def _clip(self, actions: Tensor) -> Tensor:
        if self.low is not None:
            actions = torch.maximum(actions, self._tensor("low", actions))
        if self.high is not None:
            actions = torch.minimum(actions, self._tensor("high", actions))
        return actions


def _nested_tuples(values: Any) -> Any:
    return tuple(map(_nested_tuples, values)) if isinstance(values, list) else values
