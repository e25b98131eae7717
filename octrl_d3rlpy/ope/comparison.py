"""One policy in the fitted model and in its reference: which to believe, and what they say."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from ..identification.narx.candidates import RESOLUTION
from ..plants.base import FittedPlant, Plant
from ..plants.narx import NarxPlant
from ..plants.noisy_step import scarcity
from .assumptions import Audit
from .returns import MeanRuns, ReturnEstimate, RolloutEvaluation

# Times `RESOLUTION`: a reference has nothing to add to a model whose errors are under this.
_EXACT = 1.03
# The share of the forgone reward that widens an interval, for errors that no variant shows: a
# policy rests and moves where its logs did not. Set on the calibration's development seeds.
_MISFIT = 0.08
# The reference is believed if the policy is off the data for this share of a run longer in the fit.
_FURTHER_OFF = 0.25


@dataclass(frozen=True)
class ModelComparison:
    """The fit is believed, unless a test refutes it or only its reference keeps to the data.

    While it is believed, its interval reaches what the reference and any second opinion predict.
    """

    rollouts: RolloutEvaluation
    audit: Audit

    @property
    def _is_exact(self) -> bool:
        reference = self.audit.reference
        return reference is not None and reference.plain.errors.max() <= _EXACT * RESOLUTION

    @cached_property
    def _runs(self) -> list[MeanRuns]:
        """In the model that is believed, and then in any other that counts."""
        run, fitted = self.rollouts.in_mean_model, self.rollouts.problem.plant
        reference = self.audit.reference
        if (
            reference is None
            or fitted.has_loads
            or (self._is_exact and not self.audit.refutes_dynamics)
        ):
            return [run(fitted)]
        other = run(NarxPlant(fitted, reference))
        if self.audit.refutes_dynamics:
            return [other]
        own = run(fitted)
        return [other] if own.off_support > other.off_support + _FURTHER_OFF else [own, other]

    @property
    def believed(self) -> Plant:
        return self._runs[0].plant

    def estimate(self) -> ReturnEstimate:
        rollouts, (believed, *others) = self.rollouts, self._runs
        fitted: FittedPlant = rollouts.problem.plant
        # Of an exact model, only the part that a short log adds.
        misfit = _MISFIT * math.sqrt(scarcity(fitted.data) ** 2 - (1 if self._is_exact else 0))
        opinions = () if self.believed is not fitted else fitted.second_opinions
        others += map(rollouts.in_mean_model, opinions)
        dissent = max((abs(other.mean - believed.mean) for other in others), default=0.0)
        estimate = rollouts.interval(believed, misfit, dissent)
        low = min(estimate.low, believed.steps * rollouts.problem.worst_reward)
        if self.audit.failed("excitation"):  # The variants are then no more than one guess.
            best = max(rollouts.problem.objective.state_reward.high, believed.best_reward)
            high = max(estimate.high, believed.steps * best)
            estimate = replace(estimate, low=low, high=high, model_margin=(high - low) / 2)
        if not self.audit.failed("reward"):
            return estimate
        # What is missing may follow the state in the log, and then no fit tells what is earned.
        return replace(estimate, low=low, reward_margin=estimate.mean - low)
