"""The prediction-error method, by Levenberg-Marquardt with multiple shooting.

Ljung, "System Identification: Theory for the User" (1999), chapters 7 and 10. The log is cut into
segments that run side by side, each from a first state that is estimated with the weights.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from ...numerics.batches import Array, Index, Mask, solve, times, transposed
from ...runtime.state_space import FAR, StateSpace
from ..lags import NOISE_FLOOR
from .initial_state import InitialStatePenalty
from .parameters import Nonlinearities, Parameters
from .sensitivities import sensitivities
from .signals import Signals

# Rows in a segment: enough to show slow dynamics, few enough for the loop over time to be cheap.
_SEGMENT = 256
# Prior spread of a free run's first state about the predictor's, in standard deviations of the
# state. Left free, that state could be made to foretell the run.
_TETHER = 0.3
# A ridge on a first state, for states of about unit size: a sensor's noise variance, roughly.
_FIRST_RIDGE = 1e-4
# Stopping tolerance: the deviance that a lightly damped step must gain for the search to go on.
_LEAST_GAIN = 0.5
# The same for each row, which takes over on a long log.
_LEAST_GAIN_PER_ROW = 1e-4
#: Factor that widens the posterior's draws, since the posterior assumes that the model is true.
INFLATION = 2.0
# The most deviance that a draw may add, as a multiple of what is expected of it.
_MAX_DEVIANCE_RATIO = 3.0
# The most by which a draw may multiply the squared errors, whatever is expected of it.
_MAX_ERROR_RATIO = 1.5
# The least scale of a draw's state beside the fit's. A load that the log barely shows may be
# nothing like the fit's, and would then be blown up without end.
_LEAST_SCALE = 0.25
# Factor on the correlation time of a free run's errors, which their first lag understates. Set on
# short logs of six simulated nonlinear plants with unmeasured loads, as the best of 1 to 8.
_CORRELATION_FACTOR = 4.0
# Levenberg-Marquardt's first damping, as a share of the Gram matrix's diagonal.
_DAMPING = 1e-4
# The least damping, which keeps the equations solvable: a guard against rounding.
_MIN_DAMPING = 1e-13
# The damping at which a search gives up, since its steps have all but vanished.
_MAX_DAMPING = 1e4


class _Run(NamedTuple):
    """A pass of the predictor; each array has shape (steps, segments, ...)."""

    features: Array
    drives: Array
    innovations: Array
    errors: Array


@dataclass(frozen=True)
class Criterion:
    """Which errors a fit minimises.

    Attributes:
        signals: The log.
        rows: The ones to fit.
        free_run: The errors are those of free runs of this many rows: an output-error fit, which
            leaves K alone. If 0 they are those of one step, and the fit is by maximum likelihood.
        held_out: Rows that the segments run through, but whose errors do not count.
        length: The most rows in a segment of a one-step fit.
    """

    signals: Signals
    rows: Mask
    free_run: int = 0
    held_out: Mask | None = None
    length: int = _SEGMENT

    @cached_property
    def segments(self) -> tuple[Index, Mask]:
        return self.signals.segments(self.rows, self.free_run or self.length)

    @cached_property
    def counted(self) -> Mask:
        index, valid = self.segments
        return valid if self.held_out is None else valid & ~self.held_out[index]

    @cached_property
    def count(self) -> int:
        return int(self.counted.sum())

    def run(self, model: StateSpace, firsts: Array) -> _Run:
        index, s = self.segments[0], self.signals
        outputs, disturbances = s.outputs[index], s.disturbances[index]
        drives = model.drive(s.delayed(model.dead_time)[index])
        features = model.unroll(firsts, drives, disturbances, None if self.free_run else outputs)
        errors = outputs - model.output(features)
        return _Run(features, drives, errors, errors * self.counted[..., None])

    def variances(self, run: _Run) -> Array:
        return (run.errors**2).sum((0, 1)) / self.count + NOISE_FLOOR**2

    def noise(self, estimate: "Estimate") -> Array:
        """The variance of each sensor's error."""
        return self.variances(self.run(estimate.model, estimate.states[self.segments[0][0]]))

    @np.errstate(all="ignore")
    def started(self, model: StateSpace) -> "Estimate":
        """A linear model's states along the log, from the likeliest first one of each segment."""
        (index, valid), n = self.segments, model.order
        errors = self.run(model, np.zeros((index.shape[1], n))).errors[:_SEGMENT]
        c = model.sensor[:, 1 : 1 + n]
        seen, step = [c], model.drift[:, 1 : 1 + n] - model.innovation_gain @ c
        for _ in errors[1:]:
            seen.append((seen[-1] @ step).clip(-FAR, FAR))
        slopes = np.array(seen)
        grams = (transposed(slopes) @ slopes).cumsum(0)[valid[:_SEGMENT].sum(0) - 1]
        firsts = solve(grams + _FIRST_RIDGE * np.eye(n), np.einsum("tpn,tsp->sn", slopes, errors))
        states = np.zeros((len(self.signals), n))
        states[index[valid]] = self.run(model, firsts).features[valid][:, 1 : 1 + n]
        return Estimate(model, Nonlinearities(), states)

    def jacobian(self, parameters: Parameters, model: StateSpace, run: _Run) -> Array:
        """The `sensitivities` of the predictions that count."""
        actions = self.signals.delayed(model.dead_time)[self.segments[0]]
        innovations = None if self.free_run else run.innovations
        result = sensitivities(parameters, model, run.features, actions, innovations)
        result[~self.counted.T] = 0
        return result


@dataclass(frozen=True)
class Estimate:
    """A model with its states along the log.

    Attributes:
        model: The weights.
        structure: Which of them are free.
        states: Shape (rows, n); only a guess outside the fitted rows.
        keep_stable: Whether to hold the linear part stable.
        deviance: Minus twice the log posterior, up to a constant, under the last criterion.
        converged: Whether more steps under that criterion would gain nothing.
        damping: Where the next step's search would start.
        loads: How many of the states, the last ones, stand for unmeasured loads.
    """

    model: StateSpace
    structure: Nonlinearities
    states: Array
    keep_stable: bool = False
    deviance: float = np.inf
    converged: bool = False
    damping: float = _DAMPING
    loads: int = 0

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.model, self.structure, self.loads)

    @property
    def degrees_of_freedom(self) -> int:
        """The free weights, less those that only change the basis of the state."""
        n, own = self.model.order, self.model.order - self.loads
        return int(self.parameters.is_free.sum()) - (n * n - own * self.loads + own)

    def afresh(self, **changes: object) -> Self:
        """A start for another search."""
        return replace(self, converged=False, damping=_DAMPING, **changes)  # type: ignore[arg-type]

    def whitened(self, rows: Mask) -> Self:
        """The same fit in a basis in which these rows have white states, and white loads."""
        centre, blocks = self.states[rows].mean(0), []
        for part in np.split(self.states[rows] - centre, [-self.loads] if self.loads else [], 1):
            _, spreads, axes = np.linalg.svd(part, full_matrices=False)
            blocks.append(axes.T * (spreads.clip(1e-6 * spreads[0] + 1e-12) / np.sqrt(rows.sum())))
        basis = block_diag(*blocks)
        states = np.linalg.solve(basis, (self.states - centre).T).T
        return replace(self, model=self.model.in_basis(centre, basis), states=states)


class _Point(NamedTuple):
    """Weights and first states, with their run and its misfit."""

    weights: Array
    firsts: Array
    run: _Run
    misfit: float


@dataclass(frozen=True)
class _NormalEquations:
    """Of one Gauss-Newton step. The last three are of each segment's first state."""

    gram: Array
    pull: Array
    coupling: Array
    own: Array
    own_pull: Array

    def _reduced(self, damping: float) -> tuple[Array, Array, Array]:
        """Eliminates the first states, segment by segment, by a Schur complement."""
        inverse = np.linalg.inv(_damped(self.own, damping))
        eliminated = inverse @ self.coupling
        lost = np.tensordot(self.coupling, eliminated, ([0, 1], [0, 1]))
        return _damped(self.gram, damping) - lost, inverse, eliminated

    def solve(self, damping: float, free: Mask) -> tuple[Array, Array]:
        """The changes of the weights and of the first states."""
        gram, inverse, eliminated = self._reduced(damping)
        pull, change = self.pull - np.tensordot(self.own_pull, eliminated, 2), np.zeros(len(free))
        change[free] = solve(gram[np.ix_(free, free)], pull[free])
        return change, times(inverse, self.own_pull) - eliminated @ change

    def draw(self, damping: float, normal: Array, free: Mask) -> tuple[Array, Array]:
        """Changes with the inverse of the damped Gram matrix as their covariance."""
        gram, _, eliminated = self._reduced(damping)
        (strengths, axes), change = np.linalg.eigh(gram[np.ix_(free, free)]), np.zeros(len(free))
        change[free] = axes / np.sqrt(np.abs(strengths) + 1e-300) @ normal
        return change, -eliminated @ change


class _Posterior:
    """What `minimise` descends: the errors, the prior, and the `InitialStatePenalty` terms."""

    def __init__(self, criterion: Criterion, start: Estimate) -> None:
        self.criterion, self.start, self.parameters = criterion, start, start.parameters
        index, valid = criterion.segments
        firsts, moves = start.states[index[0]], np.diff(start.states[index], axis=0)[valid[1:]]
        self.redundancy = _redundancy(criterion.run(start.model, firsts).errors, criterion.free_run)
        self.prior = self.redundancy * self.parameters.prior(np.sqrt((moves**2).mean(0)) + 1e-9)
        spreads = start.states[criterion.rows].std(0) + 1e-9
        self.firsts = firsts
        self.tether = (self.redundancy if criterion.free_run else 0.0) / (_TETHER * spreads) ** 2
        self.origin = self.at(self.parameters.vector(start.model), firsts)

    def at(self, weights: Array, firsts: Array) -> _Point:
        run = self.criterion.run(self.parameters.model(weights), firsts)
        misfit = self.criterion.count * np.log(self.criterion.variances(run)).sum()
        misfit += self.prior @ weights**2 + ((firsts - self.firsts) ** 2 @ self.tether).sum()
        return _Point(weights, firsts, run, misfit)

    def terms(self, run: _Run) -> list[InitialStatePenalty]:
        term = InitialStatePenalty.along(
            self.start.model, run.features, run.drives, self.criterion.segments[1]
        )
        terms = [] if self.criterion.free_run else [term]
        if self.start.keep_stable:
            terms.append(term.of_linear_part(self.redundancy))
        return terms

    def deviance(self, point: _Point, terms: list[InitialStatePenalty]) -> float:
        total = point.misfit + sum(term(self.parameters.model(point.weights)) for term in terms)
        return total if np.isfinite(total) else np.inf

    def equations(self, point: _Point, terms: list[InitialStatePenalty]) -> _NormalEquations:
        model, size = self.parameters.model(point.weights), len(point.weights)
        scales = self.criterion.variances(point.run) ** -0.5
        rows = self.criterion.jacobian(self.parameters, model, point.run)
        rows *= scales[:, None]
        rows, flat = rows.reshape(len(rows), -1, rows.shape[-1]), rows.reshape(-1, rows.shape[-1])
        errors = (point.run.errors * scales).swapaxes(0, 1).reshape(len(rows), 1, -1)
        gram = (flat.T @ flat)[:size, :size] + np.diag(self.prior)
        coupling, own = np.split(transposed(rows[..., size:]) @ rows, [size], axis=2)
        pulls, own_pull = np.split((errors @ rows)[:, 0], [size], axis=1)
        pull = pulls.sum(0) - self.prior * point.weights
        for slope, curvature in (term.derivatives(self.parameters, model) for term in terms):
            gram, pull = gram + curvature, pull - slope
        own_pull = own_pull - self.tether * (point.firsts - self.firsts)
        return _NormalEquations(gram, pull, coupling, own + np.diag(self.tether), own_pull)


@np.errstate(all="ignore")
def minimise(
    criterion: Criterion, start: Estimate, steps: int, only_gain: bool = False
) -> Estimate:
    """Takes up to ``steps`` steps of Levenberg-Marquardt, in every free weight or in K alone."""
    if start.converged:
        return start
    posterior = _Posterior(criterion, start)
    free = posterior.parameters.in_gain if only_gain else posterior.parameters.is_free
    point, damping, converged = posterior.origin, start.damping, False
    for _ in range(steps if np.isfinite(point.misfit) else 0):
        terms = posterior.terms(point.run)
        equations, gain = posterior.equations(point, terms), 0.0
        before = posterior.deviance(point, terms)
        while gain <= 0 and damping < _MAX_DAMPING and np.isfinite(equations.gram).all():
            change, shift = equations.solve(damping, free)
            trial = posterior.at(point.weights + change, point.firsts + shift)
            if (gain := before - posterior.deviance(trial, terms)) > 0:
                point, damping = trial, max(damping / 10, _MIN_DAMPING)
            else:
                damping *= 5
        small = gain < max(_LEAST_GAIN, _LEAST_GAIN_PER_ROW * criterion.count)
        if converged := not gain > 0 or (small and damping < _DAMPING / 30):
            break
    states, (index, valid) = start.states.copy(), criterion.segments
    states[index[valid]] = point.run.features[valid][:, 1 : 1 + start.model.order]
    return replace(
        start,
        model=start.parameters.model(point.weights),
        states=states,
        deviance=posterior.deviance(point, posterior.terms(point.run)),
        converged=converged,
        damping=damping,
    )


@np.errstate(all="ignore")
def plausible_models(
    criterion: Criterion, fit: Estimate, count: int, seed: int
) -> list[StateSpace]:
    """Draws from Laplace's approximation of the posterior, widened by `INFLATION`.

    Along the directions that the log barely fixes, that approximation fails. They are damped until
    a draw fits the log about as well as it should. Each is given in the fit's basis of the state.
    """
    posterior, random = _Posterior(criterion, fit), np.random.default_rng(seed)
    centre, spread = posterior.origin, INFLATION * np.sqrt(posterior.redundancy)
    equations, free = (
        posterior.equations(centre, posterior.terms(centre.run)),
        fit.parameters.is_free,
    )
    size = int(free.sum())
    models, damping = list[StateSpace](), _MIN_DAMPING
    most = min(_MAX_DEVIANCE_RATIO * spread**2 * size, criterion.count * np.log(_MAX_ERROR_RATIO))
    while len(models) < count:
        change, shift = equations.draw(damping, spread * random.normal(size=size), free)
        trial = posterior.at(centre.weights + change, centre.firsts + shift)
        if trial.misfit - centre.misfit < most:
            models.append(_aligned(criterion, fit, centre, trial))
        elif (damping := 10 * damping) > _MAX_DAMPING:
            models.append(fit.model)
    return models


def _aligned(criterion: Criterion, fit: Estimate, centre: _Point, draw: _Point) -> StateSpace:
    """A draw in the basis in which its states are nearest to the fit's, so that they share them."""
    terms = 1 + fit.model.order
    known, own = (p.run.features[criterion.counted][:, :terms] for p in (centre, draw))
    shift = np.linalg.lstsq(known, (own - known)[:, 1:], rcond=1e-6)[0]
    left, scales, right = np.linalg.svd(np.eye(terms - 1) + shift[1:].T)
    basis = left * scales.clip(_LEAST_SCALE) @ right
    model = fit.parameters.model(draw.weights).in_basis(shift[0], basis)
    # A free run says nothing of the innovation gain.
    return (
        replace(model, innovation_gain=fit.model.innovation_gain) if criterion.free_run else model
    )


def _redundancy(errors: Array, length: int) -> float:
    """How many successive errors of a free run say as much as one independent error."""
    if not length:
        return 1.0
    correlation = np.nan_to_num((errors[1:] * errors[:-1]).sum() / (errors**2).sum())
    return _CORRELATION_FACTOR * float(
        np.clip((1 + correlation) / (1 - correlation + 1e-9), 1, length / 4)
    )


def _damped(gram: Array, damping: float) -> Array:
    """Marquardt's scaling, with a floor for the weights on which nothing depends as yet."""
    diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
    diagonal = diagonal + 1e-6 * diagonal.mean(-1, keepdims=True) + 1e-9
    return gram + damping * diagonal[..., None] * np.eye(gram.shape[-1])
