"""A look-up table on scattered nodes."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from ..numerics.interpolation import Nodes
from ..numerics.iteration import Solution
from ..records import record


@record("TabularPolicy")
@dataclass(frozen=True)
class TabularPolicy:
    """Interpolates the values and the Fenchel maximisers found at the nodes.

    Attributes:
        nodes: There are n.
        values: Shape (n, 1).
        actions: Shape (n, m).
        solution: How the solve ended.
    """

    nodes: Nodes
    values: Tensor
    actions: Tensor
    solution: Solution

    def act(self, states: Tensor) -> Tensor:
        return self.nodes.interpolate(states, self.actions)

    def value(self, states: Tensor) -> Tensor:
        return self.nodes.interpolate(states, self.values)[:, 0]

    def scaled(self, factor: float) -> Self:
        return replace(self, values=factor * self.values)
