"""Behaviour cloning: a law that does what the logging policy did, without its noise.

The law is linear if that fits as well as a network, since a line is right beyond the data too.
Otherwise it is the mean of an ensemble, whose members' errors cancel where a loop strays from the
data. One network that is taught that mean is smaller, but falls over more often.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..numerics.ensemble import GaussianEnsemble, training_steps
from ..numerics.linalg import in_chunks
from ..numerics.network import single_precision
from ..numerics.sampling import Rng, Stream
from ..policies.linear import LinearPolicy
from ..policies.network import NetworkPolicy
from ..problem.control_problem import Problem
from ..records import record
from ..signals.transitions import Transitions
from .merit import merit_weights
from .saturating import saturating_line

# Networks whose mean is the clone. One alone keeps a gait up on some seeds and not on others.
_MEMBERS = 6
# At an effort of 0 they are this many times fewer, and train as many times longer. A clone that has
# trained too briefly has not learned the few rows in which a run starts from rest.
_HASTE = 2
# The share of the clone's members and steps in the pilot, which a line is compared with.
_PILOT_SHARE = 1 / 3
# Consecutive rows that are held out together, since neighbours are nearly copies.
_BLOCK = 25
# One block in this many is held out of the pilot.
_FOLDS = 6
# The most held-out rows on which the two are compared: a budget.
_HELD_ROWS = 6000
# The share of a line's held-out error under which a network is preferred.
_SURELY_LESS = 0.98
# The most rows to which a line is fitted: a budget.
_LINE_ROWS = 50_000
# The share of the actions' spread under which a line's error leaves a network nothing to add.
_EXACT = 0.005
# The least noise, as a share of an action's range: a guard against division by zero.
_LEAST_NOISE = 1e-4


@record("Clone")
@dataclass(frozen=True)
class Clone:
    """A model of the logging policy; of the better ones, if there were several.

    Attributes:
        law: Its usual action.
        noise: The standard deviation of each logged action about that, shape (m,).
    """

    law: LinearPolicy | NetworkPolicy
    noise: Tensor

    @classmethod
    def fit(cls, problem: Problem[Any], rows: Transitions, effort: float | None) -> Self:
        """On rows in logged order, with the problem's rewards; linear if ``effort`` is None."""
        data, rng = _Demonstrations(problem, rows), problem.plant.rng(Stream.CLONE)
        chances, (low, high) = merit_weights(rows), problem.bounds
        steps = training_steps(len(rows), effort or 0)
        is_linear = effort is None or data.is_linear(chances, steps, rng)
        fewer = 1 if effort else _HASTE
        law = (
            data.line(chances)
            if is_linear
            else data.network(chances, _MEMBERS // fewer, fewer * steps, rng)
        )
        with single_precision():
            squares = (rows.actions - in_chunks(law.act, rows.states)).square()
        noise = (chances @ squares / chances.sum()).sqrt()
        return cls(law, noise.maximum(_LEAST_NOISE * (high - low)))

    @property
    def dimension(self) -> int:
        """Of its noise."""
        return len(self.noise)

    def suits(self, problem: Problem[Any]) -> bool:
        """Whether it has the problem's actions."""
        return all(map(torch.equal, (self.law.low, self.law.high), problem.bounds))

    def sample(self, states: Tensor, rng: Rng) -> Tensor:
        """Actions of the logging policy, with its noise."""
        return self.law.act(states) + self.noise * rng.normal(len(states), len(self.noise))

    def divergence(self, states: Tensor, actions: Tensor) -> Tensor:
        """The Kullback-Leibler one from the logger, of these actions with its noise; shape (n,)."""
        return ((actions - self.law.act(states)) / self.noise).square().sum(1) / 2

    def constant(self, actions: Tensor) -> Tensor:
        """The one action that is nearest to all of these."""
        return actions.mean(0)


class _Demonstrations:
    """The rows, in the units of a network."""

    def __init__(self, problem: Problem[Any], rows: Transitions) -> None:
        self._rows, self._bounds = rows, problem.bounds
        rng = problem.plant.rng(Stream.CLONE)
        self._blank = NetworkPolicy.blank(problem.plant, problem.bounds, (), rng)
        self._x = in_chunks(lambda states: self._blank.inputs(states).float(), rows.states)
        self._u = self._unit(rows.actions)

    def _unit(self, actions: Tensor) -> Tensor:
        low, high = self._bounds
        return (2 * (actions - low) / (high - low) - 1).clamp(-1, 1).float()

    def is_linear(self, chances: Tensor, steps: int, rng: Rng) -> bool:
        """Whether a line errs no more than a pilot ensemble, on rows that neither has seen."""
        index = torch.arange(count := len(chances), device=chances.device)
        is_held = index // min(_BLOCK, max(count // _FOLDS**2, 1)) % _FOLDS == 0
        held, known = index[is_held][:: count // (_FOLDS * _HELD_ROWS) + 1], chances * ~is_held
        shares = chances[held] / chances[held].sum()

        def error(u: Tensor) -> float:
            return float(shares @ (u - self._u[held]).abs().mean(1).double())

        of_line = error(self._unit(self.line(known).act(self._rows.states[held])))
        if of_line <= _EXACT * error(self._u.mean(0)):
            return True
        members = round(_PILOT_SHARE * _MEMBERS)
        steps = max(round(_PILOT_SHARE * steps), training_steps(count, effort=0))
        pilot = GaussianEnsemble.fit(self._x, self._u, known, members, steps, rng, True)
        return error(pilot(self._x[held])[0].mean(0)) > _SURELY_LESS * of_line

    def line(self, chances: Tensor) -> LinearPolicy:
        blank, (low, high) = self._blank, self._bounds
        some = slice(None, None, len(chances) // _LINE_ROWS + 1)
        x, chances = blank.inputs(self._rows.states[some]), chances[some]
        terms = torch.cat([x, torch.ones_like(x[:, :1])], 1)
        solved = torch.stack(
            [saturating_line(terms, a, chances)[0] for a in self._rows.actions[some].T], 1
        )
        gain = solved[:-1] / blank.spread[:, None]
        return LinearPolicy(gain, solved[-1] - blank.centre @ gain, low, high)

    def network(self, chances: Tensor, members: int, steps: int, rng: Rng) -> NetworkPolicy:
        fitted = GaussianEnsemble.fit(self._x, self._u, chances, members, steps, rng, True)
        return replace(self._blank, network=fitted.mean_networks.copy(torch.float64))
