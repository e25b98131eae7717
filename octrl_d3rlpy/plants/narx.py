"""The reference NARX model as a plant. It meets its own errors on the log again, loads and all."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from ..identification.narx.cross_validation import MODELS, ReferenceNarx
from ..numerics.batches import Index
from .base import FIT, FittedPlant, Plant
from .scenario import Scenario
from .simulation import Simulation

# The least and the most noise of a variant, as factors on the logged errors, whose size is unsure.
_NOISE_SCALES = (0.8, 1.15)
# The fewest logged runs for new runs to replay the errors from their starts. With fewer, the same
# few would recur, so they replay from any row that has a whole past.
_ENOUGH_RUNS = 4


@dataclass(frozen=True)
class NarxPlant(Plant):
    """A run that takes over from the logging policy has the logged past. Any other begins at rest.

    Attributes:
        fitted: The plant whose log it models.
    """

    variants: ClassVar[int] = MODELS - 1

    fitted: FittedPlant
    reference: ReferenceNarx

    @property
    def error(self) -> float:
        return float(np.median(self.reference.best.run_errors))

    def start(
        self, scenario: Scenario, members: Index = FIT, noisy: bool = True, seed: int = 0
    ) -> Simulation:
        return _NarxSimulation(self, scenario, members, noisy, seed)


class _NarxSimulation(Simulation):
    def __init__(
        self, plant: NarxPlant, scenario: Scenario, members: Index, noisy: bool, seed: int
    ) -> None:
        log, narx, fitted = plant.reference.log, plant.reference.models, plant.fitted
        normaliser, settled = log.data.normaliser, np.flatnonzero(log.age >= narx.depth)
        if (heads := scenario.heads) is None:
            firsts = np.flatnonzero(log.age == 0)
            firsts = firsts if len(firsts) >= _ENOUGH_RUNS else settled
            heads = np.resize(np.random.default_rng(seed).permutation(firsts), len(scenario))
            x = normaliser.normalise(scenario.starts).cpu().numpy()
            x[:, normaliser.setpoints] = 0
            past = narx.at_rest(x)[:, None].repeat(narx.depth, 1)
        else:
            past = narx.before(heads)
        self._heads, self._past = heads.repeat(len(members)), past.repeat(len(members), 0)
        drives = log.tensor(self._past[:, 0, log.x.shape[1] :][:, : log.u.shape[1]])
        resting = normaliser.action_centre + drives * normaliser.action_radius
        runs = scenario.repeated(len(members))
        super().__init__(fitted.data, fitted.columns, runs, fitted.lag, resting)
        self._members = np.tile(members, len(scenario))
        scales = np.append(1, np.linspace(*_NOISE_SCALES, plant.variants))
        self._log, self._noisy = log, noisy
        self._scales = (scales if noisy else np.zeros_like(scales))[self._members, None]
        self._errors, self._models = narx.errors, narx[self._members if members.any() else FIT]
        self._rows_left, self._settled = log.left[self._heads], settled
        self._onward = np.searchsorted(settled, self._heads + self._rows_left)

    def _advance(self, actions: Tensor, time: int) -> Tensor:
        log, normaliser, left = self._log, self._data.normaliser, self._rows_left
        played = time if self._noisy else 0  # Without noise, the gain and the load hold still too.
        rows = self._heads + np.minimum(played, left)
        u = normaliser.normalise_actions(actions).cpu().numpy()
        drives = log.gains[rows] * u + log.loads[rows]
        later = self._settled[(self._onward + played - left) % len(self._settled)]
        errors = self._scales * self._errors[np.where(played <= left, rows, later), self._members]
        x = normaliser.normalise(self.states).cpu().numpy()
        self._past, x = self._models.advance(self._past, x, drives, errors)
        return self._with_logged_inputs(normaliser.denormalise(log.tensor(x)), time)
