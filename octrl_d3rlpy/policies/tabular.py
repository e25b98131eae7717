"""A look-up table on scattered nodes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from ..identification.numpy_form import arrays, fields_of
from ..numerics.interpolation import Nodes
from ..numerics.iteration import Solution
from ..records import record
from ..runtime.laws import TableLaw

# One node in this many gives the usual distance to the last neighbour, which only speeds a search.
_STRIDE = 50
# The nodes over which an action is smoothed. Set on a pendulum at 500 Hz, whose return it keeps.
_SMOOTHED = 30


@record("TabularPolicy")
@dataclass(frozen=True)
class TabularPolicy:
    """Interpolates the values and the Fenchel maximisers found at the nodes.

    Attributes:
        nodes: There are n.
        values: Shape (n, 1).
        actions: Shape (n, m). Under a `GreedyPolicy`, the advantage of each of its actions.
        solution: How the solve ended.
    """

    nodes: Nodes
    values: Tensor
    actions: Tensor
    solution: Solution

    def act(self, states: Tensor) -> Tensor:
        return self.nodes.interpolate(states, self.actions)

    scores = act

    def value(self, states: Tensor) -> Tensor:
        return self.nodes.interpolate(states, self.values)[:, 0]

    def numpy_form(self) -> TableLaw:
        nodes = self.nodes
        points, actions = arrays(nodes.points, self.actions)
        distances = nodes.nearest(nodes.points[::_STRIDE], nodes.neighbours)[0]
        spacing = max(float(distances[:, -1].median()), 1e-6)
        # The search is quickest along the column in which the fullest slab is the emptiest.
        ranks, ranked = np.arange(len(points)), np.sort(points, axis=0).T
        fullest = [(keys.searchsorted(keys + spacing) - ranks).max() for keys in ranked]
        order = points[:, axis := int(np.argmin(fullest))].argsort(kind="stable")
        return TableLaw(
            points=points[order],
            axis=axis,
            actions=actions[order],
            neighbours=distances.shape[1],
            spacing=spacing,
            **fields_of(nodes, "scale shift"),
        )

    def smoothed(self) -> Self:
        """With the mean of the middle half of the actions about each node, which keeps a jump."""
        index = self.nodes.nearest(self.nodes.points, _SMOOTHED)[1]
        quarter, ranked = index.shape[1] // 4, self.actions[index].sort(1).values
        return replace(self, actions=ranked[:, quarter : index.shape[1] - quarter].mean(1))

    def scaled(self, factor: float) -> Self:
        return replace(self, values=factor * self.values)
