"""Monte Carlo comparison of candidate policies in the model, with common random numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..numerics.effort import budget
from ..numerics.network import single_precision
from ..numerics.sampling import Stream
from ..plants.noisy_step import Ensemble, Simulator
from ..problem.control_problem import ControlProblem
from .rollout import Rollouts, StateFeedback, rollout

# Plausible models among which the starts are divided: a budget.
_MEMBERS = 8
# Starts on which each policy is scored, sixteen in each model: a budget, which bounds a fit's time.
_STARTS = 128
# The length of a rollout, in horizons of the discount. That holds 78% of the discount's weight.
_HORIZONS = 1.5
# The fewest steps of a rollout, so that a short discount still shows where the loop goes.
_MIN_STEPS = 30
# The most steps of a rollout, a budget; and the most by which its last rewards are extrapolated.
_MAX_STEPS = 400
# Returns within this many reward scales a step are a tie, which the simpler policy wins.
_TIE = 2e-5
# The share of the starts that may miss the upper bound, since some are lost whatever a policy does.
_HOPELESS_STARTS = 0.15
# Reward scales a step within which a start attains the upper bound, and leaves nothing to gain.
_NEAR_BOUND = 0.01


def _side_by_side(policies: Sequence[StateFeedback]) -> StateFeedback:
    """One policy, in which each of these acts on its own block of the batch."""
    return lambda states: torch.cat(
        [act(block) for act, block in zip(policies, states.chunk(len(policies)), strict=True)]
    )


@dataclass(frozen=True)
class PolicyEvaluator:
    """Scores policies on the same starts, plausible models and process noise.

    Attributes:
        problem: What they are scored on.
        ensemble: The models.
        starts: Half from the logged episodes' starts, half from anywhere in the data.
        penalty_weight: What one unit of `UncertaintyModel.penalty` costs in each step.
        noisy_sensors: Whether the policies read the state through the logged sensors' noise.
        most_steps: Of a rollout.
    """

    problem: ControlProblem
    ensemble: Ensemble
    starts: Tensor
    penalty_weight: float
    noisy_sensors: bool = False
    most_steps: int = _MAX_STEPS

    @classmethod
    def create(cls, problem: ControlProblem, pessimism: float, effort: float = 1.0) -> Self:
        plant = problem.plant
        rng = plant.rng(Stream.EVALUATOR)
        starts = torch.cat([rng.rows(s, _STARTS // 2) for s in (plant.starts, plant.landmarks)])
        ensemble = Ensemble.draw(plant, _MEMBERS, rng)
        weight, steps = pessimism * problem.objective.scale, budget(_MAX_STEPS, effort)
        return cls(problem, ensemble, starts, weight, most_steps=steps)

    @property
    def _discounted_steps(self) -> float:
        return 1 / max(1 - self.problem.objective.gamma, 1e-9)

    @property
    def full_horizon(self) -> int:
        """Whatever the effort. On shorter rollouts a policy's value may never converge."""
        return round(min(max(_HORIZONS * self._discounted_steps, _MIN_STEPS), _MAX_STEPS))

    @property
    def horizon(self) -> int:
        return min(self.full_horizon, self.most_steps)

    @property
    def _tail(self) -> float:
        return min(self._discounted_steps, _MAX_STEPS)

    def subsample_starts(self) -> Self:
        """The same evaluator with a quarter of the starts, for choices that matter less."""
        return replace(self, starts=self.starts[:: 4 if len(self.starts) >= 4 * _MEMBERS else 1])

    @torch.inference_mode()  # Each of its many small calls then costs less.
    @single_precision()
    def run(self, policies: Sequence[StateFeedback]) -> Rollouts:
        """Rolls out all the policies in one batch, each on a block of the starts."""
        rng, runs = self.problem.plant.rng(Stream.EVALUATOR_NOISE), len(self.starts)
        # Some runs are much noisier than the logs, so that a fragile policy loses.
        scales = rng.lognormal_scale(runs)
        simulator = Simulator(self.problem.plant, rng, self.ensemble, scales, len(policies))

        act, noise = _side_by_side(policies), self.problem.plant.sensor_noise

        def control(_: int, states: Tensor) -> Tensor:
            if self.noisy_sensors:
                states = states + noise * rng.normal(runs, len(noise)).repeat(len(policies), 1)
            return act(states)

        starts = self.starts.repeat(len(policies), 1)
        return rollout(self.problem, control, starts, self.horizon, simulator.step)

    def evaluate(self, policies: Sequence[StateFeedback]) -> Tensor:
        """The penalised, discounted return of each policy from each start, (policies, starts)."""
        return self.returns(self.run(policies)).view(len(policies), -1)

    def returns(self, runs: Rollouts) -> Tensor:
        problem = self.problem
        returns, _ = runs.penalised_return(
            problem,
            self.penalty_weight,
            gamma=problem.objective.gamma,
            rewards=runs.clipped_rewards(problem),
            tail=self._tail,
        )
        return returns

    def scores(self, policies: Sequence[StateFeedback]) -> list[float]:
        return self.evaluate(policies).mean(1).tolist()

    @property
    def tie(self) -> float:
        """The least difference in score that the model can tell."""
        return _TIE * self.horizon * self.problem.objective.scale

    def select_best(self, scores: list[float]) -> int:
        """The first of the scores that the model cannot tell from the best."""
        return next((i for i, score in enumerate(scores) if score >= max(scores) - self.tie), 0)

    @property
    def discounted_length(self) -> float:
        """The sum of the discounts in a score."""
        gamma = self.problem.objective.gamma
        return sum(gamma**t for t in range(self.horizon)) + gamma**self.horizon * self._tail

    @property
    def upper_bound(self) -> float:
        """The score of the best reward at every step."""
        objective = self.problem.objective
        steps = 1 if objective.is_race else self.discounted_length
        return objective.state_reward.high * steps + max(objective.ending_range[1], 0)

    def attains_upper_bound(self, returns: Tensor) -> bool:
        """Whether nearly every start survives on the best reward, which leaves nothing to gain."""
        if self.problem.plant.termination is None:
            return False
        slack = _NEAR_BOUND * self.discounted_length * self.problem.objective.scale
        return float(returns.quantile(_HOPELESS_STARTS)) > self.upper_bound - slack
