"""The identified plant with hidden state, in the user's own columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.optimize import least_squares

from ...numerics.batches import Array
from ...numerics.linear_systems import step_response
from ...numerics.progress import stage
from ...observers.kalman import Belief, KalmanFilter
from ...records import record
from ...runtime.anchors import Anchors
from ...runtime.delays import delayed
from ...runtime.predictive import EDGE
from ...runtime.scales import Scales
from ...runtime.state_space import StateSpace
from ...signals.columns import Columns
from ...signals.transitions import Transitions
from .candidates import Fitter
from .drift import gain_drift
from .forecasting import anchors_of, filtered, free_run
from .friction import rubbing_actions
from .process import ProcessSelection
from .scaling import rows_per_step, scales_of, signals_of
from .selection import Selection
from .stiction import Stiction
from .subspace import Predictor

#: The most sensors, actions and disturbances of a state-space model, each: a budget.
MAX_CHANNELS = 8
#: Rows that must precede one without a break for it to count towards `MIN_ROWS`.
MIN_STRETCH = 12
#: The fewest such rows from which a state-space model is identified.
MIN_ROWS = 60
#: Draws from the posterior. With the fit itself they make the eight models of an estimate.
PLAUSIBLE_MODELS = 7
# Newton steps to invert a nonlinear sensor: a budget.
_SENSOR_STEPS = 3
# Weight that ties a state of rest to the most similar logged one, against 1 on its motion: small,
# so that it only breaks ties. Its inverse root weighs the error in the readings.
_TETHER = 1e-3
# Rows beyond twice the dead time at which the sign of a step response is compared between models.
_SIGN_ROWS = 100
# The share of the largest gain under which a direction is too weak for its sign to matter.
_WEAK = 0.1


@record("StateSpacePlant")
@dataclass(frozen=True)
class StateSpacePlant:
    """A state-space model with what is known of its errors, all normalised by ``scales``.

    Attributes:
        scales: The roles and units of the columns.
        model: The fit.
        plausible: Others that the log cannot rule out.
        noise: The variance of each sensor's one-step error.
        anchors: Logged states to start a filter from.
        errors: Of held-out forecasts, over leads 1, 2, 3 to 4, 5 to 8, ...; shape (bands, p).
        linear_errors: The same of the best linear model.
        unchanged: The same of predicting no change.
        loads: How many of the states, the last ones, stand for unmeasured loads.
        stiction: Between the actions and the model, if any sticks.
        rows_per_step: In which a logged set-point moved by about its spread; None if none moved.
        is_closed_loop: Whether a controller made the log.
        signs: Those that the fit was given.
        paths: Whether the model is a Box-Jenkins one, whose order cannot be pinned.
        is_disputed: Whether another kind of model fits about as well, with other gains.
        rubbing: The actions that work against dry friction.
        gain_drift: Over the log, as a share; looked for only if there are loads.
    """

    scales: Scales
    model: StateSpace
    plausible: tuple[StateSpace, ...]
    noise: Array
    anchors: Anchors
    errors: Array
    linear_errors: Array
    unchanged: Array
    loads: int = 0
    stiction: Stiction | None = None
    rows_per_step: float | None = None
    is_closed_loop: bool = False
    signs: tuple[tuple[int, int, int], ...] = ()
    paths: bool = False
    is_disputed: bool = False
    rubbing: tuple[int, ...] = ()
    gain_drift: float = 0.0

    @classmethod
    @stage("Fitting a state-space model")
    def identify(
        cls,
        rows: Transitions,
        columns: Columns,
        pins: Mapping[str, Any],
        memory: int | None,
        seed: int,
        signs: Sequence[tuple[int, int, int]] = (),
        is_hidden: bool = True,
        under_relay: bool = False,
    ) -> Self:
        """Finds whichever of ``order``, ``dead_time`` and ``nonlinear`` are not pinned.

        Args:
            rows: In logged order.
            columns: Their roles.
            pins: What the user fixed.
            memory: The longest dead time to look for; by default, what the log allows.
            seed: Of every random choice.
            signs: As `Settings.gain_signs`.
            is_hidden: Whether the model may have states that no sensor shows, such as loads.
            under_relay: Whether a relay or a staged controller made the log.
        """
        scales = scales_of(columns, rows)
        signals = signals_of(scales, rows)
        predictor = Predictor.over(signals, memory)
        predictor.require_excitation(columns.action)
        fitter = Fitter(predictor, pins.get("dead_time"), seed)
        selection = Selection(fitter, pins.get("order"), pins.get("nonlinear"))
        known = {(sensor, action): sign for sensor, action, sign in signs}
        process = replace(ProcessSelection.of(selection, known, is_hidden), under_relay=under_relay)
        is_closed_loop = bool(columns.setpoints) or under_relay or selection.is_closed_loop
        is_loaded = is_closed_loop and is_hidden
        chosen, linear = (
            process.under_feedback(bool(columns.setpoints)) if is_loaded else process.in_open_loop()
        )
        fit, selection = chosen.estimate, process.judge(linear.estimate if is_loaded else None)
        usable, signals = selection.fitter.usable, selection.fitter.signals
        fit = fit if (paths := process.is_paths(fit)) else fit.whitened(usable)
        plausible = process.plausible(fit, chosen.free_run, PLAUSIBLE_MODELS, seed)
        return cls(
            scales=scales,
            model=fit.model,
            plausible=tuple(plausible),
            noise=selection.fitter.one_step.noise(fit),
            anchors=anchors_of(signals, fit.model.dead_time, fit.states, usable),
            errors=chosen.errors,
            linear_errors=linear.errors,
            unchanged=selection.everywhere.unchanged[: len(chosen.errors)],
            loads=fit.loads,
            paths=paths,
            is_disputed=is_loaded and process.is_disputed(),
            rubbing=rubbing_actions(process.whole, linear.estimate) if is_hidden else (),
            gain_drift=gain_drift(process.whole, fit) if fit.loads else 0.0,
            stiction=process.stiction or None,
            rows_per_step=rows_per_step(scales, rows),
            is_closed_loop=is_closed_loop,
            signs=tuple(signs),
        )

    @property
    def choices(self) -> dict[str, Any]:
        model = self.model
        return {
            "order": None if self.paths else model.order - self.loads,
            "dead_time": model.dead_time,
            "nonlinear": not model.is_linear,
        }

    def misfit(self, lead: int) -> Array:
        """The held-out error this many rows ahead, less the sensors' noise; shape (p,)."""
        band = min(int(np.ceil(np.log2(max(lead, 1)))), len(self.errors) - 1)
        return np.sqrt((self.errors[band] ** 2 - self.noise).clip(0))

    def relative_error(self, lead: int) -> float:
        """`misfit` as a share of the error of predicting no change, for the median sensor.

        Loads spoil the true model's forecasts too. With them it is instead the spread of the
        plausible models' step responses, as a share of the fit's.
        """
        if self.loads:
            own, *others = self._step_responses(lead)
            spreads = np.sqrt(np.mean((others - own) ** 2, 0).sum(1))
            return float(np.median(spreads / (np.linalg.norm(own, axis=1) + 1e-12)))
        band = min(int(np.ceil(np.log2(max(lead, 1)))), len(self.errors) - 1)
        return float(np.median(self.misfit(lead) / (self.unchanged[band] + 1e-12)))

    def _step_responses(self, rows: int) -> Array:
        """Of the fit's mean tangent and then each other model's, shape (models, p, m)."""
        u, disturbances = np.split(
            self.anchors.rows[:, len(self.noise) :], [len(self.model.gain)], 1
        )
        known = self.anchors.states, u, disturbances
        return np.array(
            [step_response(*m.mean_tangent(*known), rows) for m in (self.model, *self.plausible)]
        )

    def action_in_doubt(self) -> int | None:
        """The action that most drives a direction which some plausible model reverses, if any."""
        own, *others = self._step_responses(2 * self.model.dead_time + _SIGN_ROWS)
        seen, strengths, driven = np.linalg.svd(own, full_matrices=False)
        if not (strong := strengths > _WEAK * strengths[0]).any():
            return 0
        ratios = seen[:, strong].T @ others @ driven[strong].T / strengths[strong, None]
        gains, directions = np.linalg.eig(ratios)
        model, worst = np.unravel_index(gains.real.argmin(), gains.shape)
        moved = np.abs(directions[model, :, worst] @ driven[strong])
        return None if gains.real.min() > 0 else int(moved.argmax())

    def anchors_near(self, rows: Array) -> tuple[Array, Array]:
        """The state and the action of the logged row whose observation is most like each."""
        p, m = len(self.noise), len(self.model.gain)
        unknown = np.full((len(rows), m), np.nan)
        nearest = self.anchors.nearest(
            self.scales.outputs(rows), unknown, self.scales.disturbances(rows)
        )
        return self.anchors.states[nearest], self.anchors.rows[nearest, p : p + m]

    def state_at(self, rows: Array) -> Array:
        """The likeliest state, given one normalised observation alone."""
        kalman = KalmanFilter.without_loads(self.model, self.noise, len(self.model.gain))
        x, covariance = (
            self.anchors_near(rows)[0],
            np.tile(self.anchors.covariance, (len(rows), 1, 1)),
        )
        for _ in range(_SENSOR_STEPS):
            x = kalman.correct(
                Belief(x, covariance), self.scales.outputs(rows), self.scales.disturbances(rows)
            ).belief.mean
        return x

    def at_rest(self, rows: Array) -> tuple[Array, Array]:
        """The states that show these observations and move the least, and the actions for that."""
        p, starts = len(self.noise), np.hstack([self.state_at(rows), self.anchors_near(rows)[1]])
        logged = self.anchors.rows[:, p : p + len(self.model.gain)]
        n, reach = self.model.order, (logged.min(0), logged.max(0))

        def residuals(point: Array, start: Array, row: Array) -> Array:
            u, disturbances = point[n:].clip(*reach), self.scales.disturbances(row)
            outputs, drift = self.unrest(point[:n], u, disturbances)
            misreading = outputs - self.scales.outputs(row)
            return np.hstack([misreading / _TETHER**0.5, drift, _TETHER * (point - start)])

        pairs = zip(starts, rows, strict=True)
        points = np.array([least_squares(residuals, pair[0], args=pair).x for pair in pairs])
        return points[:, :n], points[:, n:].clip(*reach)

    def unrest(self, x: Array, u: Array, disturbances: Array) -> tuple[Array, Array]:
        """The outputs of a state, and its change in a step: what a trim drives to zero."""
        features = self.model.features(x, disturbances)
        return self.model.output(features), self.model.step(features, self.model.drive(u)) - x

    def support(self, rows: Array, u: Array | None) -> Array:
        """1 within the logged ranges. A linear model answers every action alike, so takes any."""
        place = self.scales.outputs(rows)
        place = place if u is None or self.model.is_linear else np.hstack([place, u])
        logged = self.anchors.rows[:, : place.shape[1]]
        beyond = np.maximum(logged.min(0) - place, place - logged.max(0)) / (
            np.ptp(logged, axis=0) + 1e-9
        )
        return 0.5 ** (beyond.max(1).clip(0) / EDGE) ** 2

    def state_after(self, model: StateSpace, rows: Array, actions: Array) -> Array:
        """The state that follows time-first batches of normalised rows and delayed actions."""
        known = self.scales.outputs(rows), actions, self.scales.disturbances(rows)
        *_, last = filtered(model, self.noise, self.anchors, *known)
        return last

    def simulate(self, observations: Array, actions: Array, warmup: int) -> Array:
        """Filters the first rows, and predicts the sensors of the rest. See ``OCTRL.simulate``."""
        scales, observations = self.scales, observations.copy()
        angles = list(scales.columns.angles)
        observations[:warmup, angles] = np.unwrap(observations[:warmup, angles], axis=0)
        rows = scales.normalise(observations)[:, None]
        u = scales.normalise_actions(actions)
        u = delayed(self.stiction.stems(u) if self.stiction else u, self.model.dead_time)[:, None]
        x = self.state_after(self.model, rows[:warmup], u[:warmup])
        outputs = free_run(self.model, x, u[warmup:], scales.disturbances(rows[warmup:]))
        return scales.denormalise(scales.with_outputs(rows[warmup:], outputs))[:, 0]
