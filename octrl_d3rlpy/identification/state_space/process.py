"""Chooses between black boxes and a model of paths, with loads and with sticking valves.

A controller answers loads that nobody measured, so its actions foretell them. A model gains in a
free run by reading the loads off the actions, and that is a bias. One-step errors are free of it,
if the loads have a model of their own (Forssell and Ljung, "Closed-loop identification revisited",
1999).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ...numerics.batches import Mask
from ...numerics.linear_systems import step_response
from ...numerics.progress import stage
from ...runtime.state_space import FAR, StateSpace
from .autoregression import Autoregression
from .box_jenkins import BoxJenkins
from .candidates import Fitter
from .friction import rubbing_actions
from .loads import with_loads
from .prediction_error import INFLATION, Criterion, Estimate, plausible_models
from .realisation import Realisation
from .selection import MARGIN, ROWS_PER_WEIGHT, Choice, Selection
from .sensor_fit import Changes, Signs
from .stiction import Stiction, find_stiction

# The most paths, sensors times inputs, for which a Box-Jenkins model is fitted: a budget.
_MAX_PATHS = 30
# The most rows over which a predictor runs from one first state, when models are compared.
_LONG_SEGMENT = 4096
# Levenberg-Marquardt steps of a linear fit with loads: a budget.
_STEPS = 12
# States beyond the sensors up to which a model is worth making nonlinear, or freeing of its paths.
_FEW_STATES = 3
# The deviance a row that each state must gain, however long the log is.
_GAIN_PER_STATE = 0.003
# The deviance a row that hidden units must gain beside loads: they gain less on any that jump.
_NONLINEAR_GAIN = 0.04
# The share of Schwarz's penalty that an actuator's curve is let off. A slight curve hardly shows in
# one-step errors, and yet uses up a gain margin.
_CURVE_REBATE = 0.5
# The deviance a row by which a model trails the best, from which neither more states nor
# nonlinearity are tried on it: a budget.
_HOPELESS = 0.3
# The deviance a row that a model must gain for the logged controller to be thought reversed.
_RUNAWAY = 0.05
# The share of the rows that make either end of the logged range.
_END = 1 / 7
# Forecast error at any lead, in standard deviations of a sensor, that leaves loads little room.
_SMALL_LOADS = 0.1
# The deviance a row within which a black box and the paths fit about as well.
_AS_GOOD = 0.1
# Rows after a step at which their gains are compared.
_COMPARED = 60
# The share of the largest gain under which a direction is left out of that.
_TOO_WEAK = 0.01
# The factor on a gain by which they then disagree: all of the default margin.
_APART = 2.0
# Rows after a step at which a path's sign is taken to be the steady one.
_STEADY = 512
# The factor by which a relay's log may understate the steady gain: it only ever cycles.
_STORAGE = 4.0


@dataclass(frozen=True)
class ProcessSelection:
    """The choice on one log.

    Attributes:
        plain: Makes and scores the models without loads, on the stems if an action sticks.
        paths: The Box-Jenkins model, unless it would be too large or the pins rule it out.
        under_relay: Whether a relay made the log. That excites little but its own cycle, so a black
            box can give the plant the loads' poles. The paths then win a near tie.
    """

    plain: Selection
    paths: BoxJenkins | None
    stiction: Stiction
    signs: Signs
    under_relay: bool = False
    _scores: dict[int, tuple[Estimate, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, plain: Selection, signs: Signs, is_hidden: bool) -> Self:
        fitter, signals = plain.fitter, plain.fitter.signals
        (_, p), (_, m) = signals.outputs.shape, signals.actions.shape
        if not signs and (p * (m + signals.disturbances.shape[1]) > _MAX_PATHS or not is_hidden):
            return cls(plain, None, Stiction.none(m), signs)
        log = Changes(signals, fitter.predictor.longest, fitter.dead_time, signs)
        stiction, paths = find_stiction(BoxJenkins.fit(log))
        if stiction:
            predictor = replace(fitter.predictor, signals=paths.log.signals)
            plain = replace(plain, fitter=Fitter(predictor, fitter.dead_time, fitter.seed))
        return cls(plain, paths, stiction, signs)

    @cached_property
    def whole(self) -> Criterion:
        """With few first states, so that a predictor must stand on its own."""
        return replace(self.plain.fitter.one_step, length=_LONG_SEGMENT)

    def _penalised(self, estimate: Estimate) -> float:
        if id(estimate) not in self._scores:
            self._scores[id(estimate)] = estimate, self._schwarz(estimate)
        return self._scores[id(estimate)][1]

    def _schwarz(self, estimate: Estimate) -> float:
        """Schwarz's criterion, with few first states: each is as good as a weight."""
        whole, weights, states = self.whole, estimate.degrees_of_freedom, estimate.model.order
        if self.paths and self.is_paths(estimate):  # Its loads' lags are paid for as weights.
            weights, states = self.paths.size, self._plant_order + len(self.paths.sensors)
        weights += whole.segments[0].shape[1] * states // 4
        with np.errstate(all="ignore"):
            deviance = whole.count * self._deviance(estimate)
        if not (np.isfinite(deviance) and self.keeps_signs(estimate)):
            return np.inf
        per_row = _GAIN_PER_STATE * states + _RUNAWAY * self._has_positive_feedback(estimate)
        per_row -= _AS_GOOD * (self.under_relay and self.is_paths(estimate))
        return deviance + np.log(whole.count) * weights + per_row * whole.count

    def _has_positive_feedback(self, estimate: Estimate) -> bool:
        """Whether a single logged loop would have run away, were this its plant.

        A fit that takes the controller's inverse for the plant has that sign.
        """
        answers = self.plain.answers
        signs = {(0, 0): -int(answers[0, 0])} if answers.size == 1 and answers.any() else {}
        return not has_signs(estimate, self.plain.fitter, signs)

    def _deviance(self, estimate: Estimate) -> float:
        """Of a row. Between several sensors, what a long model of the loads foretells is left out.

        Otherwise the model wins that best reads those loads off the actions. One that claims to
        have no loads gets no such help.
        """
        (index, valid), signals = self.whole.segments, self.whole.signals
        if signals.outputs.shape[1] == 1:
            return np.log(self.whole.noise(estimate)[0])
        errors = self.whole.run(estimate.model, estimate.states[index[0]]).errors
        errors = errors.swapaxes(0, 1)[valid.T].T
        if not np.abs(errors).max() < FAR:
            return np.inf
        reach = self.plain.fitter.predictor.reach if estimate.loads else 0
        return Autoregression.fit(errors, len(errors), np.ones(errors.shape[1]), reach).deviance

    def keeps_signs(self, estimate: Estimate) -> bool:
        return self.is_paths(estimate) or has_signs(estimate, self.plain.fitter, self.signs)

    @cached_property
    def _of_paths(self) -> Estimate | None:
        if self.paths is None:
            return None
        model = Realisation(self.paths)(self.paths.sensors)
        return replace(self.whole.started(model), loads=model.order - self._plant_order)

    @property
    def _plant_order(self) -> int:
        return Realisation(self.paths).plant_order if self.paths else 0

    def _loaded(self, linear: Estimate) -> Estimate:
        fitter = self.plain.fitter
        loaded = fitter.improved(with_loads(fitter.one_step, linear), _STEPS)
        is_small = linear.model.order <= fitter.signals.outputs.shape[1] + 1
        return fitter.retimed(loaded, _STEPS) if is_small else loaded

    def _black_boxes(self) -> Iterator[Estimate]:
        """Of each order, with and without loads, until more states gain nothing."""
        fitter, sensors = self.plain.fitter, self.plain.fitter.signals.outputs.shape[1]
        paths, order, best, found = self._of_paths, self._plant_order, np.inf, 0
        if paths and 0 < order <= sensors + _FEW_STATES and self.plain.order in (None, order):
            yield self._loaded(fitter.one_step.started(paths.model.leading(order)))
        for linear in fitter.linear_fits(self.plain.order, sensors):
            if not np.isfinite(linear.deviance):
                continue
            order = linear.model.order
            yield from (fits := [linear, self._loaded(linear)])
            if (score := min(map(self._penalised, fits))) < best:
                best, found = score, order
            if order > found or (
                order > sensors and not any(self._is_near(f, paths) for f in fits)
            ):
                break

    @cached_property
    def _boxes(self) -> list[Estimate]:
        return list(self._black_boxes())

    def is_disputed(self) -> bool:
        """Whether the paths and a black box fit about as well, and yet differ on a gain.

        Between several loops either search can end far from the truth, and its own draws then
        stay beside it. A single loop has no weak direction in which that is fatal.
        """
        paths, fitter = self._of_paths, self.plain.fitter
        if paths is None or min(fitter.signals.outputs.shape[1], len(paths.model.gain)) < 2:
            return False
        box = min((box for box in self._boxes if box.loads), key=self._penalised, default=None)
        lead = (self._penalised(paths) - self._penalised(box)) / self.whole.count if box else np.inf
        if box is None or not abs(lead) < _AS_GOOD:
            return False
        own, other = (step_response(*fitter.mean_tangent(fit), _COMPARED) for fit in (paths, box))
        inverse = np.linalg.pinv(own, _TOO_WEAK)
        ratios = np.linalg.eigvals(inverse @ (other - own)) + 1
        return bool((ratios.real < 1 / _APART).any() or (np.abs(ratios) > _APART).any())

    def _is_near(self, estimate: Estimate, best: Estimate | None) -> bool:
        """Whether more work on it could pay."""
        margin = _HOPELESS * self.whole.count
        return best is None or self._penalised(estimate) < self._penalised(best) + margin

    def _linear(self, boxes: list[Estimate]) -> Estimate:
        """The likeliest.

        A model without loads may spend a state on one, and then gets the steady gain wrong. So it
        competes only if it forecasts far ahead to within the noise, which shows there are none.
        """
        rivals = [box for box in boxes if box.loads]
        if self._of_paths and not (self.plain.order and any(map(self.keeps_signs, rivals))):
            rivals.append(self._of_paths)
        if bare := min((b for b in boxes if not b.loads), key=self._penalised, default=None):
            rivals += [bare] * self.judge(bare).is_exact(bare)
        best = min(rivals, key=self._penalised, default=None)
        if best is None or not np.isfinite(self._penalised(best)):
            raise ValueError("No model of these signals stays finite. Look for wild readings.")
        return best

    def _nonlinear(self, boxes: list[Estimate], linear: Estimate) -> Estimate | None:
        """From the best small model, if it then gains enough.

        What looked like a load may be all nonlinearity, so that model is also tried without any.
        """
        plain = self.plain
        most = plain.order or plain.fitter.signals.outputs.shape[1] + _FEW_STATES
        like = [box for box in boxes if bool(box.loads) == bool(linear.loads)]
        small = [box for box in like if box.model.order - box.loads <= most]
        base = min(small, key=self._penalised, default=None)
        if base is None or not (plain.nonlinear or self._is_near(base, linear)):
            return None
        if not (plain.nonlinear or base.loads) and self.judge(base).is_exact(base, 1 + MARGIN):
            return None
        bare = [
            box for box in boxes if base.loads and box.model.order == base.model.order - base.loads
        ]
        fits = plain.nonlinear_fits([base])
        fits += plain.nonlinear_fits(
            [box for box in bare if not box.loads], plain.fitter.penalised(base)
        )

        def score(fit: Estimate) -> float:
            if len(fit.model.units):
                return self._penalised(fit) + bool(fit.loads) * _NONLINEAR_GAIN * self.whole.count
            return self._penalised(fit) - _CURVE_REBATE * fit.model.curve.size * np.log(
                self.whole.count
            )

        best = min(fits, key=score, default=None)
        return best if best and (plain.nonlinear or score(best) < self._penalised(linear)) else None

    def under_feedback(self, has_setpoints: bool) -> tuple[Choice, Choice]:
        """The chosen fit and the best linear one, each with its held-out errors.

        Friction passes for a load, and spoils a fit to one-step errors. So there, and where no
        set-point shows what moved the loop, a choice by forecasts is made too. It is taken if they
        are so good that the loads cannot be large.
        """
        boxes = self._boxes
        rich = self._nonlinear(boxes, linear := self._linear(boxes))
        chosen = self._cross_validated(linear, linear)
        found = self._cross_validated(rich, linear) if rich else chosen, chosen
        if linear.loads and (not has_setpoints or rubbing_actions(self.whole, linear)):
            rival, _ = other = self.plain.run()
            is_better = rival.errors.max() < _SMALL_LOADS and rival.score < found[0].score - MARGIN
            return other if is_better and self.keeps_signs(rival.estimate) else found
        return found

    def in_open_loop(self) -> tuple[Choice, Choice]:
        """The same by forecasts, which are fair there. The paths must forecast clearly better."""
        chosen, linear = self.plain.run()
        if (paths := self._of_paths) is None:
            return chosen, linear
        # On a short log the refits for held-out rows stay too near to the fit to refute it.
        is_supported = self.paths and self.whole.count >= ROWS_PER_WEIGHT * self.paths.size
        is_free = is_supported and not (self.plain.order or self.plain.nonlinear)
        is_reversed = not self.keeps_signs(chosen.estimate)
        if is_reversed or is_free:
            rival = self._cross_validated(paths, None)
            if is_reversed or rival.score < chosen.score - MARGIN:
                return rival, rival
        return chosen, linear

    def judge(self, estimate: Estimate | None) -> Selection:
        """Scores forecasts as far ahead as suits this fit."""
        return replace(self.plain, pilot=estimate) if estimate else self.plain

    def _without(self, estimate: Estimate, rows: Mask, free_run: int = 0) -> StateSpace:
        """Fitted again, but not to these rows."""
        if not (paths := self.paths) or not self.is_paths(estimate):
            return self.plain.without(estimate, free_run, rows)
        return Realisation(paths)(paths.refitted(replace(paths.log, held_out=rows)).sensors)

    def _cross_validated(self, estimate: Estimate, linear: Estimate | None) -> Choice:
        unscored = Choice(estimate, 0, np.zeros(0))
        return self.judge(linear).cross_validated(unscored, partial(self._without, estimate))

    def is_paths(self, estimate: Estimate) -> bool:
        return estimate is self._of_paths

    @stage("Fitting other plausible models")
    def plausible(self, fit: Estimate, free_run: int, count: int, seed: int) -> list[StateSpace]:
        """Models that the log cannot rule out, in the same basis.

        Beside loads a mild nonlinearity does not show, and yet uses up a margin. So two are fitted
        to either end of the logged range alone. On a linear plant they stray about as the draws do.
        A relay has no range, and its ends are phases of its cycle. There one doubts the slow gain.
        """
        fitter, doubts = self.plain.fitter, []
        if fit.loads and self.under_relay:
            doubts = [_with_storage(fit, fitter)]
        elif fit.loads and not len(fit.model.units):
            doubts = [self._without(fit, ~rows, free_run) for rows in fitter.signals.ends(_END)]
        count -= len(doubts)
        if self.paths and self.is_paths(fit):
            drawn = list(map(Realisation(self.paths), self.paths.draws(count, INFLATION, seed)))
        else:
            drawn = plausible_models(
                Criterion(fitter.signals, fitter.usable, free_run), fit, count, seed
            )
        return [*doubts, *drawn]


def _with_storage(fit: Estimate, fitter: Fitter) -> StateSpace:
    """With the same first answer to a step, which then goes on rising for longer.

    The actions' own part in the outputs is fed back, which moves the slowest pole towards 1.
    """
    (a, b, c), drift = fitter.mean_tangent(fit), fit.model.drift.copy()
    own = c * (np.arange(len(a)) < len(a) - fit.loads)
    inverse = np.linalg.pinv(step_response(a, b, c, _STEADY), _TOO_WEAK)
    drift[:, 1 : 1 + len(a)] += (1 - 1 / _STORAGE) * b @ inverse @ own
    return replace(fit.model, drift=drift)


def has_signs(estimate: Estimate, fitter: Fitter, signs: Signs) -> bool:
    """Whether the model's mean tangent along the log has these, long after a step."""
    if not signs:
        return True
    gains = step_response(*fitter.mean_tangent(estimate), _STEADY)
    return all(sign * gains[path] > 0 for path, sign in signs.items())
