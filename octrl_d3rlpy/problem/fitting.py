"""Poses a control problem from logs, in two passes: one to tune on, and one to fit on every row."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..identification.dynamics import Dynamics
from ..identification.free_run import runs_away
from ..identification.logged_data import KeptLog, LoggedData
from ..identification.normaliser import Normaliser
from ..identification.plant import PlantModel
from ..identification.structure import LINEAR, choose_dynamics
from ..identification.summary import DatasetSummary, summarise
from ..numerics.ridge import NormalEquations
from ..records import copy_to
from ..signals.columns import Columns
from ..signals.transitions import Source, Transitions
from .control_problem import ControlProblem, Problem
from .objective import ObjectiveSpec
from .rewards.formula import RewardFormula
from .rewards.regression import REWARD_CHOICES, RewardRegression
from .rewards.selection import choose_regression
from .scaling import RewardScaling, required
from .settings import Settings, warn_unused

# The fewest transitions of a fit: one to hold out, and four to fit on.
_MIN_TRANSITIONS = 5


def fit_problem(
    source: Source,
    settings: Settings,
    device: torch.device | str = "cpu",
    subsampled_from: Source | None = None,
    formula: RewardFormula | None = None,
    columns: Columns | None = None,
) -> ControlProblem:
    """Identifies the plant, and learns the reward unless its formula is known.

    Args:
        source: The data.
        settings: What not to choose from them.
        device: Where the model lives.
        subsampled_from: The whole log, if ``source`` is part of it. It is only used to tell how
            the logging policy fared, and to test the model on consecutive rows.
        formula: That gave the logged rewards.
        columns: Gives the set-points and the disturbances, if there are any.
    """
    summary = _summary(source, settings, device, columns)
    normaliser, landmarks = Normaliser.fit(summary, columns)

    def fitted(pins: dict[str, Any]) -> tuple[Dynamics, RewardRegression | None]:
        dynamics = choose_dynamics(summary, normaliser, landmarks, pins, settings.effort)
        regression = (
            None if formula else _regression(summary, dynamics, landmarks, settings, columns)
        )
        return _accumulate(source, summary, dynamics, regression)

    _warn_of_reward_pins(settings, formula)
    dynamics, regression = fitted(settings.pins)
    if (
        summary.stretches
        and LINEAR.keys().isdisjoint(settings.pins)
        and not settings.pin("network")
        and runs_away(dynamics, summary.stretches)
    ):
        dynamics, regression = fitted(settings.pins | LINEAR | {"metric_rounds": 0})
    whole = summary
    if subsampled_from is not None and subsampled_from is not source:
        whole = summarise(subsampled_from, settings.seed, device, normaliser.setpoints)
    summary = replace(summary, stretches=whole.stretches)
    plant = PlantModel.assemble(summary, whole.behaviour, dynamics, landmarks, settings.diffusion)
    return ControlProblem(plant, _spec(settings, regression, formula))


def fit_objective(
    source: Source,
    settings: Settings,
    device: torch.device | str,
    formula: RewardFormula | None,
    columns: Columns,
) -> tuple[KeptLog, ObjectiveSpec]:
    """`fit_problem` without the one-step model, for a plant that has a model of another kind."""
    own = {name: value for name, value in settings.pinned.items() if name in REWARD_CHOICES}
    settings = replace(settings, length_scale=None, ridge=None, pinned=own)
    summary = _summary(source, settings, device, columns)
    (normaliser, landmarks), regression = Normaliser.fit(summary, columns), None
    _warn_of_reward_pins(settings, formula)
    if formula is None:
        # A reward may be paid on arrival, and a linear forecast of that tells whether it is.
        forecast = choose_dynamics(summary, normaliser, landmarks, LINEAR | {"robust": False})
        normaliser = forecast.normaliser
        regression = _regression(summary, forecast, landmarks, settings)
    data = KeptLog(summary.without_runs, summary.behaviour, normaliser, landmarks)
    return data, _with_rewards(data, _spec(settings, regression, formula), source)


def update_problem(
    problem: Problem[Any], source: Source, scaling: RewardScaling | None = None
) -> ControlProblem:
    """Adds new data, keeping every hyperparameter. The old data are not needed."""
    old, (data, spec) = problem.plant, _update_log(problem, source)
    dynamics, regression = _accumulate(source, data.summary, old.dynamics, spec.regression)
    plant = PlantModel.assemble(data.summary, data.behaviour, dynamics, data.cover, old.diffusion)
    scaled = spec.scaled and _with_rewards(plant, spec.scaled, source, required(scaling))
    return ControlProblem(plant, replace(spec, regression=regression, scaled=scaled))


def update_objective(problem: Problem[Any], source: Source) -> tuple[KeptLog, ObjectiveSpec]:
    """`update_problem` for what `fit_objective` gave."""
    data, spec = _update_log(problem, source)
    return data, _with_rewards(data, spec, source)


def _update_log(problem: Problem[Any], source: Source) -> tuple[KeptLog, ObjectiveSpec]:
    old, spec = problem.data, problem.spec
    new = summarise(source, old.summary.seed, old.device, old.normaliser.setpoints)
    if spec.regression is None and spec.as_logged and not earns_logged_rewards(problem, new.sample):
        warnings.warn(
            "The new data's rewards are not those of the model's formula, which is kept. For "
            "another reward use with_reward.",
            stacklevel=2,
        )
        spec = replace(spec, as_logged=False)
    return KeptLog.of(old.summary.merge(new), old.behaviour + new.behaviour, old.normaliser), spec


def _summary(
    source: Source, settings: Settings, device: torch.device | str, columns: Columns | None
) -> DatasetSummary:
    """The first pass, and the checks that it allows."""
    setpoints = columns.embedded_indices(columns.setpoints) if columns else ()
    summary = summarise(source, settings.seed, device, setpoints)
    if len(summary.sample) < _MIN_TRANSITIONS:
        raise ValueError(
            f"Only {len(summary.sample)} transitions have a next state; the dynamics need at least "
            f"{_MIN_TRANSITIONS}, and usually thousands. Log more consecutive rows."
        )
    settings.check(summary.sample.states.shape[1])
    return summary


def _regression(
    summary: DatasetSummary,
    dynamics: Dynamics,
    landmarks: Tensor,
    settings: Settings,
    columns: Columns | None = None,
) -> RewardRegression:
    held = dynamics.validation.runs
    return choose_regression(summary, dynamics, landmarks, held, settings, columns)


def _warn_of_reward_pins(settings: Settings, formula: RewardFormula | None) -> None:
    for name in filter(settings.pins.get, REWARD_CHOICES if formula else ()):
        warn_unused(name, "the reward is a formula and is not regressed")


def earns_logged_rewards(problem: Problem[Any], rows: Transitions) -> bool:
    """Whether the objective gives these rows their logged rewards, to the precision of float32."""
    rewards = problem.objective.reward(rows.states, rows.actions, rows.next_states)
    return torch.allclose(rewards, rows.rewards, rtol=1e-4, atol=1e-4 * problem.objective.scale)


def scaled_objective(
    plant: PlantModel,
    source: Source,
    settings: Settings,
    formula: RewardFormula | None,
    scaling: RewardScaling,
    columns: Columns | None = None,
) -> ObjectiveSpec:
    """The objective of the scaled rewards, on a plant that `fit_problem` identified."""
    settings = replace(
        settings,
        action_cost=scaling.cost(settings.action_cost),
        requirements=scaling.requirements(settings.requirements),
    )
    if formula and (scaled := scaling.formula(formula, plant.sample)):
        return _spec(settings, None, scaled)
    summary, held = scaling.summary(plant.summary), scaling.rows(plant.dynamics.validation.runs)
    regression = choose_regression(
        summary, plant.dynamics, plant.unit_landmarks, held, settings, columns
    )
    return _with_rewards(plant, _spec(settings, regression, None), source, scaling)


def _with_rewards(
    data: LoggedData, spec: ObjectiveSpec, source: Source, scaling: RewardScaling | None = None
) -> ObjectiveSpec:
    """Adds to an objective's regression the rows that ``data`` has already taken in."""
    if spec.regression is None:
        return spec
    of_shard = partial(_reward_equations, data.normaliser, spec.regression, scaling)
    equations = source.reduce(
        of_shard, NormalEquations.__add__, "scaling" if scaling else "fitting"
    )
    summary = scaling.summary(data.summary) if scaling else data.summary
    return replace(spec, regression=spec.regression.add(equations, summary))


def _spec(
    settings: Settings, regression: RewardRegression | None, formula: RewardFormula | None
) -> ObjectiveSpec:
    reward, action_terms = formula.split() if formula else (None, None)
    return ObjectiveSpec(
        gamma=settings.gamma,
        regression=regression,
        reward=reward,
        action_cost=settings.action_cost or action_terms,
        action_low=settings.action_low,
        action_high=settings.action_high,
        as_logged=settings.action_cost is None,
        requirements=settings.requirements,
    )


def _accumulate(
    source: Source, summary: DatasetSummary, dynamics: Dynamics, reward: RewardRegression | None
) -> tuple[Dynamics, RewardRegression | None]:
    """The second pass: adds every transition of ``source`` to the regressions."""
    motion, *rewards = source.reduce(partial(_equations, dynamics, reward), _add, "fitting")
    return dynamics.add(motion), reward and reward.add(rewards[0], summary)


def _equations(
    dynamics: Dynamics, reward: RewardRegression | None, rows: Transitions
) -> list[NormalEquations]:
    rows = _beside(rows, dynamics.normaliser)
    rewards = [reward.summarise(dynamics.normaliser, rows)] if reward else []
    return [dynamics.summarise(rows), *rewards]


def _reward_equations(
    normaliser: Normaliser,
    reward: RewardRegression,
    scaling: RewardScaling | None,
    rows: Transitions,
) -> NormalEquations:
    rows = _beside(rows, normaliser)
    return reward.summarise(normaliser, scaling.rows(rows) if scaling else rows)


def _add(left: list[NormalEquations], right: list[NormalEquations]) -> list[NormalEquations]:
    return [a + b for a, b in zip(left, right, strict=True)]


def _beside(rows: Transitions, normaliser: Normaliser) -> Transitions:
    device = normaliser.centre.device
    return rows if rows.states.device == device else copy_to(rows, device)
