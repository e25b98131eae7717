"""Chooses the form of the regression on logged rewards."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...identification.dynamics import Dynamics
from ...identification.normaliser import landmarks_of
from ...identification.structure import MAX_FEATURES
from ...identification.summary import DatasetSummary
from ...numerics.features import Features
from ...numerics.learned_features import SLIGHT, is_better
from ...numerics.model_selection import (
    FixedHyperparameters,
    Samples,
    TunedFit,
    function_tuner,
    log_error,
    tune_function,
)
from ...numerics.ridge import NormalEquations, Regression
from ...numerics.sampling import Stream
from ...signals.columns import Columns
from ...signals.transitions import Transitions
from ..settings import Settings
from .changes import RewardedChanges, change_scales, rewarded_changes
from .network import is_scarce, needed_columns, reward_networks
from .potential import potential_features
from .regression import REWARD_CHOICES, RewardRegression, cost_curve, samples

# The error, as a share of the rewards' spread, under which a reward on arrival is not even tried.
_GOOD_FIT = 0.01
# The drop in log error, about a quarter of the error, by which a reward on arrival must win.
_ARRIVAL_MARGIN = 0.3
# The drop in a quadratic's log error, about a fifth, from which a reward on changes is tried.
_CHANGE_HINT = 0.2
# The drop in log error, half of the error, by which that must win. A second reading of a noisy
# sensor alone gains up to 0.35.
_CHANGE_MARGIN = 0.7
# The error, as a share of the rewards' spread, above which a network is worth its training.
_POOR_FIT = 0.03
# The fewest rows on which that network is tried, unless it is pinned. On fewer it may overfit.
_NETWORK_ROWS = 1000
# One logged set-point in this many is held out, since a reward must hold between them.
_HELD_SETPOINT_STRIDE = 4
# The most rows of those set-points that judge a fit: a budget.
_HELD_ROWS = 2000


class _Fit(NamedTuple):
    """A trial, the rows that judged it, and any model of arrival or changes that it used."""

    trial: TunedFit
    arrival: Regression | None
    held: Transitions
    changes: Tensor | None = None


def choose_regression(
    summary: DatasetSummary,
    dynamics: Dynamics,
    landmarks: Tensor,
    held: Transitions,
    settings: Settings,
    columns: Columns | None = None,
) -> RewardRegression:
    """Chooses whatever is not pinned. The result has seen no data yet: add them.

    The ``columns`` tell the observation from any window on the past, which follows it in a state.
    """
    width, rounds, ridge, on_arrival, curves, network, on_change = map(settings.pin, REWARD_CHOICES)
    if network is None and (width or rounds or curves is not None or not settings.effort):
        network = False
    if curves is None and (width or rounds):  # They ask for a kernel, or for none.
        curves = 0
    fixed = FixedHyperparameters(width, rounds, ridge, curves=curves)
    observed = len(columns.embedded) if columns else landmarks.shape[1]
    search = _Search(summary, dynamics, landmarks, fixed, on_arrival, settings.effort, observed)
    if network is not False and not on_change and is_scarce(summary.kept.rewards):
        best = search.scarce()
    else:
        best = search.best(held, network, False if on_arrival and on_change is None else on_change)
    error = search.error(best)
    if dynamics.normaliser.is_one_hot and error > _GOOD_FIT * summary.sample.rewards.std() > 0:
        own = search.by_choice(held)
        if search.error(own) < math.exp(-SLIGHT) * error:
            best, error = own, search.error(own)
    x, u, rewards = samples(dynamics.normaliser, best.held, best.arrival, best.changes)
    model, none = best.trial.model, rewards[:0, 0]
    empty = NormalEquations.of(model.design, x[:0], u[:0], rewards[:0])
    return RewardRegression(
        model.design,
        best.trial.hyperparameters,
        best.arrival,
        error,
        empty,
        none,
        none,
        best.changes,
    )


@dataclass(frozen=True)
class _Search:
    summary: DatasetSummary
    dynamics: Dynamics
    landmarks: Tensor
    fixed: FixedHyperparameters
    on_arrival: bool | None
    effort: float
    observed: int
    changes: Tensor | None = None

    @property
    def _sensors(self) -> list[int]:
        return [j for j in self.dynamics.normaliser.driven if j < self.observed]

    @property
    def _curve(self) -> str:
        return cost_curve(self.dynamics.normaliser)

    def _samples(self, rows: Transitions, arrival: Regression | None) -> Samples:
        return samples(self.dynamics.normaliser, rows, arrival, self.changes)

    @property
    def _arrivals(self) -> list[Regression | None]:
        both = [None, self.dynamics.holdout_fit]
        return both if self.on_arrival is None else [both[self.on_arrival]]

    def _split(self, held: Transitions) -> tuple[Transitions, Transitions]:
        """Rows to fit on, and rows to judge by: of other set-points, if there are some."""
        if setpoints := self.dynamics.normaliser.setpoints:
            rows = self.summary.sample
            levels, level = rows.states[:, setpoints].unique(dim=0, return_inverse=True)
            if len(levels) > _HELD_SETPOINT_STRIDE:
                out = level % _HELD_SETPOINT_STRIDE == _HELD_SETPOINT_STRIDE // 2
                return rows[~out], rows[out][:_HELD_ROWS]
        return self.summary.without(held), held

    def best(self, held: Transitions, network: bool | None, on_change: bool | None) -> _Fit:
        """Of one state; or of the state and its change, if that is far better."""
        if on_change:
            return self._of_changes(held, network, self._changes(held).matrix)
        plain, good = self.simple(held), math.log(_GOOD_FIT)
        found = self._changes(held) if on_change is None and plain.trial.score > good else None
        if found is None or found.gain < _CHANGE_HINT:
            return self._finished(plain, network)
        whole = self._of_changes(held, network, found.matrix)

        def beats(score: float) -> bool:
            return is_better(whole.trial.score, score, _CHANGE_MARGIN)

        # A reward on arrival stays one: the rest is noise in the step, which no policy can foresee.
        wins = beats(plain.trial.score) and beats(self._at_logged_arrival(held))
        if wins and whole.trial.score <= good:
            return whole
        plain = self._finished(plain, network)
        return whole if wins and beats(plain.trial.score) else plain

    def _changes(self, held: Transitions) -> RewardedChanges:
        return rewarded_changes(self.dynamics.normaliser, *self._split(held), self._sensors)

    def _at_logged_arrival(self, held: Transitions) -> float:
        """The score of a reward of the logged next observation alone, without its change."""

        def arrived(rows: Transitions) -> Samples:
            parts = rows.next_states[:, : self.observed], rows.states[:, self.observed :]
            return self._samples(replace(rows, states=torch.cat(parts, 1)), None)

        train, judging = map(arrived, self._split(held))
        return tune_function(train, judging, self.landmarks, self._curve, self.fixed).score

    def _of_changes(self, held: Transitions, network: bool | None, changes: Tensor) -> _Fit:
        x = samples(self.dynamics.normaliser, self.summary.sample, None, changes)[0]
        fixed, width = self.fixed, self.fixed.length_scale
        if isinstance(width, tuple | list) and len(width) > 1:
            fixed = replace(fixed, length_scale=(*width, *[max(width)] * changes.shape[1]))
        landmarks = landmarks_of(x, self.dynamics.normaliser.exogenous)
        search = replace(self, landmarks=landmarks, fixed=fixed, on_arrival=False, changes=changes)
        simple = search.simple(held)
        if not self._wants_network(simple, network):
            return simple
        fits = search.richer(simple, network), self._shaped(simple)
        is_shaped = is_better(fits[1].trial.score, fits[0].trial.score, 0 if network else SLIGHT)
        return fits[is_shaped]

    def _shaped(self, simple: _Fit) -> _Fit:
        """With the change of a learned potential, beside the action cost that ``simple`` found."""
        normaliser, train = self.dynamics.normaliser, self._network_rows(simple.held)
        changes = change_scales(train).diag()[:, self._sensors]
        rows, held = (samples(normaliser, part, None, changes) for part in (train, simple.held))
        (z, u, rewards), model = rows, simple.trial.model
        rewards = rewards - model.design.curve_terms(u) @ model.curve_weights
        to_step = torch.where(changes > 0, 1 / changes, 0.0).T / normaliser.radius
        rng = self.summary.rng(Stream.REWARD_NETWORK)
        features = potential_features(z, to_step, rewards[:, 0], self.effort or 1.0, rng)
        fixed = FixedHyperparameters(math.inf, 0, self.fixed.ridge)
        tuner = function_tuner(rows, held, z, self._curve, fixed)
        trial = replace(tuner, base=replace(tuner.base, features=features)).run()
        return _Fit(trial, None, simple.held, changes)

    def _wants_network(self, simple: _Fit, network: bool | None) -> bool:
        is_poor = simple.trial.score > math.log(_POOR_FIT)
        return is_poor and len(self.summary.sample) >= _NETWORK_ROWS if network is None else network

    def _finished(self, simple: _Fit, network: bool | None) -> _Fit:
        return self.richer(simple, network) if self._wants_network(simple, network) else simple

    def _network_rows(self, held: Transitions) -> Transitions:
        kept = self._split(held)[0] if self.dynamics.normaliser.setpoints else self.summary.kept
        return self.summary.without(held, kept)

    def simple(self, held: Transitions) -> _Fit:
        """A kernel or curves, of the first state or else of the arrival."""
        parts, fits = self._split(held), []
        for arrival in self._arrivals:
            train, judging = (self._samples(rows, arrival) for rows in parts)
            trial = tune_function(train, judging, self.landmarks, self._curve, self.fixed)
            fits.append(_Fit(trial, arrival, parts[1], self.changes))
            if trial.score <= math.log(_GOOD_FIT):
                break
        return fits[-1] if fits[-1].trial.score < fits[0].trial.score - _ARRIVAL_MARGIN else fits[0]

    def error(self, fit: _Fit) -> float:
        """The RMS one on the rows that judged it."""
        x, u, rewards = samples(self.dynamics.normaliser, fit.held, fit.arrival, fit.changes)
        return float((fit.trial.model(x, u) - rewards).square().mean().sqrt())

    def by_choice(self, held: Transitions) -> _Fit:
        """A function of the state for each choice, as when one buys and another sells."""
        parts = self._split(held)
        train, judging = (self._samples(rows, None) for rows in parts)
        tuner = function_tuner(train, judging, self.landmarks, "none", self.fixed)
        each, features = MAX_FEATURES // (1 + tuner.base.actions), tuner.base.features
        features = Features.polynomial(train[0], quadratic=len(features) <= each)
        base = replace(tuner.base, features=features, coupled=True)
        fixed = replace(self.fixed, gain_variation=1.0)
        tuner = replace(tuner, base=base, rank=min(tuner.rank, each), fixed=fixed)
        return _Fit(tuner.run(), None, parts[1])

    def _networks(
        self, train: Transitions, held: Transitions, arrival: Regression | None, few: bool
    ) -> Iterator[_Fit]:
        rows, rng = self._samples(train, arrival), self.summary.rng(Stream.REWARD_NETWORK)
        fixed = FixedHyperparameters(math.inf, 0, self.fixed.ridge)
        tuner = function_tuner(rows, self._samples(held, arrival), rows[0], self._curve, fixed)
        columns = needed_columns(rows[0], train.rewards, rng) if few else None
        for design, errors in reward_networks(tuner.base, rows, columns, self.effort, rng):
            # Its own error shows whether it has the state's part right, even where the logged
            # reward multiplies that by an action's, which no regression here can follow.
            trial, own = (
                replace(tuner, base=design).run(),
                errors(tuner.held).square().mean().sqrt(),
            )
            score = min(trial.score, log_error(own / rows[2].std()))
            yield _Fit(replace(trial, score=score), arrival, held, self.changes)

    def richer(self, simple: _Fit, forced: bool | None) -> _Fit:
        """A network, if it is clearly better."""
        fits = self._networks(self._network_rows(simple.held), simple.held, simple.arrival, False)
        # Two such different fits err alike only if both have met the noise. A pilot that does worse
        # may just be unfinished, and the rest of its training is brief.
        if not forced and abs(next(fits).trial.score - simple.trial.score) < SLIGHT:
            return simple
        *_, finished = fits
        return finished if forced or is_better(finished.trial.score, simple.trial.score) else simple

    def scarce(self) -> _Fit:
        """A network of few columns, fitted and judged on all the rows."""
        rows = self.summary.kept
        fits = [[*self._networks(rows, rows, arrival, True)][-1] for arrival in self._arrivals]
        return min(
            fits, key=lambda fit: (fit.trial.model.design.features.metric.shape[1], fit.trial.score)
        )
