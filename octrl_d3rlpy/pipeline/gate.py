"""Which policy a fit returns: the logging policy's clone, unless another is shown to be better."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from ..data.findings import warn
from ..data.quality.excitation import determined_action
from ..identification.plant import PlantModel
from ..imitation.classifier import FiniteClone
from ..imitation.clone import Clone
from ..imitation.feedback import shows_feedback
from ..imitation.merit import merit_weights
from ..imitation.rows import logged_rows
from ..numerics.progress import stage
from ..numerics.sampling import Stream
from ..ope.limits import logged_breaches
from ..ope.trial import Floor
from ..ope.verdict import BREACH, MAX_MODEL_ERROR, Verdict, is_above_logs, trial_horizon
from ..plants.referee import Referee
from ..policies.feedback import FeedbackPolicy
from ..policies.linear import LinearPolicy
from ..problem.control_problem import Problem
from ..problem.settings import Settings
from ..signals.transitions import Source, Transitions
from ..solvers.anchored import DISTANCES, improvements
from ..solvers.auto import PESSIMISM, unsolved, with_critic
from ..solvers.offset import offset_free
from .ladder import Contender, Ladder
from .methods.base import Method
from .methods.feedback import for_solvers
from .model import Decision, Model

# The most dimensions in which a log fills the space that it spans, with no gaps to exploit.
_FEW_DIMENSIONS = 6
# Held-out error, as a share of that of predicting no change, under which a model is accurate.
_ACCURATE = 0.03
# The logged states from which an improvement's particles start: a budget.
_ORIGINS = 6000
#: How a `Decision`'s reason begins if the policy is a constant.
HOLDS_MEAN = "This policy only holds the log's mean action"


def gated(
    method: Method,
    problem: Problem[Any],
    settings: Settings,
    source: Source | None,
    previous: Model | None,
    has_new_data: bool,
) -> Model:
    """The finished model, with its `Decision`. The arguments are `_Gate`'s."""
    plant = problem.plant
    if (has_feedback := shows_feedback(plant)) and _is_narrow(plant):
        coverage = plant.coverage.tightened(plant.normaliser.normalise(plant.sample.states))
        problem = replace(problem, plant=replace(plant, coverage=coverage))
    return _Gate(method, problem, settings, has_feedback, source, previous, has_new_data).choose()


def _is_narrow(plant: PlantModel) -> bool:
    """Whether a controller's log leaves gaps. Its own dimension is no guide: a gait has few."""
    return int(plant.moving[plant.normaliser.driven].sum()) > _FEW_DIMENSIONS


def is_admissible(problem: Problem[Any]) -> bool:
    """Whether the log keeps to the limits, and nearly always to the bounds and the rates."""
    plant, (low, high), rows = problem.plant, problem.bounds, problem.data.sample
    shares = [
        *logged_breaches(problem.objective.requirements, plant.columns, problem.data).values()
    ]
    is_out = (rows.actions - rows.actions.clamp(low, high)).abs() > BREACH * (high - low)
    shares.append(float(is_out.double().mean()))
    if (most := problem.spec.requirements.max_action_change) and (log := plant.log):
        is_fast = (log.actions.diff(dim=0).abs() > low.new_tensor(most)) & log.continues()[
            :-1, None
        ]
        shares.append(float(is_fast.double().mean()))
    return max(shares) <= BREACH


@dataclass(frozen=True)
class _Gate:
    """Most of its work is lazy, since a log that was made as an experiment needs none of it.

    Attributes:
        method: Designs the solved policy.
        problem: On a one-step model.
        settings: What was asked for.
        has_feedback: Whether a controller made the log.
        source: The whole log, if it is at hand.
        previous: The model that this one is to replace, if any.
        has_new_data: Whether the plant has changed since then, and not the objective.
    """

    method: Method
    problem: Problem[Any]
    settings: Settings
    has_feedback: bool
    source: Source | None
    previous: Model | None
    has_new_data: bool

    def choose(self) -> Model:
        pinned, plant = self.settings.pin("policy"), self.problem.plant
        if pinned == "solved":
            return decided(self._solved(), "The solved policy was pinned.")
        if pinned == "clone":
            return self._finished(self._clone, "The clone of the logging policy was pinned.")
        if self.has_feedback and not pinned:
            log = plant.log or plant.sample
            if name := determined_action(log, plant.columns):
                reason = f"no other policy can be judged, since {name!r} follows from the state"
                return self._finished(self._clone, f"This is the logging policy's clone: {reason}.")
        if not pinned and (why := self._needs_no_trial()):
            return decided(self._first, why)
        return self._winner(pinned)

    @cached_property
    def _is_trusted(self) -> bool:
        """Whether the model leaves a solver little to exploit."""
        plant = self.problem.plant
        if self.has_feedback:
            return not _is_narrow(plant) or plant.error < _ACCURATE
        is_linear = not len(plant.dynamics.design.features.centres)
        return plant.dimension <= _FEW_DIMENSIONS or plant.error < _ACCURATE or is_linear

    @property
    def _is_blind(self) -> bool:
        """Whether the model hardly beats predicting no change."""
        return self.problem.plant.error > MAX_MODEL_ERROR

    @property
    def _may_trail_logs(self) -> bool:
        """A controller's short episodes are mostly transients, which any policy at rest beats."""
        log, verdict = self.problem.data.behaviour, self._first_verdict
        is_short = not log.terminals and 2 * log.count < log.episodes * verdict.horizon
        return (is_short and self.has_feedback) or verdict.estimate.mean < verdict.logged_return

    @cached_property
    def _is_free(self) -> bool:
        """Whether the model is trusted, and there is no controller that could serve instead."""
        return self._is_trusted and not (self.has_feedback and is_admissible(self.problem))

    @cached_property
    def _first(self) -> Model:
        """The dearest solver is left out until the model has earned it."""
        return self._solved(spares_network=not self._is_free)

    @cached_property
    def _first_verdict(self) -> Verdict:
        return self._first.verdict(None, None, None)

    def _solved(self, spares_network: bool = False) -> Model:
        problem, settings, method = self.problem, self.settings, self.method
        asked = replace(settings, spares_network=spares_network and not settings.pin("value_basis"))
        last = self.previous
        if last is None or (last.decision and last.decision.policy != "solved"):
            policy = method.design(problem, asked)
        else:
            policy = method.design(problem, asked, last.policy, self.has_new_data)
        return Model(settings, problem, policy, method)

    def _needs_no_trial(self) -> str | None:
        """Why the solvers' policy can be returned as it is, if it can."""
        if not self._is_trusted:
            return None
        model = self._first
        if self._is_free and self.has_feedback:
            return "The logging policy broke the limits or the bounds, so it is no candidate."
        if self.method.may_fall_short and self._may_trail_logs:
            return None
        if self.has_feedback:
            if model.policy.unfinished and self.settings.effort:
                return None
            is_above = is_above_logs(self._first_verdict)
            return "The solved policy's whole interval is above the logs." if is_above else None
        if self._is_blind and not is_above_logs(self._first_verdict):
            return None
        is_doubtful = model.audit.refutes_dynamics or self.problem.can_fail
        if is_doubtful and self._first_verdict.level == "poor":
            return None
        return "The logged actions do not follow the state, so there is no controller to clone."

    @cached_property
    def _rows(self) -> Transitions:
        return logged_rows(self.problem, self.source)

    @cached_property
    @torch.no_grad()
    @stage("Cloning the logging policy")
    def _floor(self) -> Floor:
        """For another objective the referee stays; and the clone, if the log is not all kept."""
        problem, effort, last = self.problem, self.settings.effort, self.previous
        earlier = last.floor if last and not self.has_new_data else None
        is_partial = len(self._rows) < problem.plant.count
        if earlier and is_partial and earlier.clone.suits(problem):
            clone = earlier.clone
        else:
            kind = Clone if problem.finite_actions is None else FiniteClone
            clone = kind.fit(problem, self._rows, effort if self.has_feedback else None)
        referee = earlier.referee if earlier else Referee.fit(problem.plant, self._rows, effort)
        return Floor(clone, referee, offset_free(problem.plant, problem.spec))

    def _of_law(self, kind: str, law: Any, rounds: int = 0, shifts: bool = True) -> Contender:
        solved, wrapper = unsolved(law, kind, rounds, self.settings), self._floor.wrapper
        policy = FeedbackPolicy(self.problem.plant, solved, wrapper if shifts else wrapper.plain())
        return Contender(kind, Model(self.settings, self.problem, policy, self.method))

    @cached_property
    def _clone(self) -> Contender:
        return self._of_law("clone", self._floor.clone.law)

    @cached_property
    def _idle(self) -> Contender:
        """What a test signal does on average; and safe, where a logger's memory defeats a clone."""
        usual, size = self._rows.actions.mean(0), self._rows.states.shape[1]
        law = LinearPolicy(usual.new_zeros(size, len(usual)), usual, *self.problem.bounds)
        return self._of_law("clone", law, shifts=False)

    def _improved(self) -> Iterator[Contender]:
        """Ever further from the clone."""
        problem, settings = for_solvers(self.problem).enforcing_limits(), self.settings
        drawn = problem.plant.rng(Stream.ORIGINS).choice(merit_weights(self._rows), _ORIGINS)
        pessimism, effort = settings.pin("pessimism", PESSIMISM), settings.effort or 1
        clone, origins = self._floor.clone, self._rows.states[drawn]
        for law, rounds in improvements(problem, pessimism, clone, origins, effort):
            yield self._of_law("improved", law, rounds)

    @torch.no_grad()
    @stage("Comparing policies with the logging one")
    def _winner(self, pinned: str | None) -> Model:
        clone = self._clone.model
        evaluation = replace(clone.evaluation, floor=self._floor)
        trial = evaluation.trial(clone.audit, trial_horizon(self.problem, clone.gamma))
        ladder = Ladder(trial, self._clone)
        is_outdated = not self.problem.spec.as_logged and not trial.has_stake
        is_unsound = clone.audit.refutes_dynamics or self._is_blind
        if not pinned and is_unsound and self.problem.finite_actions is None:
            ladder.offer(self._idle)
        if not pinned and (is_outdated or not (self.has_feedback or self._is_blind)):
            ladder.offer(Contender("solved", self._first))
        elif not pinned and self._is_trusted:
            ladder.challenge(Contender("solved", self._first))
        is_done = ladder.gain and self._is_trusted and not self._first.policy.unfinished
        least = self._floor.clone.dimension * DISTANCES[0] ** 2 / 2
        if pinned or (self.settings.effort and not is_done and ladder.has_room(least)):
            steps = self._improved()
            if pinned:
                ladder.challenge(next(steps), is_forced=True)
            # If the evidence keeps up with every step, the anchor may go.
            is_unbeaten = all(map(ladder.challenge, steps))
            if is_unbeaten and not pinned and self._is_trusted and self._first.policy.unfinished:
                ladder.challenge(Contender("solved", self._solved()))
        reason = "An improvement on the clone was pinned." if pinned else ladder.reason
        if ladder.holder is self._idle:
            warn(reason := f"{HOLDS_MEAN}: no model of this log shows another to be better.")
        return self._finished(ladder.holder, reason)

    def _finished(self, candidate: Contender, reason: str) -> Model:
        kind, model = candidate
        policy: Any = model.policy
        if kind != "solved":
            solved = with_critic(for_solvers(self.problem), policy.solved, self.settings)
            policy = replace(policy, solved=solved)
        return replace(model, policy=policy, decision=Decision(kind, reason, self._floor))


def decided(model: Model, reason: str, kind: str = "solved") -> Model:
    return replace(model, decision=Decision(kind, reason))
