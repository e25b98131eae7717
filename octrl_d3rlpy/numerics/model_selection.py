"""Chooses a regression's kernel width, metric and ridge by its error on held-out data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor

from ..records import record
from .features import Design, Features
from .projection_pursuit import pursue
from .ridge import NormalEquations, Regression

# The ridges that are tried: from interpolating noise-free data to shrinking the kernel part away.
_RIDGES = tuple(10.0**power for power in (-10, -8, -6, -4, -3, -2, -1, 0, 1, 3))
# Factor on the best error within which the largest ridge is taken: it extrapolates more tamely.
_RIDGE_SLACK = 1.01
# A gain variation (see `Design.penalty`) so small that the gain does not depend on the state.
_CONSTANT_GAIN = 1e-9
# The gain variations that are tried. The search starts at the first; the last has no handicap.
_GAIN_VARIATIONS = (0.1, 1.0, 1e-3, _CONSTANT_GAIN)
# Log error (about 30%) by which a varying gain must win: under feedback it can mimic whatever the
# drift misses, down to the wrong sign. Set on the hardware pendulum's logs.
_VARYING_GAIN_HANDICAP = 0.35
# Log error (about 3%) by which a trial must win, so that chance does not decide the search.
_CHANCE = 0.03
# Further log error to win by, for each unit of relative error: a noisy fit's score varies more.
_CHANCE_PER_ERROR = 0.3
# The most rounds of metric learning: a budget.
_MAX_METRIC_ROUNDS = 3
# The most doublings or halvings of the kernel's width in one search: a budget.
_MAX_WIDTH_STEPS = 4
#: The most Nystrom centres: a budget, since the cost of a fit grows with their square.
MAX_CENTRES = 200
# Rows on which widths are compared: a budget. The winner's ridge is then chosen on all the rows.
_SEARCH_ROWS = 2500
# Rows whose gradients give the metric: enough for their covariance in a few dozen dimensions.
_METRIC_ROWS = 500
# Floor on a direction's mean squared gradient, as a share of the largest. A learned metric then
# lengthens no direction more than a thousandfold.
_LEAST_RELEVANCE = 1e-6
#: Relative error under which a fit counts as exact, so that the search spends no time on it.
EXACT = 3e-4
# Log error under which the polynomial is all but exact, so that no kernel is tried.
_NEEDS_NO_KERNEL = math.log(1.1 * EXACT)
# Log error under which a learned metric has nothing left to gain.
_NEEDS_NO_METRIC = math.log(2 * EXACT)
# Log error under which a function has no peak or step left that a curve could sharpen.
_NEEDS_NO_CURVE = math.log(0.01)
# Log error at which a function's metric stops: sooner than for dynamics, whose errors compound.
_FUNCTION_NEEDS_NO_METRIC = math.log(10 * EXACT)
# Stride of the rows that `fit_function` holds out: a fifth of them.
_HOLDOUT_STRIDE = 5

# Rows on which projection pursuit fits its curves: a budget.
_PURSUIT_ROWS = 4000
# The most curves of projection pursuit, unless their number is pinned: a budget.
_MAX_CURVES = 4
# Log error (about 10%) that each further curve must gain, or the pursuit stops.
_CURVE_GAIN = 0.1
# Log error (about 18%) by which the curves together must beat the kernel to replace it.
_PURSUIT_MARGIN = 0.2

#: Normalised states, normalised actions, and targets.
Samples = tuple[Tensor, Tensor, Tensor]


@record("Hyperparameters")
@dataclass(frozen=True)
class Hyperparameters:
    """The hyperparameters of a regression.

    Attributes:
        length_scale: The kernel's width; infinite for the polynomial part alone.
        metric_rounds: Rounds of metric learning; see `Tuner._learn_metric`.
        ridge: One for each output.
        gain_variation: See `Design.penalty`.
    """

    length_scale: float | tuple[float, ...]
    metric_rounds: int
    ridge: tuple[float, ...]
    gain_variation: float

    def solve(self, design: Design, sums: NormalEquations) -> Regression:
        solved = {r: sums.solve(design.penalty(r, self.gain_variation)) for r in set(self.ridge)}
        columns = [solved[ridge][:, output] for output, ridge in enumerate(self.ridge)]
        return Regression(design, torch.stack(columns, 1))


@dataclass(frozen=True)
class FixedHyperparameters:
    """What not to choose: parts of a `Hyperparameters`, and the number of curves."""

    length_scale: float | tuple[float, ...] | None = None
    metric_rounds: int | None = None
    ridge: float | tuple[float, ...] | None = None
    gain_variation: float | None = None
    curves: int | None = 0


@dataclass(frozen=True)
class TunedFit:
    """A regression fitted without the held-out rows, and the log of its error on them."""

    model: Regression
    hyperparameters: Hyperparameters
    score: float

    def beats(self, other: "TunedFit") -> bool:
        """Whether it is better by more than chance, which is wider for a noisy fit."""
        return self.score < other.score - _CHANCE - _CHANCE_PER_ERROR * math.exp(
            min(other.score, -1)
        )


def log_error(relative: Tensor) -> float:
    """Averages relative errors on a log scale, so that one noisy output cannot hide the others."""
    return float((relative.nan_to_num(1e6, 1e6) + EXACT).log().mean())


@dataclass(frozen=True)
class Tuner:
    """A coordinate search over the width, then the metric, then the gain's prior.

    Attributes:
        base: The design with no kernel part.
        train: To fit on, in random order.
        held: The same, held out; each output's ridge minimises its error here.
        candidates: States that may become kernel centres.
        score: Judges a fitted regression, as `log_error` does.
        rank: The most kernel centres.
        fixed: What not to search.
        weights: Of the rows of ``train``; equal if None.
        enough: The score at which metric learning stops.
    """

    base: Design
    train: Samples
    held: Samples
    candidates: Tensor
    score: Callable[[Regression], float]
    rank: int
    fixed: FixedHyperparameters
    weights: Tensor | None = None
    enough: float = _NEEDS_NO_METRIC

    def run(self) -> TunedFit:
        width, size = self.fixed.length_scale, self.train[0].shape[1]
        gain = self.fixed.gain_variation or _GAIN_VARIATIONS[0]
        plain = self._fit(self.base, Hyperparameters(math.inf, 0, (), gain), None)
        # A fixed width, or a fixed round of metric learning, asks for a kernel.
        free = width is None and not self.fixed.metric_rounds
        if width == math.inf or (free and plain.score < _NEEDS_NO_KERNEL):
            return plain
        start = Hyperparameters(width or math.sqrt(size) / 2, 0, (), gain)
        best = self._search_width(torch.eye(size).to(self.candidates), start)
        rounds = self.fixed.metric_rounds
        if rounds is None and (size == 1 or isinstance(width, tuple | list)):
            rounds = 0
        for done in range(_MAX_METRIC_ROUNDS if rounds is None else rounds):
            if rounds is None and best.score < self.enough:
                break
            hyperparameters = replace(best.hyperparameters, metric_rounds=done + 1)
            learned = self._search_width(self._learn_metric(best.model), hyperparameters)
            if rounds is None and not learned.beats(best):
                break
            best = learned
        best = self._fit(best.model.design, best.hyperparameters, None)
        return plain if free and not best.beats(plain) else best

    def with_curves(self, rival: TunedFit, count: int | None) -> TunedFit:
        """`pursue` in place of the kernel; ``rival`` unless it loses."""
        x, u, targets = (block[:_PURSUIT_ROWS] for block in self.train)
        found, plain = [], Hyperparameters(math.inf, 0, (), _GAIN_VARIATIONS[0])
        best = self._fit(self.base, plain, None)
        pursuit = pursue(self.base.features, x, self.base(x, u), targets[:, 0])
        for features in islice(pursuit, count or _MAX_CURVES):
            trial = self._fit(replace(self.base, features=features), plain, None)
            if not count and trial.score > best.score - _CURVE_GAIN:
                break
            found.append(best := trial)
            if not count and best.score < _NEEDS_NO_CURVE:
                break
        wins = found and (count or best.score < rival.score - _PURSUIT_MARGIN)
        return best if wins else rival

    def _search_width(self, shape: Tensor, hyperparameters: Hyperparameters) -> TunedFit:
        def attempt(width: float | tuple[float, ...]) -> TunedFit:
            metric = shape / shape.new_tensor(width)
            features = self.base.features.with_kernel(metric, self.candidates, self.rank)
            design = replace(self.base, features=features)
            return self._fit(design, replace(hyperparameters, length_scale=width), _SEARCH_ROWS)

        width, best = hyperparameters.length_scale, attempt(hyperparameters.length_scale)
        if self.fixed.length_scale is not None or isinstance(width, tuple):
            return best
        # A learned metric only lengthens directions, which frees centres for a narrower kernel.
        for factor in (0.5,) if hyperparameters.metric_rounds else (2.0, 0.5):
            for steps in range(1, _MAX_WIDTH_STEPS + 1):
                trial = attempt(width * factor**steps)
                if not trial.beats(best):
                    break
                best = trial
            if best.hyperparameters.length_scale != width:
                break
        return best

    def _fit(self, design: Design, hyperparameters: Hyperparameters, rows: int | None) -> TunedFit:
        """Fits on the first ``rows``; on all of them it also searches the gain's prior."""
        x, u, targets = (block[:rows] for block in self.train)
        weights = None if self.weights is None else self.weights[:rows]
        sums = NormalEquations.of(design, x, u, targets, weights)
        gains: tuple[float, ...] = (hyperparameters.gain_variation,)
        if rows is None and design.coupled and self.fixed.gain_variation is None:
            gains = _GAIN_VARIATIONS
        trials = [
            self._fit_ridge(design, sums, replace(hyperparameters, gain_variation=g)) for g in gains
        ]
        if len(trials) > 1:
            trials[:-1] = [replace(t, score=t.score + _VARYING_GAIN_HANDICAP) for t in trials[:-1]]
        return min(trials, key=lambda trial: trial.score)

    def _fit_ridge(
        self, design: Design, sums: NormalEquations, hyperparameters: Hyperparameters
    ) -> TunedFit:
        outputs = sums.cross.shape[1]
        if self.fixed.ridge is not None:
            ridges = sums.cross.new_tensor(self.fixed.ridge).expand(outputs)
            hyperparameters = replace(hyperparameters, ridge=tuple(ridges.tolist()))
            model = hyperparameters.solve(design, sums)
            return TunedFit(model, hyperparameters, self.score(model))
        weights = torch.stack(
            [sums.solve(design.penalty(r, hyperparameters.gain_variation)) for r in _RIDGES]
        )
        every_ridge = Regression(design, torch.cat(tuple(weights), 1))
        predictions = every_ridge(*self.held[:2]).unflatten(1, (-1, outputs))
        errors = (predictions - self.held[2][:, None]).abs().mean(0)
        close = errors <= _RIDGE_SLACK * errors.amin(0)
        best = len(_RIDGES) - 1 - close.flip(0).byte().argmax(0)
        model = Regression(design, weights[best, :, torch.arange(outputs)].T.contiguous())
        hyperparameters = replace(hyperparameters, ridge=tuple(_RIDGES[i] for i in best.tolist()))
        return TunedFit(model, hyperparameters, self.score(model))

    def _learn_metric(self, model: Regression) -> Tensor:
        """A Mahalanobis metric: the root of the mean outer product of the fit's gradients."""
        x, features = self.train[0][:_METRIC_ROWS], model.design.features
        kernel = model.raw_weights[2][:, : model.weights.shape[1]]
        gradients = features.kernel_gradients(x, kernel).flatten(1)
        # Whatever the polynomial part could have fitted says nothing about the kernel.
        lower = torch.cat([torch.ones_like(x[:, :1]), x], 1)[:, : None if features.quadratic else 1]
        gradients = gradients - lower @ (torch.linalg.pinv(lower) @ gradients)
        gradients = gradients.unflatten(1, (kernel.shape[1], -1))
        least = 1e-12 * float(self.train[2].abs().max()) + 1e-300
        gradients = (gradients / self.train[2].std(0).clamp(min=least)[:, None]).flatten(0, 1)
        strengths, axes = torch.linalg.eigh(gradients.T @ gradients)
        strengths = (strengths / strengths[-1].clamp(min=1e-300)).clamp(min=_LEAST_RELEVANCE)
        return axes * strengths.sqrt() @ axes.T


def tune_function(
    train: Samples, held: Samples, candidates: Tensor, curve: str, fixed: FixedHyperparameters
) -> TunedFit:
    """Tunes a function of the state beside a ``curve`` in the action.

    It is a quadratic, plus a kernel or else a few curves by projection pursuit.
    """
    tuner = function_tuner(train, held, candidates, curve, fixed)
    best = tuner.run()
    if fixed.curves or (fixed.curves is None and best.score > _NEEDS_NO_CURVE):
        return tuner.with_curves(best, fixed.curves)
    return best


def function_tuner(
    train: Samples, held: Samples, candidates: Tensor, curve: str, fixed: FixedHyperparameters
) -> Tuner:
    """Starts from a quadratic, and scores by the RMS error over the targets' spread."""
    spread = train[2].std(0, correction=0).clamp(min=1e-9 * float(train[2].abs().max()) + 1e-300)

    def score(model: Regression) -> float:
        return log_error((model(*held[:2]) - held[2]).square().mean(0).sqrt() / spread)

    base = Design(Features.polynomial(train[0], quadratic=True), train[1].shape[1], False, curve)
    return Tuner(
        base, train, held, candidates, score, MAX_CENTRES, fixed, enough=_FUNCTION_NEEDS_NO_METRIC
    )


def fit_function(
    x: Tensor, targets: Tensor, candidates: Tensor, fixed: FixedHyperparameters
) -> TunedFit:
    """Tunes a function of the state on four fifths of the rows, then fits it on all of them."""
    out = torch.arange(len(x), device=x.device) % _HOLDOUT_STRIDE == 0
    train, held = ((x[part], x[part, :0], targets[part]) for part in (~out, out))
    best = tune_function(train, held, candidates, "none", fixed)
    design = best.model.design
    return replace(
        best,
        model=best.hyperparameters.solve(design, NormalEquations.of(design, x, x[:, :0], targets)),
    )
