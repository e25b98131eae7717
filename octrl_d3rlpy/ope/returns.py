"""A policy's return as the model predicts it, with an interval: model-based policy evaluation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from ..numerics.batches import Index
from ..numerics.linalg import in_chunks
from ..numerics.sampling import Stream
from ..plants.base import FIT, Plant
from ..plants.noisy_step import INFLATION, scarcity
from ..plants.scenario import Scenario, require_horizon
from ..problem.control_problem import Problem
from ..problem.rewards.base import StateReward
from ..problem.rewards.regression import with_changes
from ..simulation.closed_loop import Actor, ClosedLoop, Perturbation
from ..simulation.rollout import Rollouts
from .ceiling import ceiling_of, optimistic_reward

# The error that a variant makes in each step off the data, as a share of a typical logged step.
_OFF_DATA_ERROR = 0.5
# Reward scales a step that are added to the model's spread, so that no interval has zero width.
_RESOLUTION = 1e-5
# Steps between evaluations of the support and the reward's features, which change slowly: a budget.
_STRIDE = 4
# About the most states, runs times steps, that are simulated at once: a budget for memory.
_PIECE_STATES = 400_000
# A run has diverged at this many half-ranges from the data's middle, or times its start's distance.
_DIVERGED = 5.0
# The weight, discount times survival, under which the rest of the runs is not worth simulating.
_NEGLIGIBLE_WEIGHT = 1e-6


def quantile_of(variants: int) -> float:
    """Student's t at 95%, for a spread that was measured on this many models."""
    return float(stdtrit(variants, 0.95))


def weighted_moves(actions: Tensor, weights: Tensor) -> Tensor:
    """Of each action, over steps and runs: the sum of its moves' sizes, and their count."""
    sizes = actions.diff(dim=0).abs()
    return (torch.stack([sizes, sizes.sign()]) * weights[1:, :, None]).sum((1, 2))


@dataclass(frozen=True)
class ReturnEstimate:
    """A return predicted by the world model. It is an estimate, not a measurement.

    Attributes:
        mean: The expected return, averaged over the starts.
        low: The lower end of a 90% interval for that average.
        high: The upper end.
        off_support: The share of simulated steps that are off the data. If episodes can end, every
            step after the first such counts.
        model_margin: The half-width that the model of the plant alone would give the interval.
        reward_margin: That which a fitted reward alone would; zero for a reward that is known.
        travel: The mean size of each action's move in a step.
        diverged: The share of the runs that ran far away from the data. From there on they earn
            the worst logged reward, so the true return may be lower than the whole interval.
        switches: The share of the steps in which each action changes at all.

    Examples:
        >>> estimate = algo.estimate_return([[0.5]], horizon=50)
        >>> estimate.low <= estimate.mean <= estimate.high
        True
    """

    mean: float
    low: float
    high: float
    off_support: float
    model_margin: float = 0.0
    reward_margin: float = 0.0
    travel: tuple[float, ...] = ()
    diverged: float = 0.0
    switches: tuple[float, ...] = ()


class AtStake(NamedTuple):
    """For each step: how fully it is off the data, and the reward that may be lost or gained."""

    gone: Tensor
    below: Tensor
    above: Tensor


class _Totals(NamedTuple):
    """Weighted sums over the steps of each rollout, each of shape (n,).

    Attributes:
        reward: The return.
        clipped: The same from `Rollouts.clipped_rewards`.
        below: The reward that could be lost off the data.
        above: That which could be gained there.
        lost: The steps so spent.
        steps: All steps.
    """

    reward: Tensor
    clipped: Tensor
    below: Tensor
    above: Tensor
    lost: Tensor
    steps: Tensor


class MeanRuns(NamedTuple):
    """In the mean model of a plant.

    Attributes:
        totals: Of each run.
        reward_deviation: The posterior standard deviation of the mean return under a fitted reward.
        best_reward: Of any step.
        ceiling: The most that a step can earn; infinite if episodes end, since a run may go on.
        travel: As in `ReturnEstimate`.
        diverged: Likewise.
        switches: Likewise.
    """

    plant: Plant
    totals: _Totals
    reward_deviation: float
    best_reward: float
    ceiling: float
    travel: tuple[float, ...]
    diverged: float = 0.0
    switches: tuple[float, ...] = ()

    @property
    def steps(self) -> float:
        return float(self.totals.steps.mean())

    @property
    def mean(self) -> float:
        return min(float(self.totals.reward.mean()), self.steps * self.ceiling)

    @property
    def off_support(self) -> float:
        return float(self.totals.lost.mean()) / self.steps


@dataclass(frozen=True)
class RolloutEvaluation:
    """Long runs of one controller, in the problem's plant or in another model of it.

    Attributes:
        most_runs: A budget: the runs in the mean model, and those in each variant.
    """

    problem: Problem[Any]
    actor: Actor
    scenario: Scenario
    gamma: float = 1.0
    seed: int = 0
    most_runs: tuple[int, int] = (1000, 32)

    def __post_init__(self) -> None:
        require_horizon(self.scenario.horizon)
        if not len(self.scenario):
            raise ValueError("There are no start states. Give at least one.")

    @property
    def runs(self) -> Index:
        """Of the scenario, in random order; a few starts are each used several times."""
        size, (most, least) = len(self.scenario), self.most_runs
        order = np.random.default_rng(self.seed).permutation(size)
        return np.resize(order, min(math.ceil(least / size) * size, most))

    def _pieces(self, plant: Plant, runs: Index, varied: bool) -> Iterator[tuple[Rollouts, Tensor]]:
        """Yields successive stretches of the rollouts, each with the weight of its every step."""
        scenario, members = self.scenario[runs], 1 + np.arange(plant.variants) if varied else FIT
        loop = ClosedLoop.start(self.problem, self.actor, scenario, plant, members, seed=self.seed)
        straying = self.straying(len(runs), plant.variants) if varied else None
        weight = torch.ones_like(loop.simulation.states[:, 0])
        piece = max(_PIECE_STATES // len(weight), 1)
        for done in range(0, scenario.horizon, piece):
            found = loop.run(min(piece, scenario.horizon - done), straying)
            weights = weight * found.weights(self.gamma)
            yield found, weights[:-1]
            if (weight := weights[-1]).max() < _NEGLIGIBLE_WEIGHT:
                return

    def at_stake(self, runs: Rollouts, lost: Tensor) -> AtStake:
        """A step off the data may forgo twice as much, or nothing.

        A fitted reward may be no better there than in the logs. Where episodes end, a run may never
        come back, and some were ``lost`` already.
        """
        problem, gone = self.problem, runs.measure(self.problem.plant.out_of_support, _STRIDE)
        below = above = (problem.objective.state_reward.high - runs.rewards).clamp(min=0)
        if problem.data.can_end:
            gone = gone.cummax(0).values.maximum(lost)
            below = (runs.rewards - problem.worst_reward).abs()
        elif problem.spec.reward is None:
            below = below.maximum(runs.rewards - problem.logged_reward)
        return AtStake(gone, gone * below, gone * above)

    def straying(self, runs: int, variants: int) -> Perturbation:
        """Off the data each variant also errs in a direction of its own, which tests recovery."""
        plant, data, normaliser = (
            self.problem.plant,
            self.problem.data,
            self.problem.data.normaliser,
        )
        half = data.rng(Stream.ESTIMATE + self.seed).normal(variants // 2 + 1, len(data.step_sizes))
        errors = torch.stack([half, -half], 1).flatten(0, 1)[:variants].repeat(runs, 1)
        errors = _OFF_DATA_ERROR * data.step_sizes * errors
        errors[:, list(normaliser.exogenous)] = 0
        clock, gone = count(), errors[:, 0]

        def strayed(states: Tensor, actions: Tensor, arrivals: Tensor) -> Tensor:
            nonlocal gone
            gone = gone if next(clock) % _STRIDE else plant.out_of_support(states, actions)
            x = normaliser.normalise(arrivals) + gone[:, None] * errors
            return normaliser.denormalise(normaliser.project(x))

        return strayed

    @torch.no_grad()
    def in_mean_model(self, plant: Plant) -> MeanRuns:
        """An error of the reward where a policy rests recurs at each step: no average helps."""
        problem, data, used = self.problem, self.problem.data, self.runs
        reward, optimistic = problem.objective.state_reward, optimistic_reward(problem)
        regression = problem.spec.regression if problem.spec.reward is None else None
        totals = self.scenario.starts.new_zeros(len(_Totals._fields), len(used))
        lost, best, visits, moves = totals[0].clone(), -math.inf, [], []
        distances = data.normaliser.normalise(self.scenario[used].starts).abs().amax(1)
        furthest, diverged = _DIVERGED * distances.clamp(min=1), torch.zeros_like(lost).bool()
        for runs, weights in self._pieces(plant, used, varied=False):
            is_away = ~(data.normaliser.normalise(runs.states[1:]).abs().amax(2) < furthest)
            runs = replace(runs, rewards=runs.rewards.masked_fill(is_away, problem.worst_reward))
            diverged |= (is_away * weights > _NEGLIGIBLE_WEIGHT).any(0)
            gone, below, above = self.at_stake(runs, lost)
            parts = _Totals(
                reward=runs.rewards + _clipping_loss(runs, reward, optimistic),
                clipped=runs.clipped_rewards(problem),
                below=below,
                above=above,
                lost=gone,
                steps=torch.ones_like(gone),
            )
            totals, lost = totals + (torch.stack(parts) * weights).sum(1), gone[-1]
            best = max(best, float(runs.rewards.max()))
            moves.append(weighted_moves(runs.actions, weights))
            if regression is not None:
                features, known = regression.design.features, (weights * (1 - gone))[::_STRIDE]
                steps = runs.states[:-1:_STRIDE], runs.states[1::_STRIDE]
                x = with_changes(data.normaliser, *steps, regression.changes)
                visits += [w @ features(row) for row, w in zip(x, known, strict=True)]
        deviation = 0.0
        if regression is not None:
            deviation = regression.deviation(torch.stack(visits).sum(0) * _STRIDE / len(used))
        travel, switches = map(tuple, (torch.stack(moves).sum(0) / totals[-1].sum()).tolist())
        ceiling = math.inf if data.can_end else ceiling_of(problem, best)
        share = float(diverged.double().mean())
        return MeanRuns(plant, _Totals(*totals), deviation, best, ceiling, travel, share, switches)

    def _in_variants(self, plant: Plant, runs: Index) -> Tensor:
        """The clipped return of each run in each, shape (runs, variants)."""
        pieces = self._pieces(plant, runs, varied=True)
        sums = [(found.clipped_rewards(self.problem) * weights).sum(0) for found, weights in pieces]
        return torch.stack(sums).sum(0).view(-1, plant.variants)

    @torch.no_grad()
    def interval(self, found: MeanRuns, misfit: float = 0, dissent: float = 0) -> ReturnEstimate:
        """The mean return of those runs, and an interval.

        That covers the spread between the plant's variants, the error of a fitted reward and the
        simulation's own sampling error. It is then stretched by what is `at_stake` off the data.

        Args:
            found: From `in_mean_model`.
            misfit: The share of the forgone reward that is in doubt beyond what the variants show.
            dissent: By how much another model's prediction differs.
        """
        objective, widening = self.problem.objective, scarcity(self.problem.data)
        totals, mean, steps, used = found.totals, found.mean, found.steps, self.runs
        few, quantile = self.most_runs[1], quantile_of(found.plant.variants)
        shifts = (self._in_variants(found.plant, used[:few]) - totals.clipped[:few, None]).mean(0)
        unsampled = max(1 / len(used) - 1 / len(self.scenario), 0)
        variance = float(shifts.square().mean() + totals.reward.var(correction=0) * unsampled)
        forgone = max(objective.state_reward.high, found.best_reward) * steps - mean
        of_model = quantile * (math.sqrt(variance) + _RESOLUTION * objective.scale * steps)
        of_model = math.hypot(of_model, misfit * forgone, dissent)
        of_reward = (quantile * widening) * math.hypot(
            objective.state_reward.error / 2 * steps, INFLATION * found.reward_deviation
        )
        margin = math.hypot(of_model, of_reward)
        below, above = float(totals.below.mean()), float(totals.above.mean())
        return ReturnEstimate(
            mean=mean,
            low=mean - margin - below,
            high=min(mean + margin + above, steps * found.ceiling),
            off_support=found.off_support,
            model_margin=of_model + (below + above) / 2,
            reward_margin=of_reward,
            travel=found.travel,
            diverged=found.diverged,
            switches=found.switches,
        )


def _clipping_loss(runs: Rollouts, reward: StateReward, optimistic: StateReward) -> Tensor | float:
    if optimistic is reward:
        return 0.0
    paid = runs.states[1:] if reward.on_arrival else runs.states[:-1]
    steps = paid.flatten(0, 1), runs.actions.flatten(0, 1)
    return in_chunks(lambda *s: optimistic(*s) - reward(*s), *steps).view_as(runs.rewards)
