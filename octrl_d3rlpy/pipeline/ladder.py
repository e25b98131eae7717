"""Policies that challenge the best so far, one by one, in a `Trial`."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ..ope.trial import Outcome, Trial
from ..ope.verdict import figure
from .model import Model


class Contender(NamedTuple):
    """``kind`` is a `Decision`'s ``policy``."""

    kind: str
    model: Model


@dataclass
class Ladder:
    """The best candidate so far, which stays until another is surely better.

    Attributes:
        gain: The sum of the gains that have been credited since the clone.
    """

    trial: Trial
    holder: Contender
    gain: float = 0.0

    @cached_property
    def outcome(self) -> Outcome:
        """The holder's. One that nobody challenges is never run."""
        return self.trial.run(self.holder.model.actor)

    def has_room(self, divergence: float) -> bool:
        return self.trial.has_room(self.outcome, divergence)

    def challenge(self, candidate: Contender, is_forced: bool = False) -> bool:
        """Whether it takes the place."""
        outcome = self.trial.run(candidate.model.actor)
        gain = self.trial.proven_gain(outcome, self.outcome)
        if wins := gain > 0 or is_forced:
            self.holder, self.outcome, self.gain = candidate, outcome, self.gain + gain
        return wins

    def offer(self, candidate: Contender) -> None:
        """With no burden of proof, for a holder that nobody relies on."""
        outcome = self.trial.run(candidate.model.actor)
        if (gain := float((outcome.returns - self.outcome.returns).mean())) > 0:
            self.holder, self.outcome, self.gain = candidate, outcome, self.gain + gain

    @property
    def reason(self) -> str:
        if self.holder.kind == "clone":
            return (
                "This is the logging policy's clone: no other was surely better in a model that no "
                "solver saw. Log more runs, with more noise on the actions, to improve on it."
            )
        name = "the solved policy" if self.holder.kind == "solved" else "an improved clone"
        return (
            f"This is {name}. A trial in a model that no solver saw credits it with a gain of "
            f"{figure(self.gain, 3)} on the logging policy's clone, over "
            f"{self.trial.scenario.horizon} steps."
        )
