"""Nonlinear ARX models: linear filters over functions of the past states and actions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ...numerics.batches import Array, Index
from ...numerics.differences import central_differences
from ...numerics.linalg import in_chunks
from .log import NarxLog

#: Beside the states and actions: nothing; the fitted model's step; or a curve in each of them.
Kind = Literal["linear", "fitted", "additive"]

# Where an additive model's curves may bend, in half-ranges. Each adds a weight to every curve.
_KNOTS = np.linspace(-0.6, 0.6, 4)
# Width of each bend, in half-ranges: the knots' spacing, so that neighbouring bends overlap.
_BEND = 0.4
# Bound on a simulated state, in half-ranges, so that an unstable model does not overflow.
_FAR = 10.0
# Gauss-Newton steps to find the action that holds a state at rest: a budget.
_REST_STEPS = 3
# Step of their central differences, in half-ranges of the action.
_NUDGE = 0.05
# Their damping, as a share of the Gram matrix's trace, for actions that have little effect.
_DAMPING = 1e-3


@dataclass(frozen=True)
class Channels:
    """What a filter reads of each row: the state, the drive, and functions of the two."""

    log: NarxLog
    kind: Kind

    def parts(self, x: Array, v: Array) -> tuple[Array, Array, Array, Array]:
        """The state, the drive, the functions that act at once, and those that a delay holds up."""
        data, tensor = self.log.data, self.log.tensor
        driven, early, late = data.normaliser.driven, x[:, :0], x[:, :0]
        if self.kind == "fitted" and data.one_step:
            early = in_chunks(data.one_step, tensor(x), tensor(v))[:, driven].cpu().numpy()
            early = early / data.step_sizes[driven].cpu().numpy()
        elif self.kind == "additive":
            early, late = (
                np.tanh((z[..., None] - _KNOTS) / _BEND).reshape(len(z), -1)
                for z in (x[:, driven], v)
            )
            products = np.tanh(x[:, driven, None]) * v[:, None]
            late = np.hstack([late, products.reshape(len(x), -1)])
        return x, v, early, late

    def __call__(self, x: Array, v: Array) -> Array:
        return np.hstack(self.parts(x, v))

    @cached_property
    def logged(self) -> tuple[Array, Array, Array, Array]:
        return self.parts(self.log.x, self.log.drives)


@dataclass(frozen=True)
class Narx:
    """Several models that read the same channels. A batch has a model for each of its runs.

    Attributes:
        channels: Their inputs.
        taps: The weights of each lag, the latest first; shape (models, depth, channels, outputs).
        constants: Shape (models, outputs).
    """

    channels: Channels
    taps: Array
    constants: Array

    @property
    def depth(self) -> int:
        return self.taps.shape[1]

    def __getitem__(self, models: Index | slice) -> "Narx":
        return Narx(self.channels, self.taps[models], self.constants[models])

    def change(self, past: Array) -> Array:
        """Of the driven columns, given channels of shape (runs, depth, channels)."""
        taps = self.taps.reshape(len(self.taps), -1, self.taps.shape[-1])
        return (past.reshape(len(past), 1, -1) @ taps)[:, 0] + self.constants

    def at_rest(self, x: Array) -> Array:
        """The channels of plants that have long been in these states, by the first model."""
        steady, m = self.taps[0].sum(0), self.channels.log.u.shape[1]
        v, sizes = np.zeros((len(x), m)), self.channels.log.changes.std(0) + 1e-12

        def motion(drives: Array) -> Array:
            states = np.tile(x, (len(drives) // len(x), 1))
            return (self.channels(states, drives) @ steady + self.constants[0]) / sizes

        for _ in range(_REST_STEPS):
            here, slopes = motion(v), central_differences(motion, v, _NUDGE).swapaxes(0, 1)
            gram = slopes @ slopes.swapaxes(1, 2)
            damping = _DAMPING * gram.trace(axis1=1, axis2=2)[:, None, None] + 1e-12
            v = v - np.linalg.solve(gram + damping * np.eye(m), slopes @ here[..., None])[..., 0]
            v = v.clip(-1, 1)
        return self.channels(x, v)

    def before(self, rows: Index) -> Array:
        """The channels that precede logged rows, the latest first; at rest before a stretch."""
        log, lags = self.channels.log, np.arange(1, self.depth + 1)
        past = np.hstack(self.channels.logged)[(rows[:, None] - lags).clip(0)]
        unknown = lags > log.age[rows, None]
        if unknown.any():
            rest = self.at_rest(log.x[rows - log.age[rows]])
            past = np.where(unknown[..., None], rest[:, None], past)
        return past

    def advance(
        self, past: Array, x: Array, v: Array, errors: Array | float
    ) -> tuple[Array, Array]:
        """The past and the states after one step. Exogenous columns stay as they are."""
        log = self.channels.log
        normaliser, seen = log.data.normaliser, x.copy()
        seen[:, normaliser.setpoints] = 0
        past, x = np.concatenate([self.channels(seen, v)[:, None], past[:, :-1]], 1), x.copy()
        driven = normaliser.driven
        x[:, driven] = (x[:, driven] + self.change(past) + errors).clip(-_FAR, _FAR)
        return past, normaliser.project(log.tensor(x)).cpu().numpy()

    @cached_property
    def errors(self) -> Array:
        """What each model leaves of each logged step, shape (rows, models, outputs)."""
        log, logged = self.channels.log, np.hstack(self.channels.logged)
        rows, stretch = np.arange(len(log)), (log.age == 0).cumsum() - 1
        # Each stretch is given a past at rest, so that one filter can run through them all.
        places = rows + (stretch + 1) * self.depth
        padded = self.at_rest(log.x[log.age == 0]).repeat(np.bincount(stretch) + self.depth, 0)
        padded[places] = logged
        errors = (log.changes[:, None] - self.constants).reshape(len(rows), -1)
        for lag, taps in enumerate(self.taps.transpose(1, 2, 0, 3)):
            errors -= padded[places - lag] @ taps.reshape(len(taps), -1)
        return (errors * log.free[:, None]).reshape(len(rows), len(self.taps), -1)
