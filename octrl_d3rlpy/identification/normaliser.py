"""The coordinates of the model: states and actions scaled to [-1, 1], and where states can be."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..numerics.sampling import Rng, farthest_points
from ..records import record
from ..signals.columns import Columns
from .manifold import ConstraintManifold
from .summary import DatasetSummary

# Logged states kept to cover the data evenly: three candidates for each kernel centre.
_LANDMARKS = 600
# Bound on a simulated state, in half-ranges, so that nothing overflows.
_FAR = 100.0
# Distinct values up to which a column is discrete, and repeats its extremes with no stop there.
_CONTINUOUS_VALUES = 50
# Share of the rows spent at an extreme above which that is a working point, not a hard stop.
_MAX_RESTING_SHARE = 0.2


@record("Normaliser")
@dataclass(frozen=True)
class Normaliser:
    """Maps the data's range to [-1, 1], and projects onto the part of that box that can be reached.

    Attributes:
        centre: Of each state column, shape (d,).
        radius: Half of each column's range; 1 for a constant column.
        action_centre: The same for actions, shape (m,).
        action_radius: The same for actions.
        floor: The lowest that a normalised state can go: a hard stop, or far away.
        ceiling: The highest.
        manifold: On which the normalised states lie.
        exogenous: The columns that no action drives, which the model holds as they are.
        setpoints: Those of them that do not move the plant either.
        is_one_hot: Whether an action is one of m choices. Its centre is then their logged shares.
    """

    centre: Tensor
    radius: Tensor
    action_centre: Tensor
    action_radius: Tensor
    floor: Tensor
    ceiling: Tensor
    manifold: ConstraintManifold
    exogenous: tuple[int, ...] = ()
    setpoints: tuple[int, ...] = ()
    is_one_hot: bool = False

    @classmethod
    def fit(cls, summary: DatasetSummary, columns: Columns | None = None) -> tuple[Self, Tensor]:
        """Returns the normaliser, and the sample's `landmarks_of`."""
        sample, size = summary.sample, summary.sample.states.shape[1]
        centre, radius = (summary.high + summary.low) / 2, (summary.high - summary.low) / 2
        radius = torch.where(radius > 1e-12 * centre.abs(), radius, 1.0)
        continuous = (sample.next_states.sort(0).values.diff(dim=0) > 0).sum(0) > _CONTINUOUS_VALUES

        exogenous = columns.embedded_indices(columns.exogenous) if columns else ()
        continuous[list(exogenous)] = False

        def stop(end: Tensor, side: float) -> Tensor:
            # A continuous column does not reach exactly the same extreme twice by chance.
            resting = sample.next_states == end
            arrivals = (resting & (sample.states != end)).sum(0)
            brief = resting.sum(0) < _MAX_RESTING_SHARE * len(sample)
            return torch.where(continuous & (arrivals >= 2) & brief, side, side * _FAR).to(end)

        x = (sample.states - centre[:size]) / radius[:size]
        landmarks, steps = (
            landmarks_of(x, exogenous),
            (sample.next_states - sample.states) / radius[:size],
        )
        cloud, held = torch.cat([landmarks, x[:_LANDMARKS]]), list(exogenous)
        manifold = ConstraintManifold.fit(cloud, steps)
        if held:  # A few levels of a set-point also lie on a quadric, but other levels may come.
            cloud[:, held], steps[:, held] = 0, 0
            manifold = replace(ConstraintManifold.fit(cloud, steps), covariance=manifold.covariance)
        normaliser = cls(
            centre=centre[:size],
            radius=radius[:size],
            action_centre=centre[size:],
            action_radius=radius[size:],
            floor=stop(summary.low[:size], -1.0),
            ceiling=stop(summary.high[:size], 1.0),
            manifold=manifold,
            exogenous=exogenous,
            setpoints=columns.embedded_indices(columns.setpoints) if columns else (),
        )
        if columns and columns.choices:
            shares = sample.actions.mean(0)
            halves = torch.full_like(shares, 0.5)
            normaliser = replace(
                normaliser, action_centre=shares, action_radius=halves, is_one_hot=True
            )
        return normaliser, landmarks

    @property
    def driven(self) -> list[int]:
        """The columns that the model predicts."""
        return [i for i in range(len(self.centre)) if i not in self.exogenous]

    def cover(self, summary: DatasetSummary) -> Tensor:
        """The sample's `landmarks_of`."""
        return landmarks_of(self.normalise(summary.sample.states), self.exogenous)

    def normalise(self, states: Tensor) -> Tensor:
        return (states - self.centre) / self.radius

    def normalise_actions(self, actions: Tensor) -> Tensor:
        return (actions - self.action_centre) / self.action_radius

    def denormalise(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.centre, x, self.radius)

    def project(self, x: Tensor) -> Tensor:
        """Puts normalised states back on the manifold and inside the hard stops."""
        return self.manifold.project(x).maximum(self.floor).minimum(self.ceiling)

    def at_hard_stop(self, x: Tensor) -> Tensor:
        """Whether each normalised state is at a hard stop, which cut its last step short."""
        return ((x <= self.floor + 1e-9) | (x >= self.ceiling - 1e-9)).any(1)


def landmarks_of(x: Tensor, exogenous: tuple[int, ...] = ()) -> Tensor:
    """A few hundred of the states, covering them evenly, by farthest-point sampling.

    Exogenous columns are drawn anew over their ranges, since any value may come with any state.
    """
    if exogenous:
        x, (low, high) = x.clone(), x[:, exogenous].aminmax(dim=0)
        x[:, exogenous] = low + (high - low) * Rng(0, x.device).uniform(len(x), len(exogenous))
    return x[farthest_points(x, _LANDMARKS)]
