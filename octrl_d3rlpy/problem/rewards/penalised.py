"""A state reward less the cost of moves and of broken limits, for the solvers of a feedback law."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ...identification.plant import PlantModel
from ...records import record
from ...runtime.levels import Levels
from ..requirements import move_cost, switch_cost
from .base import StateReward, WrappedReward

# Saved lookahead policies depend on these three.

# Half-ranges past a limit's margin at which a step costs one reward scale. A steeper wall would be
# smeared by the solvers' interpolation.
_WIDTH = 0.02
# The most that a broken limit costs in a step, in reward scales, which keeps the value bounded.
_MAX_COST = 10.0
# Standard errors of one step's prediction by which the penalty begins short of a limit.
_MARGIN = 2.0


@record("Penalties")
@dataclass(frozen=True)
class Penalties:
    """In the columns of the model's state.

    Attributes:
        rate_cost: The weight of each action's squared change; empty for none.
        first_action: Where the state holds the last action.
        limits: For each limited column, its index, its lowest and its highest.
        enforced: Whether a broken limit costs anything: for a solver, but not in a return.
        switch_cost: Of each action's change between its ``levels``.
    """

    rate_cost: tuple[float, ...] = ()
    first_action: int = 0
    limits: tuple[tuple[int, float, float], ...] = ()
    enforced: bool = False
    switch_cost: tuple[float, ...] | None = None
    levels: Levels | None = None

    def __bool__(self) -> bool:
        return self.prices_moves or bool(self.enforced and self.limits)

    @property
    def prices_moves(self) -> bool:
        return bool(self.rate_cost or self.switch_cost)


@dataclass(frozen=True)
class PenalisedReward(WrappedReward):
    """A `StateReward`. Its range is that of ``reward``, which keeps the scale of the objective."""

    reward: StateReward
    penalties: Penalties
    plant: PlantModel
    scale: float

    @property
    def on_arrival(self) -> bool:
        return False

    @property
    def uses_actions(self) -> bool:
        return self.reward.uses_actions or self.reward.on_arrival or self.penalties.prices_moves

    @cached_property
    def _margins(self) -> Tensor:
        return _MARGIN * self.plant.dynamics.noise.diagonal().sqrt()

    def __call__(self, states: Tensor, actions: Tensor) -> Tensor:
        penalties = self.penalties
        total = self.reward(
            self.plant.step(states, actions) if self.reward.on_arrival else states, actions
        )
        previous = states[:, penalties.first_action :][:, : actions.shape[1]]
        if weights := penalties.rate_cost:
            total = total - move_cost(weights, actions, previous)
        if penalties.switch_cost and penalties.levels:
            total = total - switch_cost(penalties.switch_cost, penalties.levels, actions, previous)
        for i, low, high in penalties.limits if penalties.enforced else ():
            beyond = (states[:, i] - high).maximum(
                low - states[:, i]
            ) / self.plant.normaliser.radius[i]
            total = total - self.scale * ((beyond + self._margins[i]) / _WIDTH).clamp(0, _MAX_COST)
        return total
