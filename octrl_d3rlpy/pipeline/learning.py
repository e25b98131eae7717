"""The ways in which a `Model` is made: from nothing, with more data, or for another objective."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..data.findings import warn
from ..identification.state_space.plant import StateSpacePlant
from ..identification.structure import LINEAR
from ..identification.windowing import through
from ..numerics.threads import single_threaded_numpy
from ..ope.limits import breaches
from ..ope.verdict import BREACH, usual_horizon
from ..paper.controller import PaperController, solve_paper
from ..paper.regressors import KernelRidge
from ..paper.validation import require_memory
from ..problem.control_problem import ControlProblem
from ..problem.costs import ActionCost
from ..problem.fitting import fit_problem, fit_scaled, update_problem, update_scaled
from ..problem.requirements import warn_of_limit
from ..problem.rewards.formula import RewardFormula
from ..problem.rewards.penalised import Penalties
from ..problem.rewards.regression import REWARD_CHOICES
from ..problem.scaling import RewardScaling
from ..problem.settings import DEFAULT_GAMMA, Settings, warn_unused
from ..records import copy_to
from ..signals.columns import Columns
from ..signals.transitions import Source, Transitions
from ..solvers.auto import solve
from ..solvers.discount import choose_discount
from ..solvers.predictive import design_predictive
from .model import Model
from .observer_choice import KALMAN_PINS, choose_observer
from .predictive_model import PredictiveModel

#: A formula, or a function of the embedded states.
Reward = RewardFormula | Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Recipe:
    """How to fit.

    Attributes:
        settings: Of the plant model, the objective and the default method.
        max_samples: Fit on a random subsample of this many transitions; on all if None.
        scaling: Applied to the reward that is optimised.
        paper: The keywords of `solve_paper`, to solve by Algorithm 1; None for the default method.
        device: Where the model lives.
    """

    settings: Settings
    max_samples: int | None = None
    scaling: RewardScaling | None = None
    paper: dict[str, Any] | None = None
    device: str = "cpu"


@single_threaded_numpy()
def learn(
    source: Source,
    columns: Columns,
    recipe: Recipe,
    formula: RewardFormula | None = None,
    inherited: Model | None = None,
) -> Model:
    """Fits from nothing, choosing whatever the recipe leaves open; solves; and tests the fit.

    Args:
        source: The data.
        columns: Their meaning.
        recipe: What was asked for.
        formula: That gave the logged rewards, if it is known.
        inherited: A model whose given reward, if it has one, takes the place of the logged.

    Warns:
        DataWarning: Of each assumption that the log refutes.
    """
    model = _learn(source, columns, recipe, formula, inherited)
    for finding in model.audit.findings:
        warn(finding.message)
    return model


def _learn(
    source: Source,
    columns: Columns,
    recipe: Recipe,
    formula: RewardFormula | None,
    inherited: Model | None,
) -> Model:
    settings, window = recipe.settings, None
    # Recognised set-points keep a feedback law, with all that release 1 could do with one.
    tracks = set(columns.setpoints) - set(columns.recognised) and not recipe.paper
    if settings.memory or settings.requirements or tracks:
        observer = choose_observer(source, columns, settings)
        if isinstance(observer, StateSpacePlant):
            return _learn_predictive(observer, source, recipe, formula)
        window, source = observer if observer.depth else None, through(observer, source)
    else:
        for name in sorted(settings.pins.keys() & {*KALMAN_PINS, "observer", "dead_time", "lags"}):
            warn_unused(name, "the fit has no memory")
    whole = source
    if isinstance(source, Transitions):
        source = source.subsample(recipe.max_samples, settings.seed)
        if recipe.paper and recipe.paper["estimator"] in (None, "kernel_ridge"):
            # Before any work.
            require_memory(KernelRidge(), len(source), torch.device(recipe.device))
    elif recipe.max_samples or recipe.paper:
        raise ValueError(
            'Shards are always used whole. For max_samples or method="paper", use read_log.'
        )
    problem, scaled = fit_problem(source, settings, recipe.device, whole, formula, columns), None
    if recipe.scaling:
        scaled = fit_scaled(problem.plant, source, settings, formula, recipe.scaling)
    if inherited is not None:
        problem = _inherit(problem, inherited.problem)
        scaled = scaled and _inherit(scaled, inherited.optimised)
    if requirements := settings.requirements:
        limits = tuple(
            (columns.embedded_indices([i])[0], low, high) for i, low, high in requirements.limits
        )
        penalties = Penalties(
            requirements.action_rate_cost or (), window.first_action if window else 0, limits
        )
        problem = _penalised(problem, penalties)
        if scaled and recipe.scaling:
            scaled = _penalised(
                scaled, replace(penalties, rate_cost=recipe.scaling.weights(penalties.rate_cost))
            )
    optimised = scaled or problem
    if isinstance(source, Transitions) and recipe.paper:
        rows = copy_to(recipe.scaling.rows(source) if recipe.scaling else source, recipe.device)
        rewards, cost = _state_rewards(optimised, rows), optimised.objective.cost
        paper = solve_paper(rows, rewards, cost, columns.dt or 1.0, **recipe.paper)
        return Model(columns, settings, problem, paper, scaled)
    settings, problem, scaled = _discounted(settings, problem, scaled)
    solved = solve(scaled or problem, settings)
    return _checked(Model(columns, settings, problem, solved, scaled, window))


def _discounted(
    settings: Settings, problem: ControlProblem, scaled: ControlProblem | None
) -> tuple[Settings, ControlProblem, ControlProblem | None]:
    """The three under the discount that the task needs."""
    asked = replace(settings, gamma=DEFAULT_GAMMA) if settings.may_lengthen else settings
    if (gamma := choose_discount(scaled or problem, asked)) == settings.gamma:
        return settings, problem, scaled

    def discounted(old: ControlProblem) -> ControlProblem:
        return replace(old, spec=replace(old.spec, gamma=gamma))

    return replace(settings, gamma=gamma), discounted(problem), scaled and discounted(scaled)


def _penalised(problem: ControlProblem, penalties: Penalties) -> ControlProblem:
    as_logged = problem.spec.as_logged and not penalties.rate_cost
    return replace(problem, spec=replace(problem.spec, penalties=penalties, as_logged=as_logged))


def _checked(model: Model) -> Model:
    """Warns of each limit that a feedback law breaks in its own model."""
    if (requirements := model.settings.requirements).limits:
        runs = model.trajectories(None, None, usual_horizon(model.plant))
        for name, share in breaches(
            requirements, model.columns, model.plant, runs.observations
        ).items():
            if share > BREACH:
                warn_of_limit(name, f"the policy goes past it by {share:.0%} of the logged range")
    return model


def _learn_predictive(
    plant: StateSpacePlant, source: Source, recipe: Recipe, formula: RewardFormula | None
) -> Model:
    if recipe.scaling:
        warnings.warn(
            "reward_scaler is not used, since the policy is a planner. Leave it out, and write any "
            "scaling into the reward.",
            stacklevel=2,
        )
    # The one-step model only carries the objective and the log here, so the simplest will do.
    pins = {name: value for name, value in recipe.settings.pinned.items() if name in REWARD_CHOICES}
    plain = replace(
        recipe.settings, length_scale=None, ridge=None, pinned=pins | LINEAR | {"robust": False}
    )
    columns = plant.scales.columns
    problem = fit_problem(source, plain, recipe.device, None, formula, columns)
    return _planning(plant, problem, recipe.settings)


def _planning(plant: StateSpacePlant, problem: ControlProblem, settings: Settings) -> Model:
    policy = design_predictive(plant, problem, settings)
    return PredictiveModel(plant.scales.columns, settings, problem, policy)


@single_threaded_numpy()
def extend(model: Model, source: Source, scaling: RewardScaling | None) -> Model:
    """Adds transitions to a model and solves again, keeping the choices that it made."""
    source = through(model.window, source) if model.window else source
    problem, scaled = update_problem(model.problem, source), None
    if isinstance(model, PredictiveModel) and (log := problem.plant.summary.stretches):
        choices, seed = model.solved.plant.choices, model.settings.seed
        return _planning(
            StateSpacePlant.identify(log, model.columns, choices, None, seed),
            problem,
            model.settings,
        )
    if model.scaled_problem is not None:
        scaled = update_scaled(problem.plant, model.scaled_problem.spec, source, _needed(scaling))
    solved = solve(scaled or problem, replace(model.settings, pinned=model.solved.choices))
    return replace(model, problem=problem, solved=solved, scaled_problem=scaled)


@single_threaded_numpy()
def swap_reward(
    model: Model, reward: Reward | None, cost: ActionCost | None, scaling: RewardScaling | None
) -> Model:
    """Solves a model's plant for another reward, another action cost, or both."""
    if cost is not None:
        cost.require_sizes(len(model.columns.embedded), len(model.columns.action))
    problem, scaled = model.problem.with_reward(reward, cost), None
    if model.scaled_problem is not None:
        scaling = _needed(scaling)
        scaled_reward = reward and _scaled_reward(reward, scaling, model.plant.sample)
        scaled = model.scaled_problem.with_reward(scaled_reward, scaling.cost(cost))
    return _solve_again(replace(model, problem=problem, scaled_problem=scaled))


def restrict_actions(model: Model, low: tuple[float, ...], high: tuple[float, ...]) -> Model:
    """Solves a model again within other action bounds."""

    def restricted(problem: ControlProblem) -> ControlProblem:
        return replace(problem, spec=replace(problem.spec, action_low=low, action_high=high))

    scaled = model.scaled_problem and restricted(model.scaled_problem)
    return _solve_again(replace(model, problem=restricted(model.problem), scaled_problem=scaled))


def _solve_again(model: Model) -> Model:
    """Brings the policy up to date with the objective."""
    if isinstance(model, PredictiveModel):
        return _planning(model.solved.plant, model.problem, model.settings)
    problem, old = model.optimised, model.solved
    if not isinstance(old, PaperController):
        settings, plain, scaled = _discounted(model.settings, model.problem, model.scaled_problem)
        solved = solve(scaled or plain, settings, previous=old)
        return _checked(Model(model.columns, settings, plain, solved, scaled, model.window))
    objective, samples, rewards = problem.objective, old.policy.model, None
    if problem.spec.reward is not None:
        rewards = objective.state_reward(samples.states, samples.actions)
    return replace(model, solved=old.with_reward(rewards, objective.cost))


def _inherit(new: ControlProblem, old: ControlProblem) -> ControlProblem:
    if old.spec.reward is None:
        return new
    reward, cost = old.spec.reward, old.spec.action_cost
    return replace(new, spec=replace(new.spec, reward=reward, action_cost=cost, as_logged=False))


def _state_rewards(problem: ControlProblem, rows: Transitions) -> Tensor:
    """Algorithm 1's targets: the given state reward, or else the logged reward without its cost."""
    if problem.spec.reward is not None or problem.spec.regression is None:
        return problem.objective.state_reward(rows.states, rows.actions)
    return rows.rewards + problem.spec.regression.split(problem.plant)[1](rows.actions)


def _scaled_reward(reward: Reward, scaling: RewardScaling, rows: Transitions) -> Reward:
    if not isinstance(reward, RewardFormula):
        return lambda states: scaling(reward(states))
    if (scaled := scaling.formula(reward, rows)) is None:
        raise ValueError(
            "The reward scaler is not a shift, a factor and a clip, so it cannot be written into a "
            "formula. Give the reward as a function, or fit without the scaler."
        )
    return scaled


def _needed(scaling: RewardScaling | None) -> RewardScaling:
    if scaling is None:
        raise ValueError(
            "The model was fitted with a reward scaler, which load_model and copy_policy_from do "
            "not carry over. Put the fitted scaler in the config, or use save and load_learnable."
        )
    return scaling
