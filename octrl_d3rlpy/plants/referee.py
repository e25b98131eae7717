"""A second model of the plant, which no solver sees, and so no policy can have exploited.

It is a deep ensemble, as in Chua et al., "Deep reinforcement learning in a handful of trials"
(2018). It shares no features with the fit, and does not assume that the plant is action-affine.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..identification.plant import PlantModel
from ..numerics.batches import Index
from ..numerics.ensemble import GaussianEnsemble, training_steps
from ..numerics.linalg import in_chunks
from ..numerics.sampling import Stream
from ..records import record
from ..signals.transitions import Transitions
from .base import FIT, Plant
from .one_step import OneStepPlant, OneStepSimulation
from .scenario import Scenario

# The networks of the ensemble.
_MEMBERS = 5
# Half-ranges from the data's middle at which a simulated state is held, so that none overflows.
_FURTHEST = 2.0
# The logged rows on which the members are compared with each other and with the fit: a budget.
_PROBES = 4000
# The quantile of the members' disagreement on those rows that counts as high.
_HIGH = 0.99
# The multiple of a high disagreement at which the data end.
_EDGE = 2.0
# The least and the most noise of a run, as factors on the ensemble's: part of that is misfit.
_NOISE_SCALES = (0.2, 1.0)


@record("Referee")
@dataclass(frozen=True)
class Referee:
    """Predicts the change of a normalised state, in typical steps, from the state and the action.

    Attributes:
        centre: Of each column of a state and then of an action.
        spread: Likewise.
        ensemble: Of the standardised columns.
        edge: The members' disagreement at which the data end.
        misfit: The fit's `Plant.error`, less the share of it that is noise: an error that both
            models make alike.
    """

    centre: Tensor
    spread: Tensor
    ensemble: GaussianEnsemble
    edge: float
    misfit: float

    @classmethod
    def fit(cls, plant: OneStepPlant, rows: Transitions, effort: float) -> Self:
        normaliser, rng, sample = plant.normaliser, plant.rng(Stream.REFEREE), plant.sample
        inputs = torch.cat([sample.states, sample.actions], 1)
        radius, spread = torch.cat([normaliser.radius, normaliser.action_radius]), inputs.std(0)
        centre, spread = inputs.mean(0), torch.where(spread > 1e-9 * radius, spread, radius)
        x = in_chunks(
            lambda *step: ((torch.cat(step, 1) - centre) / spread).float(),
            rows.states,
            rows.actions,
        )
        changes = in_chunks(lambda *s: _changes(plant, *s).float(), rows.states, rows.next_states)
        steps = training_steps(len(rows), effort)
        ensemble = GaussianEnsemble.fit(x, changes, ~rows.terminals, _MEMBERS, steps, rng)

        probes = rng.choice(~rows.terminals, _PROBES)
        means, states = ensemble(x[probes])[0].double(), rows.states[probes]
        fitted = _changes(plant, states, plant.step(states, rows.actions[probes]))
        apart, wrong = (
            (fitted - other).square().mean(0) + 1e-12 for other in (means.mean(0), changes[probes])
        )
        share = float((apart / wrong)[normaliser.driven].median().clamp(max=1))
        edge = _EDGE * float(_disagreement(means).quantile(_HIGH)) + 1e-12
        return cls(centre, spread, ensemble, edge, share * plant.error)

    def predict(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's means and deviations."""
        return self.ensemble((torch.cat([states, actions], 1) - self.centre) / self.spread)

    def support(self, states: Tensor, actions: Tensor) -> Tensor:
        """1 where the members agree, and under 0.5 outside the data; shape (n,)."""
        return 0.5 ** (_disagreement(self.predict(states, actions)[0]) / self.edge).square()


def _changes(plant: PlantModel, states: Tensor, arrivals: Tensor) -> Tensor:
    changes = (arrivals - states) / plant.normaliser.radius / plant.step_sizes
    changes[:, list(plant.normaliser.exogenous)] = 0
    return changes


def _disagreement(means: Tensor) -> Tensor:
    return means.var(0).mean(-1).sqrt()


@dataclass(frozen=True)
class RefereePlant(Plant):
    """Its variants are the ensemble's members, and its fit is their mean."""

    variants: ClassVar[int] = _MEMBERS

    fitted: OneStepPlant
    referee: Referee

    @property
    def error(self) -> float:
        return self.fitted.error

    def start(
        self, scenario: Scenario, members: Index = FIT, noisy: bool = True, seed: int = 0
    ) -> OneStepSimulation:
        plant, normaliser = self.fitted, self.fitted.normaliser
        rng, chosen = plant.rng(Stream.TRIAL + seed), np.tile(members, len(scenario))
        scales = torch.linspace(*_NOISE_SCALES, len(scenario)).repeat_interleave(len(members))
        scales, runs = noisy * scales.to(scenario.starts)[:, None], np.arange(len(chosen))
        sizes = plant.step_sizes.clone()
        sizes[list(normaliser.exogenous)] = 0

        def step(states: Tensor, actions: Tensor) -> Tensor:
            means, deviations = self.referee.predict(states, actions)
            mean = torch.cat([means.mean(0, keepdim=True), means])[chosen, runs]
            change = mean + scales * deviations.mean(0) * rng.normal(*states.shape)
            x = (normaliser.normalise(states) + sizes * change).clamp(-_FURTHEST, _FURTHEST)
            return normaliser.denormalise(normaliser.project(x))

        return OneStepSimulation(plant, scenario.repeated(len(members)), step)
