"""An objective as a planner takes it: a cost of normalised outputs and actions, with its slopes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.batches import Array, Mask, product
from ..records import record
from .scales import Scales

#: Maps w (..., k) and rows to a gradient, and to a convex Hessian of shape (..., k, k) or (k, k).
Derivatives = Callable[[Array, Array], tuple[Array, Array]]

# Saved and exported controllers depend on these: they are part of the formats, and never change.

#: Spreads to each side at which a cost that is no quadratic is probed. The wide probes see a
#: distant band or wall.
WIDTHS = np.array([0.02, 0.12, 0.7, 3.0])
#: The weight of each probe in the slope. The wide ones count so little that they move a smooth
#: optimum by under a thousandth of a spread.
SHARES = np.array([1.0, 3e-2, 1e-3, 1e-4])


@record("StageCost")
@dataclass(frozen=True)
class StageCost:
    """Minus the reward of a step, in reward scales, as a function of ``w = [outputs, actions]``.

    Each method also takes ``rows``: normalised observations, for their other columns.

    Attributes:
        reward: A `Reward`; or, where it need not be exported, any function like it. None if the
            cost is the quadratic.
        scale: Of the reward.
        matrix: The nearest quadratic form in `terms`.
        steps: If the reward needs both ends of a step, each output's usual change in a row. Then w
            ends with the changes that led to its outputs, in these units.
    """

    scales: Scales
    reward: Callable[..., Array] | None
    scale: float
    matrix: Array
    steps: Array | None = None

    @property
    def is_exact(self) -> bool:
        return self.reward is None

    def exact(self, w: Array, rows: Array) -> Array:
        """By the reward itself, shape (...) for w of shape (..., k)."""
        assert self.reward is not None
        scales, p = self.scales, len(self.scales.columns.sensors)
        observations = scales.denormalise(scales.with_outputs(rows, w[..., :p]))
        step = [observations, scales.denormalise_actions(w[..., p : p + len(scales.action_radius)])]
        if self.steps is not None:
            before = scales.with_outputs(rows, w[..., :p] - w[..., -p:] * self.steps)
            step = [scales.denormalise(before), step[1], observations]
        rewards = self.reward(*(part.reshape(-1, part.shape[-1]) for part in step))
        return -rewards.reshape(w.shape[:-1]) / self.scale

    def terms(self, w: Array, rows: Array) -> Array:
        """w, a one, and the set-points and disturbances."""
        size, context = w.shape[-1], rows.take(self.scales.exogenous, -1)
        terms = np.empty((*w.shape[:-1], size + 1 + context.shape[-1]))
        terms[..., :size], terms[..., size], terms[..., size + 1 :] = w, 1, context
        return terms

    @cached_property
    def curvature(self) -> Array:
        """The Hessian in w of the nearest convex quadratic."""
        size = len(self.matrix) - 1 - len(self.scales.columns.exogenous)
        strengths, axes = np.linalg.eigh(2 * self.matrix[:size, :size])
        return axes * strengths.clip(0) @ axes.T

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether it is a convex quadratic in w, to within what is known of it."""
        own = 2 * self.matrix[: len(self.curvature), : len(self.curvature)]
        return self.is_exact and np.allclose(self.curvature, own, atol=1e-6)

    @cached_property
    def prices(self) -> Mask:
        """Which columns of a row change what the actions cost, more than what the outputs cost."""
        columns, axes = self.scales.columns, np.eye(len(self.curvature))
        p, m, rows = len(columns.sensors), len(columns.action), np.eye(len(columns.state))[:, None]
        w = np.broadcast_to(axes, (len(rows), *axes.shape))
        mixed = np.abs(self(w, rows) - self(w, -rows) - self(-w, rows) + self(-w, -rows))
        return mixed[:, p : p + m].max(1) > mixed[:, :p].max(1) + 1e-9

    def __call__(self, w: Array, rows: Array) -> Array:
        if not self.is_exact:
            return self.exact(w, rows)
        z = self.terms(w, rows)
        return np.einsum("...i,...i->...", product(z, self.matrix), z)

    def overall(self, w: Array, rows: Array) -> tuple[Array, Array]:
        """The `Derivatives` of the nearest quadratic."""
        return 2 * product(self.terms(w, rows), self.matrix[: w.shape[-1]].T), self.curvature

    def local(self, w: Array, rows: Array) -> tuple[Array, Array]:
        """The `Derivatives` of the cost itself, by differences along each axis."""
        if self.is_exact:
            return self.overall(w, rows)
        size = w.shape[-1]
        steps = (WIDTHS[:, None, None] * np.eye(size)).reshape(-1, *[1] * (w.ndim - 1), size)
        costs = self.exact(np.concatenate([w[None], w + steps, w - steps]), rows)
        probed = (costs[1:] - costs[0]).reshape(2, len(WIDTHS), size, *w.shape[:-1])
        up, down = np.moveaxis(probed, (1, 2), (-1, -2))
        slopes, bends = (up - down) / (2 * WIDTHS), (up + down) / WIDTHS**2
        # A wider probe's bend counts as far as it shares the slope: near a kink, not a far wall.
        owned = np.minimum(np.abs(slopes[..., :1]) / (np.abs(slopes) + 1e-12) + SHARES, 1)
        return slopes @ SHARES / SHARES.sum(), (bends * owned).max(-1).clip(0)[..., None] * np.eye(
            size
        )
