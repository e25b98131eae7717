"""Chooses among state-space models: the linear one gives way only to better held-out forecasts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ...numerics.batches import Array, Mask
from ...numerics.progress import stage
from ...runtime.state_space import StateSpace
from .candidates import FREE_RUN, Fitter
from .forecasting import RESOLUTION, HeldOutForecasts, anchors_of, score
from .parameters import Nonlinearities
from .prediction_error import Criterion, Estimate, minimise

# Folds of the cross-validation. Each that is held out costs a refit.
_FOLDS = 5
# The most consecutive rows dealt to one fold, so that each fold samples the whole of a long log.
_BLOCK = 400
# Rows from which only one fold is held out, and a fit to free runs starts only once: a budget.
_LONG_LOG = 4000
# Steps of a refit without a fold: few, since it starts from the fit to all the rows.
_REFIT_STEPS = 2
#: Log forecast error (about 10%) that a nonlinear model, or each further state, must gain.
MARGIN = 0.1
# Rows beyond which the margin for each state shrinks, in inverse proportion to the log's length.
_SHORT_LOG = 1000
# The most rows ahead that forecasts are scored: a budget.
_MAX_LEAD = 1024
# Factor by which an unstable plant may amplify an error within the lead that is scored.
_MAX_GROWTH = 5.0
# Log forecast error (about 26%) that a fit to free runs must gain under feedback, where it also
# gains by reading the loads off the actions, which is a bias.
_FEEDBACK_MARGIN = 0.3
# Forecast error, in standard deviations of a sensor, from which that whole margin applies.
_LARGE_LOAD = 0.2
# Correlation of the actions' moves with the innovations, in standard errors, that shows feedback.
_FEEDBACK_Z_SCORE = 5.0
# Steps in each round of the nonlinear fits, after which the worse half is dropped: a budget.
_ROUNDS = (6, 10, 20)
# Steps of a linear fit to free runs: a budget.
_LINEAR_STEPS = 10
# Steps of a nonlinear fit to free runs: a budget.
_NONLINEAR_STEPS = 40
# Starts of that nonlinear fit, which has local minima, on a log shorter than `_LONG_LOG`.
_TRIES = 3
# From the simplest: Hammerstein, Wiener, a nonlinear drift, and nonlinear throughout.
_STRUCTURES = (
    Nonlinearities(actuator=True),
    Nonlinearities(sensor=True),
    Nonlinearities(drift=True),
    Nonlinearities(True, True, True, True),
)
#: The fewest rows for each weight of a nonlinear model or one of paths, unless the user pins one.
ROWS_PER_WEIGHT = 15
# Error of far forecasts, as a multiple of the sensors' noise, under which a model counts as exact.
_EXACT = 1.5


class Choice(NamedTuple):
    """A fit, the length of the free runs that it was fitted to, and its held-out errors."""

    estimate: Estimate
    free_run: int
    errors: Array

    @property
    def order(self) -> int:
        return self.estimate.model.order

    @property
    def score(self) -> float:
        return score(self.errors)


@dataclass(frozen=True)
class Selection:
    """The choice on one log.

    Attributes:
        fitter: Makes the candidates.
        order: The number of states, if it is pinned.
        nonlinear: Whether the model is, if that is pinned.
        pilot: A fit that shows whether the plant is unstable, if one is at hand.
    """

    fitter: Fitter
    order: int | None = None
    nonlinear: bool | None = None
    pilot: Estimate | None = None

    @cached_property
    def _linear_fits(self) -> tuple[list[Estimate], Iterator[Estimate]]:
        """Those of the first few orders, and the rest to come."""
        fits = self.fitter.linear_fits(self.order)
        return list(islice(fits, self.fitter.signals.outputs.shape[1] + 2)), fits

    @cached_property
    def _lead(self) -> int:
        """How far ahead forecasts are scored; not far for an unstable plant."""
        model = (self.pilot or min(self._linear_fits[0], key=self.fitter.penalised)).model
        rate = np.log(max(model.spectral_radius, 1 + 1e-9))
        return int(np.clip(np.log(_MAX_GROWTH) / rate, 2, _MAX_LEAD))

    @cached_property
    def everywhere(self) -> HeldOutForecasts:
        return HeldOutForecasts(self.fitter.signals, self.fitter.usable, self._lead)

    @cached_property
    def _folds(self) -> list[HeldOutForecasts]:
        usable, count = self.fitter.usable, self.fitter.one_step.count
        blocks = _FOLDS * -(-count // (_FOLDS * _BLOCK))
        folds = (usable.cumsum() - 1) * blocks // count % _FOLDS
        used = range(_FOLDS) if count < _LONG_LOG else [_FOLDS // 2]
        return [
            HeldOutForecasts(self.fitter.signals, usable & (folds == k), self._lead) for k in used
        ]

    def run(self) -> tuple[Choice, Choice]:
        """The chosen fit and the best linear one, each with its held-out errors."""
        linear, is_exact = [self._linear], self._is_within(1 + MARGIN, self._linear)
        bases = [base.estimate for base in self._bases if self.nonlinear or not is_exact]
        rich = list(map(self.judged, self.nonlinear_fits(bases)))
        if not any(self._is_within(_EXACT, choice) for choice in linear + rich):
            # One-step errors weigh high frequencies most, which does harm when no model is true.
            refits = [self._far_sighted(base.estimate, _LINEAR_STEPS) for base in self._bases]
            linear = [self._better(*pair) for pair in zip(self._bases, refits, strict=True)]
            base = _simplest(refits, MARGIN).estimate
            tries = _TRIES if self.fitter.one_step.count < _LONG_LOG else 1
            starts = [start for draw in range(tries) for start in self._starts(base, draw)[-1:]]
            if found := [self._far_sighted(start, _NONLINEAR_STEPS) for start in starts]:
                rich = [self._better((rich or [self._preferred(linear)])[0], _simplest(found, 0))]
        plain = self._preferred([self.cross_validated(choice) for choice in linear])
        if not (rich := [choice for choice in rich if any(choice.estimate.structure)]):
            return plain, plain
        best = self.cross_validated(rich[0])
        return best if self.nonlinear or best.score < plain.score - MARGIN else plain, plain

    def _preferred(self, choices: list[Choice]) -> Choice:
        """By forecasts, with a margin for each state that shrinks as the log grows.

        Feedback biases forecasts and not the likelihood, so the last, the likeliest, wins a tie.
        """
        best = _simplest(choices, MARGIN * min(_SHORT_LOG / self.fitter.one_step.count, 1))
        tied = self.is_closed_loop and choices[-1].score < best.score + MARGIN
        return choices[-1] if tied else best

    @cached_property
    def _orders(self) -> list[Choice]:
        """The linear fit of each order up to the likeliest."""
        fits, sensors = list[Choice](), self.fitter.signals.outputs.shape[1]
        for estimate in chain(*self._linear_fits):
            fits.append(self.judged(estimate))
            likeliest = min(fits, key=lambda fit: self.fitter.penalised(fit.estimate))
            kept = [fit for fit in fits if fit.order <= likeliest.order]
            useful = max(self._preferred(kept).order, sensors)
            if fits[-1].order >= max(min(likeliest.order + 2, useful + 3), sensors + 2):
                break
        if not np.isfinite(likeliest.estimate.deviance):
            raise ValueError("No model of these signals stays finite. Look for wild readings.")
        return kept

    @cached_property
    def _linear(self) -> Choice:
        """The likeliest, unless it is not exact: its states may then only mimic nonlinearity."""
        exact = self._is_within(_EXACT, likeliest := self._orders[-1])
        return likeliest if exact else self._preferred(self._orders)

    @cached_property
    def _bases(self) -> list[Choice]:
        """The linear fits to go on from: the chosen one, and the simplest that comes near it."""
        order, sensors = (
            _simplest(self._orders, MARGIN).order,
            self.fitter.signals.outputs.shape[1],
        )
        wanted = {
            order - 1 if order > sensors + 1 else order,
            order,
            min(order + 1, sensors + 1),
            self._linear.order,
        }
        return [fit for fit in self._orders if fit.order in wanted]

    def _starts(self, linear: Estimate, draw: int = 0) -> list[Estimate]:
        """One for each nonlinear structure that the log is long enough for."""
        if self.nonlinear is False or not np.isfinite(linear.deviance):
            return []
        most = np.inf if self.nonlinear else self.fitter.one_step.count / ROWS_PER_WEIGHT
        starts = (self.fitter.with_units(linear, structure, draw) for structure in _STRUCTURES)
        return [start for start in starts if start.degrees_of_freedom <= most]

    @stage("Trying nonlinear models")
    def nonlinear_fits(self, bases: list[Estimate], rival: float = np.inf) -> list[Estimate]:
        """The likeliest by successive halving, if it beats these linear ones and a rival."""
        fitter = self.fitter
        bar = np.inf if self.nonlinear else min([rival, *map(fitter.penalised, bases)])
        fits = [start for base in bases for start in self._starts(base)]
        for number, steps in enumerate(_ROUNDS):
            fits = sorted((fitter.improved(fit, steps) for fit in fits), key=fitter.penalised)
            fits = [fit for fit in fits if not number or fitter.penalised(fit) < bar]
            fits = fits[: max(-(-len(fits) // 2), 2)]
        return [fitter.retimed(fit, _ROUNDS[0]) for fit in fits[:1]]

    def _errors(self, held: HeldOutForecasts, estimate: Estimate, model: StateSpace) -> Array:
        anchors = anchors_of(held.signals, model.dead_time, estimate.states, self.fitter.usable)
        return held.errors(held.forecasts(model, self.fitter.one_step.noise(estimate), anchors))

    def judged(self, estimate: Estimate, free_run: int = 0) -> Choice:
        return Choice(estimate, free_run, self._errors(self.everywhere, estimate, estimate.model))

    def _far_sighted(self, start: Estimate, steps: int) -> Choice:
        return self.judged(self.fitter.far_sighted(start, steps), FREE_RUN)

    def without(self, estimate: Estimate, free_run: int, rows: Mask) -> StateSpace:
        """Fitted again, but not to these rows."""
        criterion = Criterion(self.fitter.signals, self.fitter.usable, free_run, rows)
        return minimise(criterion, estimate.afresh(), _REFIT_STEPS).model

    @stage("Cross-validating the models")
    def cross_validated(
        self, choice: Choice, refit: Callable[[Mask], StateSpace] | None = None
    ) -> Choice:
        """``refit`` fits the model without some rows, if the prediction-error method does not."""
        estimate = choice.estimate
        refit = refit or partial(self.without, estimate, choice.free_run)
        squares = [self._errors(fold, estimate, refit(fold.rows)) ** 2 for fold in self._folds]
        bands = min(map(len, squares))
        return choice._replace(errors=np.sqrt(np.mean([s[:bands] for s in squares], 0)))

    def is_exact(self, estimate: Estimate, factor: float = _EXACT) -> bool:
        return self._is_within(factor, self.judged(estimate))

    def _is_within(self, factor: float, choice: Choice) -> bool:
        """Whether far forecasts err by less than this many times the sensors' noise."""
        noise = np.sqrt(self.fitter.one_step.noise(choice.estimate))
        return bool((choice.errors[len(choice.errors) // 2 :] < factor * noise + RESOLUTION).all())

    def _better(self, fit: Choice, refit: Choice) -> Choice:
        upset = min(fit.errors.max() / _LARGE_LOAD, 1) if self.is_closed_loop else 0
        return refit if refit.score < fit.score - _FEEDBACK_MARGIN * upset else fit

    @cached_property
    def is_closed_loop(self) -> bool:
        """Whether the actions answer what was unforeseen in the readings."""
        return self.fitter.predictor.shows_dithered_feedback or bool(self.answers.any())

    @cached_property
    def answers(self) -> Array:
        """Which way each action answers a rise of each sensor, or 0; shape (m, p)."""
        criterion, estimate = self.fitter.one_step, self._linear_fits[0][-1]
        index, valid = criterion.segments
        errors = criterion.run(estimate.model, estimate.states[index[0]]).errors[1:][valid[1:]]
        moves = np.diff(criterion.signals.actions[index], axis=0)[valid[1:]]
        # Signs, since a few set-point changes may hold most of the actions' variance.
        agreement = np.sign(moves).T @ np.sign(errors) / np.sqrt(len(moves))
        return np.sign(agreement) * (np.abs(agreement) > _FEEDBACK_Z_SCORE)


def _simplest(choices: list[Choice], margin: float) -> Choice:
    return min(choices, key=lambda choice: choice.score + margin * choice.order)
