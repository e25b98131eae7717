"""Release 1's `World` and its parts: the members that take code, and the old forms of calls."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ...identification.coverage import Coverage
from ...identification.dynamics import Dynamics
from ...identification.logged_data import KeptLog
from ...identification.normaliser import Normaliser
from ...identification.plant import PlantModel
from ...identification.structure import choose_dynamics
from ...identification.summary import DatasetSummary
from ...numerics.linalg import NULL_VARIANCE
from ...numerics.model_selection import Hyperparameters
from ...numerics.ridge import NormalEquations, Regression
from ...numerics.sampling import Rng
from ...ope import verdict
from ...problem.control_problem import ControlProblem
from ...problem.costs import ActionCost
from ...problem.fitting import update_problem
from ...problem.objective import ObjectiveSpec
from ...problem.rewards.function import FunctionReward
from ...problem.rewards.regression import RegressedReward, RewardRegression
from ...problem.rewards.selection import choose_regression
from ...problem.settings import Settings
from ...signals.transitions import Source, Transitions

Rows: TypeAlias = Tensor | slice

# A World's fields in order, and the names of those that the plant now holds.
_FIELDS = "settings survey logbook dynamics coverage termination reward_fit own_reward"
_ON_PLANT = {"survey": "summary", "logbook": "behaviour"} | {
    name: name for name in ("dynamics", "coverage", "termination")
}


def whitening(centred: Tensor, floor: float = NULL_VARIANCE) -> Tensor:
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(centred))
    keep = variances > floor * variances[-1].clamp(min=1e-12)
    return axes[:, keep] / variances[keep].sqrt()


def usual_horizon(world: ControlProblem) -> int:
    return verdict.usual_horizon(world.data)


class _GivenRows(DatasetSummary):
    """A summary whose sample and held-out runs were chosen by the caller."""

    def holdout(self) -> Transitions:
        return self.runs


def _summary(sample: Transitions, runs: Transitions | None = None, seed: int = 0) -> _GivenRows:
    summary = _GivenRows.of(sample, seed)
    return replace(summary, sample=sample, runs=runs or summary.runs, stretches=None, best=None)


def _log(frame: Normaliser, sample: Transitions, landmarks: Tensor) -> KeptLog:
    return KeptLog(summary := _summary(sample), summary.behaviour, frame, landmarks)


def init_world(
    self: ControlProblem, *args: Any, plant: Any = None, spec: Any = None, **parts: Any
) -> None:
    """``dataclasses.replace`` also passes the ``plant`` and the ``spec``, which keep the rest."""
    parts |= dict(zip(_FIELDS.split(), args, strict=False))
    if unknown := parts.keys() - _FIELDS.split():
        raise TypeError(f"A World has no field {min(unknown)!r}.")
    held = {new: parts[old] for old, new in _ON_PLANT.items() if old in parts}
    plant = replace(plant, **held) if plant else PlantModel(**held, diffusion=None)
    spec = spec or ObjectiveSpec(parts["settings"].gamma, None)
    if fit := parts.get("reward_fit"):
        sample, endings = plant.summary.with_best, plant.summary.endings
        fit = replace(fit, sample_rewards=sample.rewards, terminal_rewards=endings.rewards)
        spec = replace(spec, regression=fit)
    if "own_reward" in parts:
        reward = parts["own_reward"]
        if isinstance(reward, RegressedReward):
            reward = replace(reward, normaliser=plant.normaliser)
        spec = replace(spec, reward=reward, as_logged=reward is None and not spec.action_cost)
    if settings := parts.get("settings"):
        summary = replace(plant.summary, seed=settings.seed)
        plant = replace(plant, summary=summary, diffusion=settings.diffusion)
        spec = _under(settings, spec)
    ControlProblem.__init__(self, plant, spec)


def _under(settings: Settings, spec: ObjectiveSpec) -> ObjectiveSpec:
    """No cost in the settings means the logged one, which may be a formula's own terms."""
    cost: Any = settings.action_cost
    if cost is None and not isinstance(spec.action_cost, ActionCost):
        cost, as_logged = spec.action_cost, spec.as_logged
    else:
        as_logged = cost is None and spec.reward is None
    shared = {name: getattr(settings, name) for name in ("gamma", "action_low", "action_high")}
    return replace(spec.changed(**shared), action_cost=cost, as_logged=as_logged)


class WorldMembers:
    @property
    def settings(self: Any) -> Settings:
        spec, plant = self.spec, self.plant
        cost = spec.action_cost if isinstance(spec.action_cost, ActionCost) else None
        settings = Settings(spec.gamma, cost, spec.action_low, spec.action_high)
        return replace(settings, diffusion=plant.diffusion, seed=plant.summary.seed)

    @property
    def own_reward(self: Any) -> RegressedReward | None:
        return None if self.spec.as_logged or self.spec.reward is None else self.reward_model

    @property
    def reward_model(self: Any) -> RegressedReward:
        """Always a regression, even of a reward that is known."""
        reward = self.objective.state_reward
        if not isinstance(reward, RegressedReward | FunctionReward):
            reward = FunctionReward.of(self.state_reward, self.data)
        return reward.approximation if isinstance(reward, FunctionReward) else reward

    def state_reward(self: Any, states: Tensor) -> Tensor:
        actions = self.data.normaliser.action_centre.expand(len(states), -1)
        return self.objective.state_reward(states, actions)

    def draws(self: Any, stream: int = 0) -> Rng:
        return self.data.rng(stream)

    def update(self: Any, source: Source) -> ControlProblem:
        return update_problem(self, source)


class SurveyMembers:
    def split(self: Any) -> tuple[Transitions, Transitions]:
        return self.without(held := self.holdout()), held


class DynamicsMembers:
    @staticmethod
    def tune(
        frame: Normaliser, landmarks: Tensor, train: Transitions, runs: Transitions, s: Settings
    ) -> Dynamics:
        return choose_dynamics(_summary(train, runs, s.seed), frame, landmarks, s.pins, s.effort)


def fit_coverage(cls: Any, dynamics: Dynamics, landmarks: Tensor, sample: Transitions) -> Coverage:
    return cls.fit(dynamics, landmarks, _summary(sample))


class RewardMembers:
    @staticmethod
    def of_function(
        function: Callable[[Tensor], Tensor], frame: Normaliser, landmarks: Tensor, states: Tensor
    ) -> RegressedReward:
        actions, none = frame.action_centre.expand(len(states), -1), 0 * states[:, 0]
        rows = Transitions(states, actions, none, states, none.bool(), ~none.bool())
        return FunctionReward.of(function, _log(frame, rows, landmarks)).approximation

    @staticmethod
    def tune(
        dynamics: Dynamics, landmarks: Tensor, train: Transitions, held: Transitions, s: Settings
    ) -> RewardRegression:
        return choose_regression(_summary(train, held, s.seed), dynamics, landmarks, held, s)


def init_state_reward(
    self: Any,
    model: Regression,
    offset: float,
    low: float,
    high: float,
    on_arrival: bool,
    error: float,
) -> None:
    """It takes normalised states alone, until a World gives it a normaliser."""
    type(self).__init__(self, None, model, offset, low, high, on_arrival, error)


def reward_of_unit(self: RegressedReward, unit: Tensor) -> Tensor:
    return (self.model.affine(unit)[:, 0, 0] + self.offset).clamp(max=self.ceiling)


def init_reward_fit(
    self: Any,
    design: Any,
    hyperparameters: Hyperparameters,
    arrival_model: Regression | None,
    error: float,
    equations: NormalEquations,
) -> None:
    """It has no logged rewards, until a World or `split_reward` gives it some."""
    none = equations.cross[:0, 0]
    type(self).__init__(self, design, hyperparameters, arrival_model, error, equations, none, none)


def add_sums(self: RewardRegression, sums: NormalEquations) -> RewardRegression:
    return replace(self, equations=self.equations + sums)


def split_reward(
    self: RewardRegression, frame: Normaliser, sample: Transitions
) -> tuple[RegressedReward, ActionCost]:
    log = _log(frame, sample, sample.states[:0])
    return replace(self, sample_rewards=sample.rewards).split(log)
