"""Chooses the settings of the paper's recursion: stable ones, by rollouts in the learned model."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, cast

import torch
from torch import Tensor

from ..numerics.iteration import DivergenceError
from ..numerics.linalg import in_chunks
from ..paper.controller import PaperController
from ..paper.diagnostics import spectral_gap
from ..paper.held_cost import HeldCost
from ..paper.hjb import OperatorPolicy, imex_recursion, warn_if_unfinished
from ..paper.posing import Posing
from ..paper.stencil import StencilModel
from ..problem.control_problem import ControlProblem
from ..simulation.evaluator import PolicyEvaluator
from ..simulation.rollout import Rollouts
from .auto import PESSIMISM
from .kernel_guess import KernelSettings, first_guess, place_samples

# Factors on the first guess if it is not stable. A wide kernel extrapolates, which feeds growth
# where the flow leaves the samples, and a narrower one costs less accuracy than more diffusion.
_NARROWING = {"length_scale": 1 / 3, "ridge": 100.0}
# Factors on the settings after each further solve that is not. Both damp the value's rough part.
_DAMPING = {"diffusion": 3.0, "ridge": 10.0}
# The most times that they are applied: by then the value is all but constant.
_DAMPINGS = 10
# The factors that the search tries, and then their inverses. A Matern kernel of half the width
# needs 2^5 times the ridge to smooth as much.
_MOVES = (
    {"diffusion": 1 / 3},
    {"stencil": 0.4},
    {"length_scale": 0.5, "ridge": 32.0},
    {"ridge": 0.1},
)
# The move for a recursion that is too slow to converge. The stencil keeps the step stable.
_HASTE = {"solver_step": 4.0, "stencil": 2.0}
# The most solves after the first stable one: a budget.
_SOLVES = 11
# The same where the states have one dimension, and a solve costs a quarter as much.
_SCALAR_SOLVES = 30
# Steps between the states of a rollout at which the value's curvature is measured: a budget.
_CURVATURE_STRIDE = 10


@dataclass(frozen=True)
class _Trial:
    """A solve, with its score and the states that it visits in the model."""

    settings: KernelSettings
    controller: PaperController
    score: float
    visited: Tensor

    @property
    def model(self) -> StencilModel:
        return cast(StencilModel, self.controller.policy.model)

    @property
    def has_converged(self) -> bool:
        return self.controller.solution.status == "converged"


@dataclass(frozen=True)
class KernelSearch:
    """A pattern search, in which each point is one run of the recursion.

    Attributes:
        problem: The one-step model and the objective.
        dt: The time between logged rows.
        given: The fields of `KernelSettings` that the user fixed, which no move changes.
    """

    problem: ControlProblem
    dt: float
    given: Mapping[str, Any]

    @torch.no_grad()
    def solve(
        self, previous: PaperController | None = None, has_new_data: bool = False
    ) -> PaperController:
        """Finds the policy.

        Args:
            previous: Its settings are kept, and on the same plant and bounds its operators too,
                unless the recursion no longer converges with them.
            has_new_data: Whether the plant has changed since then.

        Raises:
            DivergenceError: If the given settings leave no stable recursion.
        """
        best = previous and self._resumed(previous, has_new_data)
        controller = (best or self._improved(self._first_stable(), _MOVES)).controller
        warn_if_unfinished(controller.policy)
        return controller

    @cached_property
    def _posing(self) -> Posing:
        return Posing(self.problem, self.dt)

    @cached_property
    def _placed(self) -> tuple[Tensor, int]:
        return place_samples(self.problem, self.given.get("rank"))

    @cached_property
    def _evaluator(self) -> PolicyEvaluator:
        return PolicyEvaluator.create(self.problem, PESSIMISM)

    def _resumed(self, previous: PaperController, has_new_data: bool) -> _Trial | None:
        kept = {field.name: previous.choices[field.name] for field in fields(KernelSettings)}
        settings = KernelSettings(**kept).times({"curvature": 0.0})
        old, new = previous.policy.cost, self.problem.objective.cost
        is_same = not has_new_data and (old.low, old.high) == (new.low, new.high)
        trial = self._try(settings, cast(StencilModel, previous.policy.model) if is_same else None)
        if trial is None or (previous.solution.status == "converged" and not trial.has_converged):
            return None
        return self._improved(trial, moves=())

    def _first_stable(self) -> _Trial:
        guess = first_guess(self.problem, self.dt, *self._placed, self.given)
        moves = [_NARROWING, *[_DAMPING] * _DAMPINGS]
        for settings in dict.fromkeys(accumulate(moves, self._moved, initial=guess)):
            if trial := self._try(settings):
                return trial
        fixed = f" with the given {', '.join(self.given)}" * bool(self.given)
        raise DivergenceError(
            f"The recursion diverged at every setting that was tried{fixed}. Leave out or raise "
            'diffusion and ridge, or use method="auto".'
        )

    def _improved(self, best: _Trial, moves: Sequence[Mapping[str, float]]) -> _Trial:
        """Goes on along each move while it gains, until a round of them all gains nothing."""
        tie, tried = self._evaluator.tie, {best.settings}
        budget = _SCALAR_SOLVES if self.problem.plant.dimension == 1 else _SOLVES

        def climb(propose: Callable[[_Trial], KernelSettings]) -> bool:
            nonlocal best
            start = best
            while len(tried) <= budget and (settings := propose(best)) not in tried:
                tried.add(settings)
                last, is_same = best, settings.of_model == best.settings.of_model
                best = self._try(settings, best.model if is_same else None, best) or best
                if best.score <= last.score + tie:
                    break
            return best is not start

        def along(move: Mapping[str, float]) -> bool:
            return climb(lambda trial: self._moved(trial.settings, move))

        while True:
            start = best
            climb(lambda trial: self._moved(trial.settings, {} if trial.has_converged else _HASTE))
            climb(self._held)
            for move in moves:
                if not along(move):
                    along({name: 1 / by for name, by in move.items()})
            if best.score <= start.score + tie:
                return best

    def _moved(self, settings: KernelSettings, move: Mapping[str, float]) -> KernelSettings:
        return settings.times({name: by for name, by in move.items() if name not in self.given})

    def _held(self, trial: _Trial) -> KernelSettings:
        """With the median curvature of the next value in each action, along the closed loop."""
        posing, value, step = self._posing, trial.controller.value, self.problem.plant.step
        states = trial.visited
        ends = in_chunks(lambda s, a: value(step(s, a)), *posing.at_bounds(states))
        middle = value(step(states, posing.middle.expand(len(states), -1)))
        bends = (2 * middle - ends.view(2, -1, len(states)).sum(0)).nanmedian(1).values
        curvature = bends.clamp(min=0) / posing.half_range**2
        return replace(trial.settings, curvature=tuple(curvature.tolist()))

    def _try(
        self,
        settings: KernelSettings,
        model: StencilModel | None = None,
        rival: _Trial | None = None,
    ) -> _Trial | None:
        """Solves; None unless that is stable, and beats any rival and converges if that did.

        Args:
            settings: Of the solve.
            model: One that has those settings, if there is one.
            rival: The best so far.
        """
        model = model or self._posing.model(self._placed[0], *settings.of_model)
        objective, (rewards, slopes) = self.problem.objective, self._posing.rewards(model)
        cost, rate = objective.cost, -math.log(objective.gamma) / self.dt
        if any(settings.curvature):
            cost = HeldCost(cost, rewards.new_tensor(settings.curvature))
        limits = settings.solver_step, settings.max_iterations, settings.tolerance
        try:
            policy = imex_recursion(model, rewards, cost, rate, *limits, slopes)
        except DivergenceError:
            return None
        if rival and rival.has_converged and policy.solution.status != "converged":
            return None
        runs = self._evaluator.run([policy.raw_act])
        score = float(self._evaluator.returns(runs).mean())
        # Theorem 1 needs lambda_gap + rho > 0. A gap that is NaN shows no growing mode.
        if not score > (rival.score if rival else -math.inf) or spectral_gap(policy) + rate <= 0:
            return None
        choices = asdict(settings) | {"discount_rate": rate}
        controller = PaperController(self._levelled(policy, runs), rewards[:, 0], self.dt, choices)
        return _Trial(settings, controller, score, runs.states[::_CURVATURE_STRIDE].flatten(0, 1))

    def _levelled(self, policy: OperatorPolicy, runs: Rollouts) -> OperatorPolicy:
        """With the constant that makes its mean value the runs' mean return.

        The recursion stops before that constant settles, and the diffusion and the held cost both
        shift it. No action depends on it.
        """
        problem, gamma = self.problem, self.problem.objective.gamma
        rewards, tail = runs.clipped_rewards(problem), 1 / (1 - gamma) if gamma < 1 else 0.0
        returns, _ = runs.penalised_return(problem, 0.0, gamma=gamma, rewards=rewards, tail=tail)
        coefficients = policy.coefficients.clone()
        coefficients[-1] += (self.dt * returns - policy.raw_value(runs.states[0])).mean()
        return replace(policy, coefficients=coefficients)
