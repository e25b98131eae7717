"""One policy in the fitted model and in its rival: which of them to believe, and what they say."""

from dataclasses import dataclass, replace

import numpy as np

from ..identification.rival.candidates import RESOLUTION
from ..simulation.worlds import RivalWorld, World
from .assumptions import Audit
from .returns import Experiment, ReturnEstimate

# A rival has nothing to add to a model whose errors are under this many times the resolution.
_EXACT = 1.03


@dataclass(frozen=True)
class Examination:
    """The fitted model is believed unless a test refutes it; its interval reaches the rival."""

    experiment: Experiment
    fitted: World
    audit: Audit

    @property
    def in_rival(self) -> bool:
        return self.audit.failed("state", "dead_time", "drift")

    @property
    def believed(self) -> World:
        rival = self.audit.rival
        return RivalWorld(rival, self.experiment.seed) if rival and self.in_rival else self.fitted

    def estimate(self) -> ReturnEstimate:
        experiment, rival = self.experiment, self.audit.rival
        estimate = experiment.estimate(self.believed)
        if rival and not self.in_rival and rival.plain.errors.max() > _EXACT * RESOLUTION:
            estimate = estimate.covering(experiment.mean_return(RivalWorld(rival, experiment.seed)))
        if not self.audit.failed("reward"):
            return estimate
        # What is missing may follow the state in the log, and then no fit tells what is earned.
        steps = float(np.sum(experiment.gamma ** np.arange(experiment.horizon)))
        low = min(estimate.low, steps * experiment.problem.worst_reward)
        return replace(estimate, low=low, reward_margin=estimate.mean - low)
