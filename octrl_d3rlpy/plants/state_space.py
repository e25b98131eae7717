"""The state-space model as a plant. It meets its own one-step errors on the log again."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from ..identification.logged_data import KeptLog
from ..identification.state_space.forecaster import forecaster_of
from ..identification.state_space.forecasting import filtered
from ..identification.state_space.plant import PLAUSIBLE_MODELS, StateSpacePlant
from ..identification.state_space.scaling import normalised_rows, signals_of
from ..identification.state_space.signals import Signals
from ..identification.state_space.stiction import Stiction
from ..identification.stretches import rows_left
from ..numerics.batches import Array, Index
from ..records import record
from ..runtime.actions import ActionSet
from ..runtime.delays import DelayLine
from ..runtime.forecasters import StateSpaceForecaster
from ..runtime.state_space import FAR, StateSpace
from ..signals.columns import Columns
from ..signals.transitions import Transitions
from .base import FIT, FittedPlant, Plant
from .scenario import Scenario
from .simulation import ResumableSimulation

# Rows beyond twice the dead time at which the held-out error is taken: an action has shown by then.
# Borrowed noise also skips this many rows beyond the dead time, while the filter settles.
_LEAD = 16
# Pieces of the logged noise that runs from given starts share: a budget.
_NOISES = 8
# Rows that a filter reads to find the state at a logged row: enough to forget its first guess.
_WARM_UP = 64
_TESTS = "stiction", "friction", "drift"


class Replay(NamedTuple):
    """What a batch of runs starts from and meets, normalised. The last of each series holds on.

    Attributes:
        state: Shape (runs, n).
        actions: The last ``dead_time + 1``, the oldest first and as the stem stood;
            shape (rows, runs, m).
        rows: Observations, for their set-points and disturbances; shape (steps, runs, columns).
        innovations: Shape (steps, runs, p); they repeat.
    """

    state: Array
    actions: Array
    rows: Array
    innovations: Array


@record("HiddenStatePlant")
@dataclass(frozen=True)
class HiddenStatePlant(FittedPlant):
    """A state-space model beside its log. It holds throughout the logged ranges.

    Attributes:
        fit: The model, with what is known of its errors.
        is_observed: Whether an observation was declared to be the whole state.
    """

    variants: ClassVar[int] = PLAUSIBLE_MODELS
    replays_log: ClassVar[bool] = True

    data: KeptLog
    fit: StateSpacePlant
    is_observed: bool

    @property
    def columns(self) -> Columns:
        return self.fit.scales.columns

    @property
    def log(self) -> Transitions:
        assert self.data.summary.stretches is not None
        return self.data.summary.stretches

    @property
    def error(self) -> float:
        return self.fit.relative_error(2 * self.fit.model.dead_time + _LEAD)

    @property
    def choices(self) -> dict[str, Any]:
        return {"observer": "kalman"} | self.fit.choices

    @property
    def forecast_errors(self) -> dict[str, Array]:
        fit, spreads = self.fit, self.fit.scales.outputs(self.fit.scales.spread)
        linear = {} if fit.model.is_linear else {"The best linear model": fit.linear_errors}
        errors = {"This model": fit.errors} | linear | {"Predicting no change": fit.unchanged}
        return {title: spreads * each for title, each in errors.items()}

    @property
    def has_memory(self) -> bool:
        return not self.is_observed

    @property
    def forecaster(self) -> StateSpaceForecaster:
        return forecaster_of(self.fit, len(self.log))

    @property
    def has_loads(self) -> bool:
        return bool(self.fit.loads)

    @cached_property
    def sign_doubt(self) -> str | None:
        if self.fit.is_disputed:
            return (
                "Two kinds of model fit the log about as well, and their gains differ by over a "
                "factor of 2, so no loop can be called stable. Log larger set-point changes."
            )
        if (action := self.fit.action_in_doubt()) is None:
            return None
        return (
            f"The log leaves in doubt which way {self.columns.action[action]!r} moves the sensors, "
            "so no loop can be called stable. Log larger changes of the set-points or of that "
            "action, or give gain_signs."
        )

    @property
    def sticking(self) -> Plant | None:
        return _Sticking(self) if self.fit.stiction else None

    @property
    def play(self) -> Array:
        stiction, radius = self.fit.stiction, self.fit.scales.action_radius
        return np.array([stiction.band, stiction.shortfall]) * radius if stiction else super().play

    @property
    def faults(self) -> dict[str, str | None]:
        fit = self.fit
        found: dict[str, str | None] = dict.fromkeys(_TESTS if fit.loads else ())
        if fit.stiction:
            found["stiction"] = fit.stiction.described(
                self.columns.action, fit.scales.action_radius
            )
        if names := " and ".join(repr(self.columns.action[j]) for j in fit.rubbing):
            found["friction"] = (
                f"There is dry friction against {names}. The model follows that only roughly, so "
                "near a set-point the loop may stick or hunt, though the simulation does not."
            )
        if fit.gain_drift:
            found["drift"] = (
                f"The plant's gain drifts by about {fit.gain_drift:.0%} from one part of the log "
                "to another. Fit on the recent runs, or raise gain_margin to cover it."
            )
        return found

    @property
    def sizes(self) -> tuple[Array, Array]:
        return self.fit.scales.spread, self.fit.scales.action_radius

    def _rows(self, states: Tensor) -> Array:
        return self.fit.scales.normalise(self.columns.restore(states).cpu().numpy())

    def _states(self, rows: Array) -> Tensor:
        observations = self.fit.scales.denormalise(rows)
        return self.columns.embed(self.data.normaliser.centre.new_tensor(observations))

    def support(self, states: Tensor, actions: Tensor | None) -> Tensor:
        u = None if actions is None else self.fit.scales.normalise_actions(actions.cpu().numpy())
        return states.new_tensor(self.fit.support(self._rows(states), u))

    def step(self, states: Tensor, actions: Tensor) -> Tensor:
        model, scales, rows = self.fit.model, self.fit.scales, self._rows(states)
        drive = model.drive(scales.normalise_actions(actions.cpu().numpy()))
        x = model.step(model.features(self.fit.state_at(rows), scales.disturbances(rows)), drive)
        outputs = model.output(model.features(x, scales.disturbances(rows)))
        return self._states(scales.with_outputs(rows, outputs))

    def simulate(self, observations: Array, actions: Array, warmup: int) -> Array:
        return self.fit.simulate(observations, actions, warmup)

    def trim(self, observation: Array, actions: ActionSet) -> Array:
        scales = self.fit.scales
        return scales.denormalise_actions(self.fit.at_rest(scales.normalise(observation[None]))[1])[
            0
        ]

    def start(
        self, scenario: Scenario, members: Index = FIT, noisy: bool = True, seed: int = 0
    ) -> "_StateSpaceSimulation":
        """A run without noise is also without stiction, so that it has slopes and margins."""
        return self._start(scenario, members, noisy, self.fit.stiction if noisy else None)

    def _start(
        self, scenario: Scenario, members: Index, noisy: bool, stiction: Stiction | None
    ) -> "_StateSpaceSimulation":
        """Each model meets the loads that would explain the log, were it the true one."""
        if self.has_loads and noisy and scenario.heads is not None:
            index, models = scenario.logged_rows(self.data), (self.fit.model, *self.fit.plausible)
            replays = [self._logged(index, models[member]) for member in members]
        else:
            replays = [self.replay(scenario, noisy)] * len(members)
        runs = scenario.repeated(len(members))
        return _StateSpaceSimulation(self, runs, replays, members, stiction)

    def replay(self, scenario: Scenario, noisy: bool = True) -> Replay:
        """From given starts the plant is as nearly at rest as they allow."""
        if scenario.heads is not None:
            logged = self._logged(scenario.logged_rows(self.data))
            return logged if noisy else logged._replace(innovations=0 * logged.innovations)
        fit, rows = self.fit, self._rows(scenario.starts)
        states, held = fit.at_rest(rows)
        if scenario.applied is not None:
            held = fit.scales.normalise_actions(scenario.applied.cpu().numpy())
        noise = np.zeros((1, len(rows), len(fit.noise)))
        if noisy:
            noise = self._borrowed_noise(scenario.horizon)[:, np.arange(len(rows)) % _NOISES]
        return Replay(states, held[None].repeat(fit.model.dead_time + 1, 0), rows[None], noise)

    def _borrowed_noise(self, horizon: int) -> Array:
        """Pieces of the longest logged stretch's."""
        left = rows_left(self.log).cpu().numpy()
        first, length = left.argmax(), left.max() + 1
        settled = min(self.fit.model.dead_time + _LEAD, length // 4)
        heads = first + np.linspace(settled, max(length - horizon, settled), _NOISES).astype(int)
        pieces = Scenario(self.log.states[heads], horizon, heads)
        return self._logged(pieces.logged_rows(self.data)).innovations

    @cached_property
    def _signals(self) -> Signals:
        """With the stems, if any sticks."""
        signals = signals_of(self.fit.scales, self.log)
        return self.fit.stiction.behind(signals) if self.fit.stiction else signals

    def _logged(self, index: Index, model: StateSpace | None = None) -> Replay:
        """The log's own rows ``index``, shape (steps, runs), with all that disturbed them."""
        fit, model, signals = self.fit, model or self.fit.model, self._signals
        # With loads the predictor is the filter, once that has settled, and is many times quicker.
        first, steps = index[0] - signals.age[index[0]], 1 if self.has_loads else len(index)
        states = np.empty((steps, len(first), model.order))
        warm_ups, u = np.minimum(index[0] - first, _WARM_UP), signals.delayed(model.dead_time)
        for warm_up in np.unique(warm_ups):
            runs = warm_ups == warm_up
            read = index[0, runs] + np.arange(-max(warm_up, 1), steps - 1)[:, None]
            read = np.maximum(read, first[runs])
            known = signals.outputs[read], u[read], signals.disturbances[read]
            found = filtered(model, fit.noise, fit.anchors, *known)
            states[:, runs] = np.array(list(found))[-steps:]
        readings, disturbances = signals.outputs[index], signals.disturbances[index]
        if self.has_loads:
            features = model.unroll(states[0], model.drive(u[index]), disturbances, readings)
        else:
            features = model.features(states, disturbances)
        errors = readings - model.output(features)
        past = np.maximum(index[0] + np.arange(-model.dead_time - 1, 0)[:, None], first)
        rows = normalised_rows(fit.scales, self.log)[index]
        given = fit.scales.normalise_actions(self.log.actions.cpu().numpy()[past[1:]])
        return Replay(states[0], np.concatenate([signals.actions[past[:1]], given]), rows, errors)


@dataclass(frozen=True)
class _Sticking(Plant):
    """With its sticking valves, and with no noise or loads."""

    variants: ClassVar[int] = PLAUSIBLE_MODELS

    plant: HiddenStatePlant

    @property
    def error(self) -> float:
        return self.plant.error

    def start(
        self, scenario: Scenario, members: Index = FIT, noisy: bool = True, seed: int = 0
    ) -> "_StateSpaceSimulation":
        return self.plant._start(scenario, members, False, self.plant.fit.stiction)


class _StateSpaceSimulation(ResumableSimulation):
    """Its own state is the identified model's, which has no physical meaning."""

    pays_on_arrival = False

    def __init__(
        self,
        plant: HiddenStatePlant,
        scenario: Scenario,
        replays: list[Replay],
        members: Index,
        stiction: Stiction | None,
    ) -> None:
        fit, self._plant, self._scales = plant.fit, plant, plant.fit.scales
        replay = replays[0]
        past = self._scales.denormalise_actions(replay.actions).repeat(len(members), 1)
        _, *pending = given = scenario.starts.new_tensor(past)
        super().__init__(plant.data, plant.columns, scenario, resting=given[-1])
        self._pending = DelayLine(pending)
        self._models = [(fit.model, *fit.plausible)[member] for member in members]
        self._rows, self._x = replay.rows, [each.state for each in replays]
        self._innovations = np.stack([each.innovations for each in replays], 1)
        self._stiction, self._stems = stiction, replay.actions[0].repeat(len(members), 0)
        self._read(0)

    def _read(self, time: int) -> Tensor:
        rows, scales = self._rows[min(time, len(self._rows) - 1)], self._scales
        self._noise = self._innovations[time % len(self._innovations)]
        self._features = [
            model.features(x, scales.disturbances(rows))
            for model, x in zip(self._models, self._x, strict=True)
        ]
        outputs = [m.output(f) for m, f in zip(self._models, self._features, strict=True)]
        readings = scales.with_outputs(rows, np.array(outputs) + self._noise)
        return self._plant._states(readings.swapaxes(0, 1).reshape(-1, rows.shape[1]))

    def _advance(self, actions: Tensor, time: int) -> Tensor:
        u = self._scales.normalise_actions(actions.cpu().numpy())
        if self._stiction:
            u = self._stems = self._stiction.moved(self._stems, u)
        each = u.reshape(-1, len(self._models), u.shape[1]).swapaxes(0, 1)
        self._x = [
            (m.step(features, m.drive(own)) + noise @ m.innovation_gain.T).clip(-FAR, FAR)
            for m, features, own, noise in zip(
                self._models, self._features, each, self._noise, strict=True
            )
        ]
        return self._read(time + 1)

    def _state(self) -> tuple[Array, Array]:
        (x,) = self._x
        return x, np.ones(x.shape[1])

    def _resume(self, state: Array, observations: Array) -> Tensor:
        self._rows, self._x = self._scales.normalise(observations)[None], [state]
        self._innovations = 0 * self._noise[None, :, :1]
        return self._read(0)
