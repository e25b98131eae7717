"""Nonlinear ARX models: linear filters over functions of the past states and actions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ...numerics.batches import Array, Index
from ...numerics.linalg import in_chunks
from .record import Record

#: Beside the states and actions: nothing; the fitted model's step; or a curve in each of them.
Kind = Literal["linear", "fitted", "additive"]

# Where an additive model's curves may bend, and over what width, in half-ranges.
_KNOTS, _BEND = np.linspace(-0.6, 0.6, 4), 0.4
# Simulated states stay within this many half-ranges.
_FAR = 10.0
# The action that holds a state at rest is found in this many steps of Gauss-Newton, with
# differences of this size and this relative damping.
_REST_STEPS, _NUDGE, _DAMPING = 3, 0.05, 1e-3


@dataclass(frozen=True)
class Channels:
    """What a filter reads of each row: the state, the drive, and functions of the two."""

    record: Record
    kind: Kind

    def parts(self, x: Array, v: Array) -> tuple[Array, Array, Array, Array]:
        """The state, the drive, the functions that act at once, and those that a delay holds up."""
        plant, tensor = self.record.plant, self.record.tensor
        driven, early, late = plant.normaliser.driven, x[:, :0], x[:, :0]
        if self.kind == "fitted":
            early = in_chunks(plant.dynamics.mean, tensor(x), tensor(v))[:, driven].cpu().numpy()
            early = early / plant.step_sizes[driven].cpu().numpy()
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
        return self.parts(self.record.x, self.record.drives)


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
        steady, m = self.taps[0].sum(0), self.channels.record.u.shape[1]
        v, sizes = np.zeros((len(x), m)), self.channels.record.changes.std(0) + 1e-12
        for _ in range(_REST_STEPS):
            here, *nudged = (
                (self.channels(x, v + nudge) @ steady + self.constants[0]) / sizes
                for nudge in _NUDGE * np.eye(m + 1, m, -1)
            )
            slopes = (np.stack(nudged, 1) - here[:, None]) / _NUDGE
            gram = slopes @ slopes.swapaxes(1, 2)
            damping = _DAMPING * gram.trace(axis1=1, axis2=2)[:, None, None] + 1e-12
            v = v - np.linalg.solve(gram + damping * np.eye(m), slopes @ here[..., None])[..., 0]
            v = v.clip(-1, 1)
        return self.channels(x, v)

    def before(self, rows: Index) -> Array:
        """The channels that precede logged rows, the latest first; at rest before a stretch."""
        record, lags = self.channels.record, np.arange(1, self.depth + 1)
        past = np.hstack(self.channels.logged)[(rows[:, None] - lags).clip(0)]
        unknown = lags > record.age[rows, None]
        if unknown.any():
            rest = self.at_rest(record.x[rows - record.age[rows]])
            past = np.where(unknown[..., None], rest[:, None], past)
        return past

    def advance(
        self, past: Array, x: Array, v: Array, errors: Array | float
    ) -> tuple[Array, Array]:
        """The past and the states after one step. Exogenous columns stay as they are."""
        record = self.channels.record
        normaliser, seen = record.plant.normaliser, x.copy()
        seen[:, normaliser.setpoints] = 0
        past, x = np.concatenate([self.channels(seen, v)[:, None], past[:, :-1]], 1), x.copy()
        driven = normaliser.driven
        x[:, driven] = (x[:, driven] + self.change(past) + errors).clip(-_FAR, _FAR)
        return past, normaliser.project(record.tensor(x)).cpu().numpy()

    @cached_property
    def errors(self) -> Array:
        """What each model leaves of each logged step, shape (rows, models, outputs)."""
        record, logged = self.channels.record, np.hstack(self.channels.logged)
        rows, stretch = np.arange(len(record)), (record.age == 0).cumsum() - 1
        # Each stretch is given a past at rest, so that one filter can run through them all.
        places = rows + (stretch + 1) * self.depth
        padded = self.at_rest(record.x[record.age == 0]).repeat(
            np.bincount(stretch) + self.depth, 0
        )
        padded[places] = logged
        errors = (record.changes[:, None] - self.constants).reshape(len(rows), -1)
        for lag, taps in enumerate(self.taps.transpose(1, 2, 0, 3)):
            errors -= padded[places - lag] @ taps.reshape(len(taps), -1)
        return (errors * record.free[:, None]).reshape(len(rows), len(self.taps), -1)
