"""A law over a finite set of actions, where the Fenchel maximiser is an argmax."""

from dataclasses import dataclass

from torch import Tensor

from ..identification.numpy_form import fields_of
from ..numerics.sampling import Rng
from ..records import record
from ..runtime.laws import GreedyLaw
from .network import StateNetwork
from .tabular import TabularPolicy


@record("GreedyPolicy")
@dataclass(frozen=True)
class GreedyPolicy:
    """Takes the action with the highest score.

    Attributes:
        scorer: Gives k scores for each state: a table's advantages, or a network's logits.
        actions: Shape (k, m).
    """

    scorer: TabularPolicy | StateNetwork
    actions: Tensor

    def act(self, states: Tensor) -> Tensor:
        return self.actions[self.scorer.scores(states).argmax(1)]

    def numpy_form(self) -> GreedyLaw:
        return GreedyLaw(self.scorer.numpy_form(), **fields_of(self, "actions"))


def epsilon_greedy(actions: Tensor, finite: Tensor, epsilon: Tensor | float, rng: Rng) -> Tensor:
    """Each action, or with this chance a random one of the set."""
    is_random = rng.uniform(len(actions), 1) < epsilon
    return rng.rows(finite, len(actions)).where(is_random, actions)


def nearest(actions: Tensor, finite: Tensor) -> Tensor:
    """For each of n actions the index of the nearest in a finite set, by each column's range."""
    spans = finite.amax(0) - finite.amin(0)
    scaled = finite / spans.where(spans > 0, 1.0).square()
    return (2 * actions @ scaled.T - (scaled * finite).sum(1)).argmax(1)
