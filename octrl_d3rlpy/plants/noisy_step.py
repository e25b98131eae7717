"""The one noisy step, in the mean model or in plausible variants of it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..identification.logged_data import LoggedData
from ..identification.plant import PlantModel
from ..numerics.batches import Index
from ..numerics.ridge import Regression
from ..numerics.sampling import Rng

#: A factor on the posterior's draws. That assumes independent errors and a true model within the
#: basis, and neither holds.
INFLATION = 2.0
# Rows at which an interval's variance doubles: the held-out error is then itself uncertain.
_SCARCE_ROWS = 1_000


def scarcity(plant: LoggedData) -> float:
    """By how much a short log widens an interval."""
    return float(np.sqrt(1 + _SCARCE_ROWS / plant.count))


@dataclass(frozen=True)
class Ensemble:
    """Models that the data cannot tell apart: draws from the posterior of the dynamics.

    Attributes:
        mean: The mean model.
        constants: Each member's raw constant, shape (size, 1, outputs).
        weights: Its other raw weights, shape (size, features, outputs).
    """

    mean: Regression
    constants: Tensor
    weights: Tensor

    @classmethod
    def draw(cls, plant: PlantModel, size: int, rng: Rng, inflation: float = 1.0) -> Self:
        mean = plant.dynamics.mean
        errors = plant.dynamics.deviations(rng.normal(*mean.weights.shape, size)).weights
        members = mean.weights + inflation * errors.unflatten(1, (-1, size)).permute(2, 0, 1)
        return cls._of(mean, members)

    @classmethod
    def _of(cls, mean: Regression, members: Tensor) -> Self:
        raw = [Regression(mean.design, weights).raw_weights for weights in members]
        constants = torch.stack([parts[0] for parts in raw])[:, None]
        return cls(mean, constants, torch.stack([torch.cat(parts[1:]) for parts in raw]))

    def after_the_mean(self, members: Index) -> Self:
        """Those members of the ensemble that has the mean model first, and then this one's."""
        first = self._of(self.mean, self.mean.weights[None])
        constants = torch.cat([first.constants, self.constants])[members]
        return type(self)(self.mean, constants, torch.cat([first.weights, self.weights])[members])

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        """The change of each normalised state, with row i under member ``i % size``."""
        features = self.mean.design.features.raw(x).unflatten(0, (-1, len(self.weights)))
        affine = torch.baddbmm(self.constants, features.transpose(0, 1), self.weights)
        affine = affine.transpose(0, 1).reshape(len(x), self.mean.design.blocks, -1)
        return self.mean.apply(affine, u)


@dataclass(frozen=True)
class Simulator:
    """``x' = x + f(x, u) + w``, with process noise w as large as the model's errors near x.

    Attributes:
        plant: The model.
        rng: The source of the noise.
        ensemble: Gives f, in one model or in several; the mean model does if None.
        noise_scale: Multiplies the noise: one number, or one for each run, shape (runs, 1).
        copies: The batch is this many blocks of runs, and each block meets the same noise.
    """

    plant: PlantModel
    rng: Rng
    ensemble: Ensemble | Regression | None = None
    noise_scale: Tensor | float = 1.0
    copies: int = 1

    def step(self, states: Tensor, actions: Tensor) -> Tensor:
        plant, normaliser = self.plant, self.plant.normaliser
        x = normaliser.normalise(states)
        model = self.ensemble or plant.dynamics.mean
        change = plant.change(model, x, normaliser.normalise_actions(actions))
        if plant.is_noisy:
            noise = self.rng.normal(len(x) // self.copies, x.shape[1]) @ plant.noise_root
            change = change + (self.noise_scale * noise).repeat(self.copies, 1) * plant.noise_level(
                x
            )
        return normaliser.denormalise(normaliser.project(x + change))
