"""A step test of any plant model: each action is stepped up and down, with no noise or feedback.

The response is the difference between the two runs over that between their actions. Whatever the
plant would have done anyway, such as follow a load, is in both runs and cancels.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from ..data.rows import wrap
from ..numerics.batches import Array, Index
from ..plants.base import FIT, FittedPlant
from ..runtime.actions import ActionSet

#: The most rows of a response: a budget of time and memory.
MAX_ROWS = 10_000
# The steps that are tried, as shares of an action's logged range. The least keeps a nonlinear model
# near its operating point, and the others get past a dead band.
_SHARES = np.array([0.05, 0.15, 0.5])
# The least step that a user may give, as a share of the action's size: a guard against rounding.
_LEAST_SIZE = 1e-9
# The share of the strongest response per unit that a smaller step must give, to be preferred.
_ALIKE = 0.9
# Rows over which those steps are compared. It is fixed, so that more rows only lengthen a response.
_TRIAL_ROWS = 100
# A sensor's distance from its start, in its usual size, at which a run has run away. It is just
# under that at which simulations clip their states.
_REACH = 80.0
# The share of the logged rows, those that move the least, among which an operating point is chosen.
_QUIET = 0.1


class Row(NamedTuple):
    """One row of a step test; stacked, all of them, with the rows first.

    Attributes:
        response: Per unit of the step; shape (members, sensors, actions). It holds its last value
            once a run has run away.
        distance: The farthest that a sensor has yet been from its start, in its usual size; shape
            (members, actions).
    """

    response: Array
    distance: Array

    @classmethod
    def stack(cls, rows: list[Self]) -> Self:
        return cls(*map(np.array, zip(*rows, strict=True)))

    @property
    def has_run_away(self) -> Array:
        return self.distance > _REACH


@dataclass(frozen=True)
class StepTest:
    """In the user's columns and units.

    Attributes:
        plant: The model.
        observation: At which it rests.
        action: That it has had until the step.
        levels: To which each action steps, down and up; shape (2, m).
    """

    plant: FittedPlant
    observation: Array
    action: Array
    levels: Array

    @classmethod
    def at(
        cls,
        plant: FittedPlant,
        allowed: ActionSet,
        observation: Array | None = None,
        action: Array | None = None,
        size: Array | None = None,
    ) -> Self:
        """Chooses whichever of the operating point and the steps' sizes is not given."""
        normaliser = plant.data.normaliser
        centre, radius = (
            x.cpu().numpy() for x in (normaliser.action_centre, normaliser.action_radius)
        )
        low, high = centre - radius, centre + radius
        observation = _typical_observation(plant) if observation is None else observation
        action = plant.trim(observation, allowed).clip(low, high) if action is None else action
        if size is not None:
            if (size < _LEAST_SIZE * np.maximum(radius, np.abs(action))).any():
                raise ValueError(f"size {size.tolist()} would be lost in rounding. Give more.")
            return cls(plant, observation, action, np.array([action - size, action + size]))
        steps, m = 2 * radius * _SHARES[:, None], len(action)
        tried = (action + np.array([-steps, steps])).clip(
            np.minimum(low, action), np.maximum(high, action)
        )
        rows = _rows(plant, observation, action, tried.reshape(2, -1), FIT)
        responses = Row.stack(list(islice(rows, _TRIAL_ROWS))).response[:, 0]
        sizes = plant.sizes[0][list(plant.columns.sensors), None]
        strength = np.linalg.norm(responses / sizes, axis=(0, 1)).reshape(-1, m)
        least = (strength >= _ALIKE * strength.max(0)).argmax(0)
        ends = tried[:, least, np.arange(m)]
        for j, own in enumerate(allowed.levels.values if allowed.levels else ()):
            if own:  # It can step only from one level to the next.
                ends[:, j] = own[np.searchsorted(own[1:-1], action[j]) :][:2]
        return cls(plant, observation, action, ends)

    def rows(self, varied: bool) -> Iterator[Row]:
        """Without end, from the row of the step: in the fit, and then in each variant if asked."""
        members = np.arange(1 + self.plant.variants) if varied else FIT
        return _rows(self.plant, self.observation, self.action, self.levels, members)

    def response(self, rows: int, varied: bool) -> Array:
        """Shape (rows, members, sensors, actions). It warns if a run runs away."""
        found = Row.stack(list(islice(self.rows(varied), rows)))
        if (away := found.has_run_away).any():
            in_fit = away[:, 0].any()
            row, _, action = np.argwhere(away[:, :1] if in_fit else away)[0]
            warnings.warn(
                f"After a step of {self.plant.columns.action[action]}, "
                f"{'the model' if in_fit else 'a plausible model'} runs far beyond the logged "
                f"range in row {row}: it is unstable or integrating. From there its response holds "
                f"its last value. Ask for at most {row} rows, or use linearise().",
                stacklevel=3,
            )
        return found.response


def require_rows(rows: Any) -> int:
    if isinstance(rows, bool) or not isinstance(rows, Integral) or not 1 <= int(rows) <= MAX_ROWS:
        raise ValueError(f"rows must be a whole number from 1 to {MAX_ROWS:,}, not {rows!r}.")
    return int(rows)


def _typical_observation(plant: FittedPlant) -> Array:
    """Of the logged rows that move the least, the nearest to the median."""
    data, sample = plant.data, plant.data.sample
    x, arrivals = (data.normaliser.normalise(s) for s in (sample.states, sample.next_states))
    motion = ((arrivals - x) / data.step_sizes).norm(dim=1)
    quiet = (motion <= motion.quantile(_QUIET)).nonzero()[:, 0]
    nearest = quiet[(x[quiet] - x.median(0).values).norm(dim=1).argmin()]
    return plant.columns.restore(sample.states[nearest]).cpu().numpy().copy()


@torch.no_grad()
def _rows(
    plant: FittedPlant, observation: Array, action: Array, levels: Array, members: Index
) -> Iterator[Row]:
    """Column j of ``levels``, shape (2, k), steps action ``j % m`` alone."""
    columns, count, m = plant.columns, levels.shape[1], len(action)
    sensors, angles = list(columns.sensors), list(columns.angles)
    stepped = np.arange(count)[:, None] % m == np.arange(m)
    actions = np.where(stepped, levels[..., None], action).reshape(-1, m)
    scenario = plant.at_rest(observation[None], applied=action[None]).repeated(2 * count)
    simulation = plant.start(scenario, members, noisy=False)
    sent = scenario.starts.new_tensor(actions.repeat(len(members), 0))
    sizes, steps = plant.sizes[0][sensors], levels[1] - levels[0]

    seen = simulation.observe().copy()
    moved = np.zeros_like(seen)
    row = Row(np.zeros((len(members), len(sensors), count)), np.zeros((len(members), count)))
    while True:
        yield row
        if row.has_run_away.all():
            continue
        with np.errstate(all="ignore"):  # A run that overflows has run away, and is not read.
            simulation.step(sent)
            before, seen = seen, simulation.observe().copy()
            change = seen - before
            change[:, angles] = wrap(change[:, angles])
            moved += change
            runs = moved[:, sensors].reshape(2, count, len(members), -1).transpose(0, 2, 3, 1)
            distance = np.nan_to_num(np.abs(runs / sizes[:, None]).max((0, 2)), nan=np.inf)
            latest = Row((runs[1] - runs[0]) / steps, np.maximum(row.distance, distance))
        response = np.where(latest.has_run_away[:, None], row.response, latest.response)
        row = Row(response, latest.distance)
