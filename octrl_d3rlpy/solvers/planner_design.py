"""What a planner is designed on: the linearised loops, the loads' directions and the limits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..identification.state_space.loads import load_directions
from ..identification.state_space.plant import StateSpacePlant
from ..identification.state_space.scaling import normalised_rows
from ..numerics.batches import Array
from ..problem.control_problem import Problem
from ..problem.requirements import warn_of_limit
from ..problem.settings import Settings
from ..problem.stage_cost import stage_cost
from ..runtime.horizon import Horizon
from ..runtime.stage_cost import StageCost
from ..runtime.state_space import StateSpace
from .loop_shaping import LinearLoop

# The most blocks in a plan, each of which holds one action: a budget for a controller's step.
_BLOCKS = 20
# Blocks times actions, beyond which a plan has fewer blocks, down to half as many: a budget.
_MOST_UNKNOWNS = 64
#: Horizons to try, in rows: doublings, from one row for each block.
HORIZONS = 20 * 2 ** np.arange(8)
#: The share by which the horizon's end may count less than its start, unless gamma is given.
HORIZON_DISCOUNT = 0.1
# The share of its final size at which a step response shows that a pulse has been forgotten.
_FORGOTTEN = 0.75
# The cycles of the logged prices that a plan spans: the next cheap spell, and what follows it.
_CYCLES = 1.25
# If moves have no price, one across the bounds is tuned as if it cost a row of this squared error,
# in squared spreads. The analysis knows no bounds, so free moves would look better than they are.
_WEAR = 0.5
# Quantiles of a nonlinear model's gain over the logged states, at which the tuning must hold.
_OPERATING_POINTS = (0.5, 0.05, 0.97)
# Standard errors of the forecast that a plan keeps between itself and a limit.
_ERROR_MARGIN = 2.0
# Standard deviations of the sensor's noise that it keeps in addition.
_NOISE_MARGIN = 1.0
# Curvature in the sensors, in reward scales per squared spread, that is too little to tune for.
_FLAT_CURVATURE = 1e-4
# The curvature that each sensor is then tuned for, in the same units.
_DEFAULT_CURVATURE = 0.1


@dataclass(frozen=True)
class PlannerDesign:
    """Every array is in the plant's normalised units."""

    plant: StateSpacePlant
    problem: Problem[Any]
    settings: Settings

    @cached_property
    def cost(self) -> StageCost:
        return stage_cost(self.problem, self.plant.scales)

    @property
    def is_priced(self) -> bool:
        return bool(self.cost.prices.any())

    @cached_property
    def storage(self) -> float:
        """The rows ahead at which buying early can still pay; 0 if nothing has a price.

        That ends once the plant has forgotten a pulse, or the prices have been through a cycle.
        """
        if not self.is_priced:
            return 0
        loop, rows = self.loops[0], normalised_rows(self.plant.scales, self.problem.plant.log)
        sizes = np.array([np.linalg.norm(loop.gain_over(each)) for each in HORIZONS.tolist()])
        kept = HORIZONS[np.argmax(sizes >= _FORGOTTEN * sizes.max())]
        power = (np.abs(np.fft.rfft(rows[:, self.cost.prices], axis=0)[1:]) ** 2).sum(1)
        return min(kept, _CYCLES * len(rows) / (1 + power.argmax()))

    @cached_property
    def usual(self) -> Array:
        """The mean logged action."""
        p, m = len(self.plant.noise), len(self.plant.model.gain)
        return self.plant.anchors.rows[:, p : p + m].mean(0)

    def _tangents(self, model: StateSpace, points: list[int]) -> list[LinearLoop]:
        """At these of the anchors."""
        anchors, p = self.plant.anchors, len(self.plant.noise)
        u, disturbances = np.split(anchors.rows[points, p:], [len(model.gain)], axis=1)
        features = model.features(anchors.states[points], disturbances)
        tangent, c = model.tangent(features, model.drive(u)), model.output_slopes(features)[0]
        weights = self.cost.curvature[:p, :p]
        weights = weights if np.trace(weights) > _FLAT_CURVATURE else _DEFAULT_CURVATURE * np.eye(p)
        b = tangent.drive * model.drive_slope(u)[:, None]
        rest = model.innovation_gain, self.plant.noise, model.dead_time, weights
        return [LinearLoop(tangent.state[i], b[i], c[i], *rest) for i in range(len(b))]

    @cached_property
    def _points(self) -> list[int]:
        """The anchors that are operating points, the most typical first."""
        if self.plant.model.is_linear:
            return [0]
        loops = self._tangents(self.plant.model, list(range(len(self.plant.anchors.rows))))
        order = np.argsort([np.linalg.norm(loop.gain_over(HORIZONS[0])) for loop in loops])
        return [int(order[int(share * len(order))]) for share in _OPERATING_POINTS]

    @cached_property
    def loops(self) -> list[LinearLoop]:
        return self._tangents(self.plant.model, self._points)

    @cached_property
    def _plausible(self) -> list[list[LinearLoop]]:
        """The loops of the fit, and then of each other model."""
        return [self.loops, *(self._tangents(m, self._points) for m in self.plant.plausible)]

    @cached_property
    def _own_price(self) -> Array:
        scales = self.plant.scales
        weights = self.settings.requirements.rate_costs(len(scales.action_radius))
        return weights * scales.action_radius**2 / self.problem.objective.scale

    def price(self, extra: float) -> Array:
        """Never quite zero, which keeps a plan unique."""
        return self._own_price + max(extra, 1e-9)

    def horizon(self, rows: int) -> Horizon:
        blocks = min(_BLOCKS, max(_MOST_UNKNOWNS // len(self._own_price), _BLOCKS // 2))
        gamma = self.settings.gamma
        if self.settings.may_lengthen:
            gamma = max(gamma, 1 - HORIZON_DISCOUNT / rows)
        return Horizon.of(rows, blocks, gamma)

    @cached_property
    def slew(self) -> float:
        """Rows for the outputs to move two spreads at full action, or half as far as they can."""
        loop, (low, high) = self.loops[0], self.problem.bounds
        authority = (high - low).cpu().numpy() / 2 / self.plant.scales.action_radius
        reached = np.array(
            [(np.abs(loop.gain_over(rows)) @ authority).min() for rows in HORIZONS / 2]
        )
        ramp = (
            authority
            * self.plant.scales.action_radius
            / self.settings.requirements.changes(len(low))
        ).max()
        return HORIZONS[np.argmax(reached >= min(2, reached.max() / 2))] / 2 + ramp

    @cached_property
    def load_directions(self) -> tuple[Array, Array, Array]:
        """On the drive and on the sensors; and the unit of each load's drift."""
        gain, spread = self.loops[0].gain_over(self.slew), np.sqrt(self.plant.noise) + 1e-3
        return *load_directions(gain), np.full(len(gain), (spread**2).mean() / self.slew**2)

    @cached_property
    def _least_price(self) -> Array:
        spans = (self.problem.bounds[1] - self.problem.bounds[0]).cpu().numpy()
        wear = _WEAR * self.loops[0].weights.diagonal().max() / 2
        return np.where(
            self._own_price > 0,
            self._own_price,
            wear * (self.plant.scales.action_radius / spans) ** 2,
        )

    @cached_property
    def limits(self) -> Array:
        """Those of the sensors, normalised, and drawn in by the error of a forecast."""
        scales = self.plant.scales
        ends = scales.outputs(scales.normalise(self.settings.requirements.ends(len(scales.centre))))
        lead = 2 * (self.plant.model.dead_time + 2)
        margin = _ERROR_MARGIN * self.plant.misfit(lead) + _NOISE_MARGIN * np.sqrt(self.plant.noise)
        for sensor, width, needed in zip(
            scales.columns.sensors, ends[1] - ends[0], 2 * margin, strict=True
        ):
            if width < needed:
                finding = f"noise and errors need a band {needed * scales.spread[sensor]:.3g} wide"
                warn_of_limit(scales.columns.state[sensor], finding)
        margin = np.minimum(margin, (ends[1] - ends[0]) / 4)
        return ends + np.array([margin, -margin])
