"""Controllers beside the logging policy, in a model that none of them was solved in.

The logging policy is run there too. What the model makes of it, against what it really earned,
shows the model's error in closed loop, which a controller shares as far as it acts alike.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..identification.lifetimes import episodes_of, expected_steps
from ..imitation.classifier import FiniteClone
from ..imitation.clone import Clone
from ..imitation.merit import among_best, merit_weights
from ..imitation.rows import logged_rows
from ..numerics.sampling import Stream
from ..plants.base import Plant
from ..plants.narx import NarxPlant
from ..plants.referee import Referee, RefereePlant
from ..plants.scenario import Scenario, require_horizon
from ..problem.control_problem import Problem
from ..records import record
from ..runtime.feedback import Feedback
from ..signals.transitions import Transitions
from ..simulation.closed_loop import Actor, ClosedLoop
from ..simulation.rollout import StateFeedback
from .assumptions import Audit
from .returns import ReturnEstimate, quantile_of, weighted_moves

# Runs of each controller, which the model's variants share out: a budget.
_RUNS = 80
# Those of an estimate, whose starts must also stand for all of the log's: a budget.
_ESTIMATE_RUNS = 240
# Steps between evaluations of the support and the distance, which change slowly: a budget.
_STRIDE = 4
# The most steps that are simulated at once: a budget for memory.
_PIECE = 250
# The weight, discount times survival, under which the rest of the runs is not worth simulating.
_NEGLIGIBLE_WEIGHT = 1e-3


@record("Floor")
@dataclass(frozen=True)
class Floor:
    """What a controller is held against: the clone of the logging policy, and a second model.

    Attributes:
        wrapper: Gives a law its memory of the past.
    """

    clone: Clone | FiniteClone
    referee: Referee
    wrapper: Feedback

    @cached_property
    def trials(self) -> dict[tuple[int, ...], "Trial"]:
        """Those that were held on it, whose runs of the logging policy serve again."""
        return {}


class Outcome(NamedTuple):
    """Of one controller.

    Attributes:
        returns: The mean in each variant of the model.
        sure: The same, with the worst reward for each step off the data.
        steps: The mean length of a run.
        off_support: As in `ReturnEstimate`.
        divergence: The mean Kullback-Leibler one from the logger, were it as noisy as that.
        travel: As in `ReturnEstimate`.
        switches: Likewise.
        unsampled: The variance of the mean return that comes from leaving out starts.
    """

    returns: Tensor
    sure: Tensor
    steps: float
    off_support: float
    divergence: float
    travel: tuple[float, ...]
    switches: tuple[float, ...]
    unsampled: float


class _Yardsticks(NamedTuple):
    """Returns, for the runs that the clone follows.

    Attributes:
        logged: What they really earned.
        bias: By how much that is more than the logging policy earns in the model.
        best: What the best of them earned.
        idle: What a constant action earns in the model. All that is earned beyond it is at stake.
        sure_idle: Its `Outcome.sure`, for a finite set, where a held action soon leaves the data.
    """

    logged: float
    bias: float
    best: float
    idle: float
    sure_idle: float


@dataclass(frozen=True)
class Trial:
    """Every controller meets the same starts, variants and noise.

    Attributes:
        scenario: From the log, so that the logging policy's own return is known for it.
    """

    problem: Problem[Any]
    floor: Floor
    audit: Audit
    scenario: Scenario
    seed: int

    @cached_property
    def plant(self) -> Plant:
        """The referee; or the reference, if the log refutes the state that both others assume."""
        fitted, reference = self.problem.plant, self.audit.reference
        narx = NarxPlant(fitted, reference) if reference and self.audit.refutes_dynamics else None
        if narx and narx.error < fitted.error:
            return narx
        return RefereePlant(fitted, self.floor.referee)

    @torch.no_grad()
    def run(
        self, actor: Actor, scenario: Scenario | None = None, gamma: float = 1.0, most: int = _RUNS
    ) -> Outcome:
        problem, variants = self.problem, self.plant.variants
        require_horizon((scenario := scenario or self.scenario).horizon)
        order = np.random.default_rng(self.seed).permutation(len(scenario))
        count = min(math.ceil(_RUNS / variants / len(order)) * len(order), most // variants)
        runs, members = scenario[np.resize(order, count)], 1 + np.arange(variants)
        loop = ClosedLoop.start(problem, actor, runs, self.plant, members, seed=self.seed)
        weight = torch.ones_like(loop.simulation.states[:, 0])
        lost, totals, moves = 0 * weight, [], []
        for done in range(0, scenario.horizon, _PIECE):
            found = loop.run(min(_PIECE, scenario.horizon - done))
            weights, rewards = weight * found.weights(gamma), found.clipped_rewards(problem)
            gone = (1 - 2 * found.measure(self.floor.referee.support, _STRIDE)).clamp(min=0)
            if problem.can_fail:  # A run that leaves the data may never come back.
                gone = gone.cummax(0).values.maximum(lost)
            sure = rewards - gone * (rewards - problem.worst_reward).clamp(min=0)
            divergence = found.measure(self.floor.clone.divergence, _STRIDE)
            parts = rewards, sure, torch.ones_like(gone), gone, divergence
            totals.append((torch.stack(parts) * weights[:-1]).sum(1))
            moves.append(weighted_moves(found.actions, weights[:-1]) / len(weight))
            if (weight := weights[-1]).max() < _NEGLIGIBLE_WEIGHT:
                break
            lost = gone[-1]
        each = torch.stack(totals).sum(0).unflatten(1, (-1, variants))
        returns, sure, *sums = each.mean(1)
        unsampled = max(1 / count - 1 / len(scenario), 0) * float(each[0].mean(1).var())
        steps, off, apart = (float(part.mean()) for part in sums)
        travel, switches = map(tuple, (torch.stack(moves).sum(0) / steps).tolist())
        return Outcome(
            returns, sure, steps, off / steps, apart / steps, travel, switches, unsampled
        )

    def _of_law(self, law: StateFeedback, scenario: Scenario) -> Outcome:
        """Of a law of the state, with nothing in its controller but its memory."""
        tensor = self.problem.plant.normaliser.centre.new_tensor
        plain = replace(self.floor.wrapper.plain(), law=lambda x: law(tensor(x)).cpu().numpy())
        return self.run(lambda _: plain.start(None), scenario)

    @cached_property
    def _rows(self) -> Transitions:
        return logged_rows(self.problem)

    def _logged_runs(self, weights: Tensor) -> tuple[Scenario, Tensor]:
        """Runs drawn by these weights, and how often each row is in one.

        The model must meet their own starts: a run may have done well only because it began well.
        """
        rows, horizon = self._rows, self.scenario.horizon
        episode, ended = episodes_of(rows)
        ends, heads = episode.bincount().cumsum(0), self.scenario.heads
        firsts = (ends - episode.bincount()) if heads is None else ends.new_tensor(heads)
        lasts = ends[episode[firsts]].minimum(firsts + horizon)
        shares = weights[firsts] * torch.where(ended[episode[firsts]], horizon, lasts - firsts)
        count, counts = _RUNS // self.plant.variants, torch.zeros_like(weights)
        points = (torch.arange(count).to(shares) + 0.5) / count * shares.sum()
        for run in (drawn := torch.searchsorted(shares.cumsum(0), points)):
            counts[firsts[run] : lasts[run]] += 1
        if heads is None:
            return Scenario(rows.states[firsts[drawn]], horizon), counts
        return self.scenario[drawn.cpu().numpy()], counts

    @cached_property
    def _yardsticks(self) -> _Yardsticks:
        rows, clone, horizon = self._rows, self.floor.clone, self.scenario.horizon
        rng, weights = self.problem.plant.rng(Stream.LOGGER), merit_weights(rows)

        def earned(weights: Tensor) -> float:
            mean = float(weights @ rows.rewards / weights.sum())
            return mean * expected_steps(rows, horizon, weights)

        def logger(states: Tensor) -> Tensor:
            return clone.sample(states, rng)

        scenario, counts = self._logged_runs(weights)
        logged, usual = earned(counts), clone.constant(rows.actions)
        idle = self._of_law(lambda states: usual.expand(len(states), -1), scenario)
        best = max(earned(among_best(rows).to(weights)), logged)
        bias = logged - float(self._of_law(logger, scenario).returns.mean())
        sure = idle.returns if self.problem.finite_actions is None else idle.sure
        return _Yardsticks(logged, bias, best, float(idle.returns.mean()), float(sure.mean()))

    @property
    def _doubt(self) -> float:
        """About how far the model errs on a controller that acts as the logger does."""
        logged, bias, _, idle, _ = self._yardsticks
        return math.hypot(bias, self.floor.referee.misfit * max(logged - idle, 0))

    def _risk(self, divergence: float, stake: float = 0.0) -> float:
        """What errors that both models share may cost, of the logs' stake or of a larger one.

        A competent logger works near edges that its log never shows, such as a speed at which a
        gait fails. The chance of passing one is taken to grow with the models' misfit, and as the
        root of the divergence, as in Pinsker's inequality. It is a rule of thumb, and no bound.
        """
        chance = min(self.floor.referee.misfit * divergence, 1) ** 0.5
        return chance * max(self._yardsticks.logged - self._yardsticks.idle, stake, 0)

    def _burden(self, divergence: float, holder: Outcome) -> float:
        """The risk; and the bias, as far as the misfit explains it and not the clone's own loss."""
        stake = float(holder.sure.mean()) - self._yardsticks.sure_idle
        return self._risk(divergence, stake) + min(max(self._yardsticks.bias, 0), self._risk(1.0))

    def proven_gain(self, challenger: Outcome, holder: Outcome) -> float:
        """Less the spread between the variants, and the burden of proof."""
        gains = challenger.sure - holder.sure
        return float(gains.mean() - gains.std()) - self._burden(challenger.divergence, holder)

    @property
    def has_stake(self) -> bool:
        """Whether the logging policy earns more than a constant action."""
        return self._yardsticks.logged > self._yardsticks.idle

    def has_room(self, holder: Outcome, divergence: float) -> bool:
        """Whether the best logged reward at every step would pay for such a divergence."""
        best, ending = float(self._rows.rewards.max()), self.problem.objective.ending_range[1]
        most = max(best * self.scenario.horizon, best) + max(ending, 0)
        return most - float(holder.sure.mean()) > self._burden(divergence, holder)

    def estimate(
        self, actor: Actor, scenario: Scenario | None = None, gamma: float = 1.0
    ) -> ReturnEstimate:
        """In another scenario than the trial's own, its doubts count by the step."""
        outcome, error = self.run(actor, most=_ESTIMATE_RUNS), self.plant.error
        (_, bias, best, *_), mean = self._yardsticks, float(outcome.returns.mean())
        alike = math.exp(-outcome.divergence / 4)  # The Bhattacharyya coefficient.
        shift = min(alike * bias, max(best - mean, 0))
        doubt, risk = (
            self._doubt,
            self._risk(outcome.divergence) + min(error, 1) ** 0.5 * max(mean - best, 0),
        )
        if scenario is not None:
            steps, outcome = outcome.steps, self.run(actor, scenario, gamma, _ESTIMATE_RUNS)
            shift, doubt, risk = (part * outcome.steps / steps for part in (shift, doubt, risk))
        variance = float(outcome.returns.var()) + outcome.unsampled
        spread = quantile_of(self.plant.variants) * math.sqrt(variance)
        mean, margin = float(outcome.returns.mean()) + shift, math.hypot(spread, doubt)
        below = risk + float((outcome.returns - outcome.sure).mean())
        return ReturnEstimate(
            mean=mean,
            low=mean - margin - below,
            high=mean + margin,
            off_support=outcome.off_support,
            model_margin=margin + below / 2,
            travel=outcome.travel,
            switches=outcome.switches,
        )
