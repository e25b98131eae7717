"""One policy in the fitted model and in its rival: which of them to believe, and what they say."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from ..identification.rival.candidates import RESOLUTION
from ..simulation.worlds import FittedWorld, RivalWorld, World, scarcity
from .assumptions import Audit
from .returns import Experiment, MeanRuns, ReturnEstimate

# A rival has nothing to add to a model whose errors are under this many times the resolution.
_EXACT = 1.03
# A policy rests and moves where its logs did not, so no variant shows all of a model's error. The
# rest changes the reward that is forgone by this share; it was set on the calibration's own seeds.
_MISFIT = 0.08
# A model says less of a policy that spends this much more of its time off the data in it.
_FURTHER_OFF = 0.25


@dataclass(frozen=True)
class Examination:
    """The fitted model is believed, unless a test refutes it or only its rival keeps to the data.

    While it is believed, its interval reaches what the rival predicts. A network's variants share
    its features, whose errors a policy may exploit, so it also reaches the snapshot's prediction.
    """

    experiment: Experiment
    fitted: World
    audit: Audit

    @property
    def _is_exact(self) -> bool:
        rival = self.audit.rival
        return rival is not None and rival.plain.errors.max() <= _EXACT * RESOLUTION

    @cached_property
    def _runs(self) -> list[MeanRuns]:
        """In the model that is believed, and then in any other that counts."""
        run, rival = self.experiment.in_mean_model, self.audit.rival
        if rival is None or (self._is_exact and not self.audit.refutes_dynamics):
            return [run(self.fitted)]
        other = run(RivalWorld(rival, self.experiment.seed))
        if self.audit.refutes_dynamics:
            return [other]
        own = run(self.fitted)
        return [other] if own.off_support > other.off_support + _FURTHER_OFF else [own, other]

    @property
    def believed(self) -> World:
        return self._runs[0].world

    @property
    def in_rival(self) -> bool:
        return self.believed is not self.fitted

    def estimate(self) -> ReturnEstimate:
        experiment, (believed, *others) = self.experiment, self._runs
        plant = experiment.problem.plant
        # Of an exact model, only the part that a short log adds.
        misfit = _MISFIT * math.sqrt(scarcity(plant) ** 2 - self._is_exact)
        if (snapshot := plant.dynamics.snapshot) and not self.in_rival:
            others.append(experiment.in_mean_model(FittedWorld(plant, experiment.seed, snapshot)))
        dissent = max((abs(other.mean - believed.mean) for other in others), default=0.0)
        estimate = experiment.interval(believed, misfit, dissent)
        if not self.audit.failed("reward"):
            return estimate
        # What is missing may follow the state in the log, and then no fit tells what is earned.
        low = min(estimate.low, believed.steps * experiment.problem.worst_reward)
        return replace(estimate, low=low, reward_margin=estimate.mean - low)
