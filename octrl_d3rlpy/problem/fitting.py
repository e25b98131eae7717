"""Poses a control problem from logs, in two passes: one to tune on, and one to fit on every row."""

import warnings
from dataclasses import replace
from functools import partial

import torch

from ..identification.dynamics import Dynamics
from ..identification.free_run import runs_away
from ..identification.normaliser import Normaliser, landmarks_of
from ..identification.plant import PlantModel
from ..identification.structure import LINEAR, choose_dynamics
from ..identification.summary import DatasetSummary, summarise
from ..numerics.ridge import NormalEquations
from ..records import copy_to
from ..signals.columns import Columns
from ..signals.transitions import Source, Transitions
from .control_problem import ControlProblem
from .objective import ObjectiveSpec
from .rewards.formula import RewardFormula
from .rewards.regression import REWARD_CHOICES, RewardRegression
from .rewards.selection import choose_regression
from .scaling import RewardScaling
from .settings import Settings, warn_unused

# One to hold out, and four to fit on.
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
    setpoints = columns.embedded_indices(columns.setpoints) if columns else ()
    summary = summarise(source, settings.seed, device, setpoints)
    if len(summary.sample) < _MIN_TRANSITIONS:
        raise ValueError(
            f"Only {len(summary.sample)} transitions have a next state; the dynamics need at least "
            f"{_MIN_TRANSITIONS}, and usually thousands. Log more consecutive rows."
        )
    settings.check(summary.sample.states.shape[1])
    normaliser, landmarks = Normaliser.fit(summary, columns)
    dynamics = choose_dynamics(summary, normaliser, landmarks, settings.pins, settings.effort)
    regression = None
    if formula is None:
        regression = choose_regression(
            summary, dynamics, landmarks, dynamics.validation.runs, settings
        )
    else:
        for name in filter(settings.pins.get, REWARD_CHOICES):
            warn_unused(name, "the reward is a formula and is not regressed")
    dynamics, regression = _accumulate(source, summary, dynamics, regression)
    if (
        summary.stretches
        and LINEAR.keys().isdisjoint(settings.pins)
        and not settings.pin("network")
        and runs_away(dynamics, summary.stretches)
    ):
        linear = replace(settings, pinned=settings.pinned | LINEAR | {"metric_rounds": 0})
        return fit_problem(source, linear, device, subsampled_from, formula, columns)
    whole = summary
    if subsampled_from is not None and subsampled_from is not source:
        whole = summarise(subsampled_from, settings.seed, device, setpoints)
    summary = replace(summary, stretches=whole.stretches)
    plant = PlantModel.assemble(summary, whole.behaviour, dynamics, landmarks, settings.diffusion)
    return ControlProblem(plant, _spec(settings, regression, formula))


def update_problem(problem: ControlProblem, source: Source) -> ControlProblem:
    """Adds new data, keeping every hyperparameter. The old data are not needed."""
    old, spec = problem.plant, problem.spec
    new = summarise(source, old.summary.seed, old.device, old.normaliser.setpoints)
    summary = old.summary.merge(new)
    landmarks = landmarks_of(
        old.normaliser.normalise(summary.sample.states), old.normaliser.exogenous
    )
    dynamics, regression = _accumulate(source, summary, old.dynamics, spec.regression)
    behaviour = old.behaviour + new.behaviour
    plant = PlantModel.assemble(summary, behaviour, dynamics, landmarks, old.diffusion)
    if regression is None and spec.as_logged and not earns_logged_rewards(problem, new.sample):
        warnings.warn(
            "The new data's rewards are not those of the model's formula, which is kept. For "
            "another reward use with_reward.",
            stacklevel=2,
        )
        spec = replace(spec, as_logged=False)
    return ControlProblem(plant, replace(spec, regression=regression))


def earns_logged_rewards(problem: ControlProblem, rows: Transitions) -> bool:
    """Whether the objective gives these rows their logged rewards, to the precision of float32."""
    rewards = problem.objective.reward(rows.states, rows.actions, rows.next_states)
    return torch.allclose(rewards, rows.rewards, rtol=1e-4, atol=1e-4 * problem.objective.scale)


def fit_scaled(
    plant: PlantModel,
    source: Source,
    settings: Settings,
    formula: RewardFormula | None,
    scaling: RewardScaling,
) -> ControlProblem:
    """Poses, on a plant that `fit_problem` identified, the problem of the scaled rewards."""
    settings = replace(settings, action_cost=scaling.cost(settings.action_cost))
    if formula and (scaled := scaling.formula(formula, plant.sample)):
        return ControlProblem(plant, _spec(settings, None, scaled))
    summary, held = scaling.summary(plant.summary), scaling.rows(plant.dynamics.validation.runs)
    regression = choose_regression(
        summary, plant.dynamics, plant.coverage.landmarks, held, settings
    )
    return update_scaled(plant, _spec(settings, regression, None), source, scaling)


def update_scaled(
    plant: PlantModel, spec: ObjectiveSpec, source: Source, scaling: RewardScaling
) -> ControlProblem:
    """Adds to a scaled objective the data that ``plant`` has already taken in."""
    if spec.regression is None:
        return ControlProblem(plant, spec)
    summarise_shard = partial(_scaled_equations, plant.normaliser, spec.regression, scaling)
    equations = source.reduce(summarise_shard, NormalEquations.__add__, "scaling")
    regression = spec.regression.add(equations, scaling.summary(plant.summary))
    return ControlProblem(plant, replace(spec, regression=regression))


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


def _scaled_equations(
    normaliser: Normaliser, reward: RewardRegression, scaling: RewardScaling, rows: Transitions
) -> NormalEquations:
    return reward.summarise(normaliser, scaling.rows(_beside(rows, normaliser)))


def _add(left: list[NormalEquations], right: list[NormalEquations]) -> list[NormalEquations]:
    return [a + b for a, b in zip(left, right, strict=True)]


def _beside(rows: Transitions, normaliser: Normaliser) -> Transitions:
    device = normaliser.centre.device
    return rows if rows.states.device == device else copy_to(rows, device)
