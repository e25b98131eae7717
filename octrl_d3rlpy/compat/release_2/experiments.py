"""Release 2's evaluation of a function of the model's states, in any `World`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from torch import Tensor

from ...identification.logged_data import LoggedData
from ...identification.stretches import ages
from ...numerics.batches import Array, Index
from ...numerics.margins import Margins
from ...ope import loop_margins as margins
from ...ope.assumptions import Audit
from ...ope.comparison import ModelComparison
from ...ope.returns import AtStake, MeanRuns, ReturnEstimate, RolloutEvaluation
from ...ope.verdict import Verdict, logged_return, usual_horizon, weigh
from ...plants.base import FIT, Plant
from ...plants.scenario import _STARTS, Scenario
from ...plants.simulation import Simulation
from ...problem.control_problem import ControlProblem, Problem
from ...problem.objective import Objective
from ...signals.columns import Columns
from ...simulation.closed_loop import ClosedLoop
from ...simulation.rollout import Rollouts, StateFeedback
from .processes import Delayed
from .worlds import FittedWorld, RivalWorld, Step, Trial, World, state_columns


class _Stepped(Simulation):
    def __init__(self, data: LoggedData, scenario: Scenario, step: Step) -> None:
        super().__init__(data, state_columns(data), scenario)
        self._step = step

    def _advance(self, actions: Tensor, time: int) -> Tensor:
        return self._step(self.states, actions)


@dataclass(frozen=True)
class _WorldPlant(Plant):
    """A world as a plant, with as much of a `FittedPlant` as an evaluation reads."""

    lag = 0
    has_loads = False

    experiment: "Experiment"
    world: World

    @property
    def variants(self) -> int:  # type: ignore[override]
        return self.world.variants

    @property
    def error(self) -> float:
        return self.world.error

    @property
    def data(self) -> LoggedData:
        return self.experiment.problem.data

    @property
    def columns(self) -> Columns:
        return state_columns(self.data)

    @property
    def second_opinions(self) -> tuple[Plant, ...]:
        plant, seed = self.experiment.problem.plant, self.experiment.seed
        snapshot = plant.dynamics.snapshot if self.data.one_step else None
        return (replace(self, world=FittedWorld(plant, seed, snapshot)),) if snapshot else ()

    def out_of_support(self, states: Tensor, actions: Tensor) -> Tensor:
        return self.experiment.out_of_support(states, actions)

    def termination_probability(self, next_states: Tensor) -> Tensor:
        return self.experiment.problem.plant.termination_probability(next_states)

    def start(
        self, scenario: Scenario, members: Index = FIT, noisy: bool = True, seed: int = 0
    ) -> Simulation:
        """A world has its own seed, and runs either its fit or all its variants."""
        trial, runs = Trial.of(scenario), np.arange(len(scenario))
        if noisy:
            step = self.world.simulator(trial, runs, scenario.horizon, bool(members.any()))
        else:
            step = self.world.quiet(trial, runs)
        return _Stepped(self.data, scenario.repeated(len(members)), step)


@dataclass(frozen=True)
class _Posed(Problem[Any]):
    """Another problem's objective, on a `_WorldPlant`."""

    resolved: Objective

    @cached_property
    def objective(self) -> Objective:
        return self.resolved


@dataclass(frozen=True)
class Experiment:
    """A `RolloutEvaluation`; ``move_costs`` take the place of the problem's price on moves."""

    problem: ControlProblem
    policy: StateFeedback
    trial: Trial
    horizon: int
    gamma: float = 1.0
    seed: int = 0
    move_costs: tuple[float, ...] | None = None
    most_runs: tuple[int, int] = (1000, 32)

    def __post_init__(self) -> None:
        self._rollouts()  # It checks the arguments.

    @cached_property
    def _scenario(self) -> Scenario:
        scenario, log = self.trial.lasting(self.horizon), self.problem.data.summary.stretches
        if log is None or (heads := scenario.heads) is None:
            return scenario
        return replace(scenario, applied=log.actions[heads - (ages(log).cpu().numpy()[heads] > 0)])

    def _actor(self, applied: Array | None) -> Callable[[Array], Array]:
        if isinstance(self.policy, Delayed):
            self.policy.restart(None if applied is None else self.trial.starts.new_tensor(applied))
        return self._act

    def _act(self, states: Array) -> Array:
        return self.policy(self.trial.starts.new_tensor(states)).detach().cpu().numpy()

    def _rollouts(self, world: World | None = None) -> RolloutEvaluation:
        """Its problem's plant is the world."""
        plant = _WorldPlant(self, world or FittedWorld(self.problem.plant, self.seed))
        objective = self.problem.objective
        if self.move_costs:
            priced = replace(objective.requirements, action_rate_cost=self.move_costs)
            objective = replace(objective, requirements=priced)
        problem = _Posed(plant, self.problem.spec, objective)
        return RolloutEvaluation(
            problem, self._actor, self._scenario, self.gamma, self.seed, self.most_runs
        )

    @property
    def runs(self) -> Index:
        return self._rollouts().runs

    def begin(self, runs: Index) -> Tensor:
        scenario = self._scenario[runs]
        self._actor(None if scenario.applied is None else scenario.applied.cpu().numpy())
        return scenario.starts

    def act(self, _: int, states: Tensor) -> Tensor:
        still = _Stepped(self.problem.data, Scenario(states), lambda states, _: states)
        return ClosedLoop(self.problem, still, self._act).step()

    def out_of_support(self, states: Tensor, actions: Tensor) -> Tensor:
        return self.problem.uncertainty.out_of_support(states, actions)

    def at_stake(self, runs: Rollouts, lost: Tensor) -> AtStake:
        return self._rollouts().at_stake(runs, lost)

    def straying(self, step: Step, runs: int, variants: int) -> Step:
        strayed = self._rollouts().straying(runs, variants)
        return lambda states, actions: strayed(states, actions, step(states, actions))

    def in_mean_model(self, world: World) -> MeanRuns:
        rollouts, old = self._rollouts(world), cast(Any, world)
        return rollouts.in_mean_model(rollouts.problem.plant)._replace(plant=old)

    def interval(self, found: MeanRuns, misfit: float = 0, dissent: float = 0) -> ReturnEstimate:
        rollouts = self._rollouts(cast(World, found.plant))
        return rollouts.interval(found._replace(plant=rollouts.problem.plant), misfit, dissent)


@dataclass(frozen=True)
class Examination:
    """A `ModelComparison`."""

    experiment: Experiment
    fitted: World
    audit: Audit

    @cached_property
    def _comparison(self) -> ModelComparison:
        return ModelComparison(self.experiment._rollouts(self.fitted), self.audit)

    @property
    def in_rival(self) -> bool:
        return not isinstance(self._comparison.believed, _WorldPlant)

    @property
    def believed(self) -> World:
        if self.in_rival and (rival := self.audit.reference):
            return RivalWorld(rival, self.experiment.seed)
        return self.fitted

    def estimate(self) -> ReturnEstimate:
        return self._comparison.estimate()


def loop_margins(experiment: Experiment, world: World) -> Margins | None:
    rollouts = experiment._rollouts(world)
    return margins.loop_margins(rollouts, rollouts.problem.plant)


def estimate_return(
    problem: ControlProblem,
    policy: StateFeedback,
    starts: Tensor,
    horizon: int,
    gamma: float = 1.0,
    seed: int = 0,
) -> ReturnEstimate:
    """In the fitted model alone."""
    experiment = Experiment(problem, policy, Trial(starts), horizon, gamma, seed)
    return experiment.interval(experiment.in_mean_model(FittedWorld(problem.plant, seed)))


def compare(problem: ControlProblem, estimate: ReturnEstimate, horizon: int) -> Verdict:
    error = FittedWorld(problem.plant).error
    return weigh(estimate, logged_return(problem, horizon), error, horizon)


def judge(
    problem: ControlProblem,
    policy: StateFeedback,
    starts: Tensor | None = None,
    horizon: int | None = None,
) -> Verdict:
    """In the fitted model alone, with no tests."""
    horizon = usual_horizon(problem.data) if horizon is None else horizon
    starts = problem.data.behaviour.starts[:_STARTS] if starts is None else starts
    return compare(problem, estimate_return(problem, policy, starts, horizon), horizon)
