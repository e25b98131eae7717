"""An objective as a planner takes it: a cost of normalised outputs and actions, with its slopes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ..identification.state_space.scales import Scales
from ..numerics.batches import Array, times, with_one
from ..numerics.surrogate import MAX_INPUTS, WELL_FITTED, valley_quadratic
from .control_problem import ControlProblem

#: Maps w (..., k) and rows to a gradient, and to a convex Hessian of shape (..., k, k) or (k, k).
Expansion = Callable[[Array, Array], tuple[Array, Array]]
# A quadratic is fitted on this many logged rows, and on this many random points for each of its
# terms, which reach this many times as far as the log.
_ROWS, _POINTS_PER_TERM, _REACH = 1500, 10, 1.5
# A known reward is that quadratic if it errs by under this many reward scales.
_EXACT = 1e-7
# A fitted reward with less curvature in the outputs than this has shown no peak.
_FLAT = 1e-4
# Any other is probed this many spreads to each side. The wide probes see a distant band or wall,
# and count so little that they move a smooth optimum by under a thousandth of a spread.
_WIDTHS, _SHARES = np.array([0.02, 0.12, 0.7, 3.0]), np.array([1.0, 3e-2, 1e-3, 1e-4])


@dataclass(frozen=True)
class StageCost:
    """Minus the reward of a step, in reward scales, as a function of ``w = [outputs, actions]``.

    Each method also takes ``rows``: normalised observations, for their other columns.
    """

    problem: ControlProblem
    scales: Scales

    def exact(self, w: Array, rows: Array) -> Array:
        """By the objective itself, shape (...) for w of shape (..., p + m)."""
        scales, objective, p = self.scales, self.problem.objective, len(self.scales.columns.sensors)
        parts = (
            scales.denormalise(scales.with_outputs(rows, w[..., :p])),
            scales.denormalise_actions(w[..., p:]),
        )
        observations, actions = (
            torch.from_numpy(part).flatten(0, -2).to(self.problem.plant.device) for part in parts
        )
        with torch.no_grad():
            states = scales.columns.embed(observations)
            rewards = objective.reward(states, actions, states)
        return -rewards.cpu().numpy().reshape(w.shape[:-1]) / objective.scale

    def _terms(self, w: Array, rows: Array) -> Array:
        context = with_one(rows[..., self.scales.columns.exogenous])
        return np.concatenate([w, np.broadcast_to(context, (*w.shape[:-1], context.shape[-1]))], -1)

    def _quadratic_on(self, w: Array, rows: Array) -> tuple[Array, float]:
        """The matrix of the best quadratic form in `_terms`, and its RMS error."""
        z, costs = self._terms(w, rows), self.exact(w, rows)
        upper = np.triu_indices(z.shape[1])
        design, matrix = z[:, upper[0]] * z[:, upper[1]], np.zeros((z.shape[1],) * 2)
        matrix[upper] = np.linalg.lstsq(design, costs, rcond=1e-9)[0]
        return (matrix + matrix.T) / 2, float(np.std(costs - design @ matrix[upper]))

    @cached_property
    def _fit(self) -> tuple[Array, bool]:
        """The quadratic nearest to the cost, and whether nothing tells them apart."""
        scales, objective, logged = (
            self.scales,
            self.problem.objective,
            self.problem.plant.sample[:_ROWS],
        )
        random, rows = np.random.default_rng(0), scales.rows(logged)
        low, high = (scales.normalise_actions(end.cpu().numpy()) for end in self.problem.bounds)
        if error := objective.state_reward.error:  # A regression says nothing beyond the log.
            u = random.uniform(low, high, (len(rows), len(low)))
        else:
            count = _POINTS_PER_TERM * (rows.shape[1] + len(low) + 1) ** 2 + _ROWS
            rows = (
                _REACH * np.abs(rows).max(0).clip(1) * random.uniform(-1, 1, (count, rows.shape[1]))
            )
            u = random.uniform(low, high, (count, len(low)))
            # Mirrored, so that a symmetric cost keeps its optimum.
            rows, u = np.vstack([rows, -rows]), np.vstack([u, u])
        w = np.hstack([scales.outputs(rows), u])
        matrix, misfit = self._quadratic_on(w, rows)
        if misfit <= _EXACT + error / objective.scale:
            # A fitted slope cannot go on for ever, so it is planned with its ceiling.
            p = len(scales.columns.sensors)
            return matrix, not error or np.trace(matrix[:p, :p]) > _FLAT
        blurred = misfit**2 > WELL_FITTED * self.exact(w, rows).var()
        return self._valley() if blurred and len(matrix) <= MAX_INPUTS else matrix, False

    def _valley(self) -> Array:
        """`valley_quadratic` in `_terms`."""
        columns = self.scales.columns
        size = len(columns.sensors) + len(columns.action)

        def exact(points: Array) -> Array:
            rows = np.zeros((len(points), len(columns.state)))
            rows[:, columns.exogenous] = points[:, size:]
            return self.exact(points[:, :size], rows)

        matrix = valley_quadratic(exact, size + len(columns.exogenous), 0)
        order = [*range(1, size + 1), 0, *range(size + 1, len(matrix))]
        return matrix[np.ix_(order, order)]

    @cached_property
    def curvature(self) -> Array:
        """The Hessian in w of the nearest convex quadratic."""
        size = len(self._fit[0]) - 1 - len(self.scales.columns.exogenous)
        strengths, axes = np.linalg.eigh(2 * self._fit[0][:size, :size])
        return axes * strengths.clip(0) @ axes.T

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether it is a convex quadratic in w, to within what is known of it."""
        size = len(self.curvature)
        return self._fit[1] and np.allclose(
            self.curvature, 2 * self._fit[0][:size, :size], atol=1e-6
        )

    def __call__(self, w: Array, rows: Array) -> Array:
        if not self._fit[1]:
            return self.exact(w, rows)
        z = self._terms(w, rows)
        return (z @ self._fit[0] * z).sum(-1)

    def overall(self, w: Array, rows: Array) -> tuple[Array, Array]:
        """The `Expansion` of the nearest quadratic."""
        return 2 * times(self._fit[0][: w.shape[-1]], self._terms(w, rows)), self.curvature

    def local(self, w: Array, rows: Array) -> tuple[Array, Array]:
        """The `Expansion` of the cost itself, by differences along each axis."""
        if self._fit[1]:
            return self.overall(w, rows)
        size = w.shape[-1]
        steps = (_WIDTHS[:, None, None] * np.eye(size)).reshape(-1, *[1] * (w.ndim - 1), size)
        costs = self.exact(np.concatenate([w[None], w + steps, w - steps]), rows)
        probed = (costs[1:] - costs[0]).reshape(2, len(_WIDTHS), size, *w.shape[:-1])
        up, down = np.moveaxis(probed, (1, 2), (-1, -2))
        slopes, bends = (up - down) / (2 * _WIDTHS), (up + down) / _WIDTHS**2
        # A wider probe's bend counts as far as it shares the slope: near a kink, not a far wall.
        owned = np.minimum(np.abs(slopes[..., :1]) / (np.abs(slopes) + 1e-12) + _SHARES, 1)
        return slopes @ _SHARES / _SHARES.sum(), (bends * owned).max(-1).clip(0)[
            ..., None
        ] * np.eye(size)
