"""Projection pursuit regression: a sum of free curves, each of one error or of one distance.

Friedman and Stuetzle, "Projection pursuit regression" (1981). A curve is piecewise linear, with
knots that crowd where it bends, so it can hold a peak or a band far narrower than any kernel's
width. The directions are found by Gauss-Newton steps while the knots are refined.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..records import record
from .batches import Array, with_one
from .features import Features
from .linalg import whitening

# The most directions over which a curve takes a distance. Each adds first guesses to screen.
_MAX_RANK = 3
# Linear pieces with which a curve starts, each on an equal share of the rows.
_FIRST_PIECES = 8
# Rounds of splitting pieces, each after one Gauss-Newton step: a budget.
_ROUNDS = 8
# Share of a curve's pieces that a round splits: the worst, so that knots crowd where it bends.
_SPLIT_SHARE = 0.3
# The fewest rows in a piece that may be split, so that each half keeps some.
_LEAST_ROWS = 4
# Shares of the rows, by highest error and by highest target, that count as a peak. The first
# guesses are the directions in which those rows vary least.
_PEAK_SHARES = (0.03, 0.15)
# Gauss-Newton steps with which each first guess is screened: a budget.
_SCREENING_STEPS = 3
# Rows on which the first guesses are screened: a budget.
_SCREENING_ROWS = 1500
# Gauss-Newton steps once the knots are placed: a budget.
_LAST_STEPS = 3
# The line search: shares of a Gauss-Newton step, tried in turn until one gains.
_STEP_SIZES = (1.0, 0.3)
# Ridge, as a share of the Gram matrix's diagonal: a guard that keeps collinear ramps solvable.
_RIDGE = 1e-10


@record("PursuitFeatures")
@dataclass(frozen=True)
class PursuitFeatures(Features):
    """`Features` with ramps, each from 0 to 1 between two knots, in place of the kernel.

    With ``z = x @ metric + shift``, a ramp's argument is ``z @ signed + sqrt(z**2 @ radial)``. Each
    row of ``centres`` holds its first knot and its width.
    """

    shift: Tensor
    signed: Tensor
    radial: Tensor
    curves: int

    @cached_property
    def _compact(self) -> tuple[Tensor, ...]:
        """``signed`` and ``radial`` by curve; then each ramp's curve, first knot and width."""
        both, curves = torch.cat([self.signed, self.radial]).unique(dim=1, return_inverse=True)
        return *both.chunk(2), curves, *self.centres.T.contiguous()

    def _kernel(self, x: Tensor) -> Tensor:
        signed, radial, curves, firsts, widths = self._compact
        z = torch.addmm(self.shift, x, self.metric)
        along = (z @ signed + (z.square() @ radial).sqrt()).gather(1, curves.expand(len(x), -1))
        return along.sub_(firsts).div_(widths).clamp_(0, 1)


class _Curve(NamedTuple):
    """Of ``[1, x] @ axes``: of that number itself if there is one axis, and else of its norm."""

    axes: Array
    knots: Array

    @classmethod
    def along(cls, axes: Array, x: Array) -> "_Curve":
        shares = np.linspace(0, 1, _FIRST_PIECES + 1)
        return cls(axes, np.unique(np.quantile(cls(axes, shares).argument(x), shares).round(9)))

    def argument(self, x: Array) -> Array:
        z = x @ self.axes
        return z[:, 0] if z.shape[1] == 1 else np.linalg.norm(z, axis=1)

    def ramps(self, x: Array) -> Array:
        return ((self.argument(x)[:, None] - self.knots[:-1]) / np.diff(self.knots)).clip(0, 1)

    def pieces(self, x: Array) -> Array:
        return np.searchsorted(self.knots[1:-1], self.argument(x))

    def jacobian(self, x: Array, rises: Array) -> Array:
        """Of the curve's value by its axes."""
        z, slopes = x @ self.axes, (rises / np.diff(self.knots))[self.pieces(x), None]
        pull = slopes if z.shape[1] == 1 else slopes * z / (self.argument(x)[:, None] + 1e-12)
        return (x[:, :, None] * pull[:, None]).reshape(len(x), -1)

    def refined(self, x: Array, errors: Array) -> "_Curve":
        along, pieces, count = self.argument(x), self.pieces(x), len(self.knots) - 1
        misfit = np.bincount(pieces, errors**2, count)
        misfit *= np.bincount(pieces, minlength=count) >= _LEAST_ROWS
        worst = [i for i in np.argsort(-misfit)[: round(_SPLIT_SHARE * count)] if misfit[i]]
        middles = [np.median(along[pieces == i]) for i in worst]
        return self._replace(knots=np.unique(np.append(self.knots, middles).round(9)))


class _Fit(NamedTuple):
    curves: list[_Curve]
    rises: list[Array]
    errors: Array

    @property
    def loss(self) -> float:
        return float(self.errors @ self.errors)


@dataclass(frozen=True)
class _Rows:
    """White inputs after a 1; an orthonormal basis of what else is fitted; and the targets."""

    x: Array
    others: Array
    targets: Array

    def _solve(self, terms: Array, targets: Array) -> tuple[Array, Array]:
        cross, left = self.others.T @ terms, targets - self.others @ (self.others.T @ targets)
        gram = terms.T @ terms
        gram += np.diag(_RIDGE * (gram.diagonal() + 1)) - cross.T @ cross
        weights = np.linalg.solve(gram, terms.T @ left)
        return weights, left - terms @ weights + self.others @ (cross @ weights)

    def fit(self, curves: list[_Curve]) -> _Fit:
        ramps = [curve.ramps(self.x) for curve in curves]
        weights, errors = self._solve(np.hstack([self.x[:, :0], *ramps]), self.targets)
        return _Fit(curves, np.split(weights, np.cumsum([r.shape[1] for r in ramps]))[:-1], errors)

    def turned(self, fit: _Fit, steps: int) -> _Fit:
        """Gauss-Newton steps in the axes, for as long as they gain."""
        for _ in range(steps):
            slopes = [c.jacobian(self.x, r) for c, r in zip(fit.curves, fit.rises, strict=True)]
            terms = np.hstack([*slopes, *(curve.ramps(self.x) for curve in fit.curves)])
            ends = np.cumsum([curve.axes.size for curve in fit.curves])
            pairs = list(
                zip(fit.curves, np.split(self._solve(terms, fit.errors)[0], ends), strict=False)
            )
            trials = (
                self.fit(
                    [c._replace(axes=c.axes + size * d.reshape(c.axes.shape)) for c, d in pairs]
                )
                for size in _STEP_SIZES
            )
            if (better := next((t for t in trials if t.loss < fit.loss), None)) is None:
                break
            fit = better
        return fit

    def guesses(self, errors: Array) -> Iterator[Array]:
        """Axes through the rows of the highest targets, and of the highest errors (SAVE)."""
        for values, share in zip((errors, self.targets), _PEAK_SHARES, strict=True):
            peak = self.x[np.argsort(-values)[: max(int(share * len(values)), 5)], 1:]
            directions = np.linalg.eigh(np.atleast_2d(np.cov(peak.T)))[1]
            axes = np.vstack([-peak.mean(0) @ directions, directions])[:, :_MAX_RANK]
            yield from (axes[:, [i]] for i in range(axes.shape[1]))
            yield from (axes[:, :rank] for rank in range(2, axes.shape[1] + 1))


def pursue(features: Features, x: Tensor, others: Tensor, targets: Tensor) -> Iterator[Features]:
    """Yields the polynomial ``features`` with one curve, then with two, and so on.

    Args:
        features: With no kernel part.
        x: Their inputs, shape (n, d).
        others: Every term that is fitted beside the curves, shape (n, p).
        targets: Shape (n,).
    """
    centre = x.mean(0)
    white = whitening(x - centre)
    inputs = with_one(((x - centre) @ white).cpu().numpy())

    def rows(count: int) -> _Rows:
        basis = others[:count] @ whitening(others[:count]) / len(others[:count]) ** 0.5
        return _Rows(inputs[:count], basis.cpu().numpy(), targets[:count].cpu().numpy())

    few, every = rows(_SCREENING_ROWS), rows(len(x))
    fit = every.fit([])
    while white.shape[1]:
        # The new curve is screened on what the others leave.
        left = replace(few, targets=fit.errors[: len(few.x)])
        starts = (left.fit([_Curve.along(axes, few.x)]) for axes in few.guesses(left.targets))
        screened = [left.turned(start, _SCREENING_STEPS) for start in starts]
        best = min(screened, key=lambda f: f.loss * (1 + 0.05 * f.curves[0].axes.shape[1]))
        fit = every.fit([_Curve.along(c.axes, every.x) for c in fit.curves + best.curves])
        for _ in range(_ROUNDS):
            fit = every.turned(fit, 1)
            fit = every.fit([curve.refined(every.x, fit.errors) for curve in fit.curves])
        fit = every.turned(fit, _LAST_STEPS)
        yield _features(features, fit.curves, centre, white)


def _features(base: Features, curves: list[_Curve], centre: Tensor, white: Tensor) -> Features:
    axes = centre.new_tensor(np.hstack([curve.axes for curve in curves]))
    knots = np.vstack([np.column_stack([c.knots[:-1], np.diff(c.knots)]) for c in curves])
    blocks = [centre.new_ones(c.axes.shape[1], len(c.knots) - 1) for c in curves]
    metric = white @ axes[1:]
    return PursuitFeatures(
        quadratic=base.quadratic,
        polynomial_whitening=base.polynomial_whitening,
        metric=metric,
        centres=centre.new_tensor(knots),
        kernel_whitening=torch.eye(len(knots)).to(centre),
        shift=axes[0] - centre @ metric,
        signed=torch.block_diag(*(block if len(block) == 1 else 0 * block for block in blocks)),
        radial=torch.block_diag(*(block if len(block) > 1 else 0 * block for block in blocks)),
        curves=len(curves),
    )
