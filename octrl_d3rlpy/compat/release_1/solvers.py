"""Release 1's solvers and rollouts. Each took its discount apart from the `World`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from ...numerics.interpolation import Nodes
from ...numerics.iteration import Solution, fixed_point
from ...numerics.sampling import Rng, Stream
from ...plants import noisy_step
from ...policies.kernel import KernelFunction
from ...policies.linear import LQRPolicy
from ...policies.lookahead import Lookahead
from ...policies.solved import SolvedPolicy
from ...policies.tabular import TabularPolicy
from ...problem.control_problem import ControlProblem
from ...problem.settings import Settings
from ...simulation.evaluator import PolicyEvaluator
from ...simulation.rollout import Rollouts, StateFeedback, rollout, stationary
from ...solvers import auto
from ...solvers.base import SolveContext
from ...solvers.imex import iterate_values
from ...solvers.lqr import LQROptions, design
from ...solvers.markov_chain import MarkovChain
from ...solvers.placement import scatter_nodes
from ...solvers.policy_evaluation import evaluate_on_nodes
from ...solvers.policy_iteration import iterate_policy

Shape = tuple[float, float]


def _under(world: ControlProblem, gamma: float) -> ControlProblem:
    return world if gamma == world.spec.gamma else world.changed(gamma=gamma)


def solve(
    world: ControlProblem, settings: Settings, previous: SolvedPolicy | None = None
) -> SolvedPolicy:
    return auto.solve(_under(world, settings.gamma), settings, previous)


def regulator_for(world: ControlProblem, gamma: float, radius: float, caution: float) -> LQRPolicy:
    return design(_under(world, gamma), LQROptions(radius, caution), Settings(gamma))


def solve_local(
    world: ControlProblem, operator: MarkovChain, s: Settings, price: float
) -> TabularPolicy:
    return iterate_values(_under(world, s.gamma), operator, s, price)


def evaluate(
    world: ControlProblem,
    policy: StateFeedback,
    nodes: Tensor,
    s: Settings,
    price: float,
    stride: int,
) -> tuple[KernelFunction, Solution]:
    return evaluate_on_nodes(_under(world, s.gamma), policy, nodes, s, price, stride)


def solve_smooth(
    world: ControlProblem, first: StateFeedback, referee: "Referee", s: Settings, count: int
) -> KernelFunction | None:
    """None if no policy is better than ``first``."""
    context = SolveContext(s, referee.evaluator)
    policy, solution = iterate_policy(_under(world, s.gamma), context, first, count)
    return policy if any(solution.history) else None


def simulate(
    world: ControlProblem, policy: StateFeedback, starts: Tensor, steps: int, step: Any = None
) -> Rollouts:
    return rollout(world, stationary(policy), starts, steps, step)


def imex(
    propagate: Callable[[Tensor], Tensor],
    source: Callable[[Tensor], Tensor],
    start: Tensor,
    step: float,
    **stopping: Any,
) -> tuple[Tensor, Solution]:
    return fixed_point(lambda v: propagate(v + step * source(v)), start, solver="imex", **stopping)


@dataclass(frozen=True)
class Ensemble:
    """A `noisy_step.Ensemble` with its problem."""

    world: ControlProblem
    constants: Tensor
    weights: Tensor

    @classmethod
    def draw(cls, world: ControlProblem, size: int, draws: Rng, inflation: float = 1.0) -> Self:
        drawn = noisy_step.Ensemble.draw(world.plant, size, draws, inflation)
        return cls(world, drawn.constants, drawn.weights)

    @property
    def models(self) -> noisy_step.Ensemble:
        return noisy_step.Ensemble(self.world.plant.dynamics.mean, self.constants, self.weights)

    def step(self, states: Tensor, actions: Tensor, noise: Tensor | float = 0.0) -> Tensor:
        normaliser = self.world.plant.normaliser
        x, u = normaliser.normalise(states), normaliser.normalise_actions(actions)
        return normaliser.denormalise(normaliser.project(x + self.models(x, u) + noise))


@dataclass(frozen=True)
class Referee:
    """A `PolicyEvaluator`."""

    ensemble: Ensemble
    starts: Tensor
    gamma: float
    price: float

    @classmethod
    def appoint(cls, world: ControlProblem, gamma: float, pessimism: float) -> Self:
        made = PolicyEvaluator.create(world, pessimism)
        ensemble = Ensemble(world, made.ensemble.constants, made.ensemble.weights)
        return cls(ensemble, made.starts, gamma, made.penalty_weight)

    @property
    def evaluator(self) -> PolicyEvaluator:
        problem = _under(self.ensemble.world, self.gamma)
        return PolicyEvaluator(problem, self.ensemble.models, self.starts, self.price)

    @property
    def horizon(self) -> int:
        return self.evaluator.horizon

    def fewer(self) -> Self:
        return replace(self, starts=self.evaluator.subsample_starts().starts)

    def run(self, policy: StateFeedback, copies: int = 1) -> Rollouts:
        """The policy is given all the copies at once, and each meets the same noise."""
        evaluator, plant = self.evaluator, self.ensemble.world.plant
        rng = plant.rng(Stream.EVALUATOR_NOISE)
        scales = rng.lognormal_scale(len(self.starts))
        step = noisy_step.Simulator(plant, rng, evaluator.ensemble, scales, copies).step
        starts = self.starts.repeat(copies, 1)
        return simulate(evaluator.problem, policy, starts, evaluator.horizon, step)

    def returns(self, rollouts: Rollouts) -> Tensor:
        return self.evaluator.returns(rollouts)

    def trial(self, policies: list[StateFeedback]) -> Tensor:
        return self.evaluator.evaluate(policies)

    def scores(self, policies: list[StateFeedback]) -> list[float]:
        return self.evaluator.scores(policies)

    def winner(self, scores: list[float]) -> int:
        return self.evaluator.select_best(scores)

    def unbeatable(self, returns: Tensor) -> bool:
        return self.evaluator.attains_upper_bound(returns)


class NodesMembers:
    @staticmethod
    def scatter(world: ControlProblem, count: int, visited: Tensor | None = None) -> Nodes:
        return scatter_nodes(world.plant, count, visited)


class ControllerMembers:
    def spectral_gap(self: Any, world: ControlProblem) -> float:
        return self.decay_rate(world.plant)


def init_lookahead(
    self: Lookahead, problem: ControlProblem, steps: int, gamma: float, penalty_weight: float
) -> None:
    Lookahead.__init__(self, _under(problem, gamma), steps, penalty_weight)


def look_ahead(self: Lookahead, controller: SolvedPolicy, states: Tensor) -> Tensor:
    return self.act(controller.policy, controller.critic, states)
