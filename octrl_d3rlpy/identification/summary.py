"""The first pass over the data: exact ranges and totals, and a bounded sample to tune on.

Rows are sampled by a hash of their content, so the sample is the same in whatever order, and on
however many workers, the shards are visited.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from ..numerics.sampling import Rng
from ..records import copy_to, record
from ..signals.transitions import Source, Transitions
from .stretches import keep_stretches

#: The most non-terminal rows in the sample: a budget of tuning time and of a saved model's size.
SAMPLE_ROWS = 12_000
# The most terminal rows that are kept, to learn where episodes end: a budget.
_ENDINGS = 2_000
# The most first rows of episodes that are kept, to start simulations from: a budget.
_STARTS = 500
# Rows of the highest rewards that are kept, since a sample may miss a narrow peak: a budget.
_BEST = 500
# The most short runs that are kept, from which the held-out ones are taken: a budget.
_RUNS = 1_500
# Rows in a run: enough for errors to build up, few enough for an unstable plant to be predicted.
_RUN_LENGTH = 16
# The most rows that are held out, which are otherwise a fifth of the sample: a budget.
_HELD_ROWS = 2_000
# About the fewest held-out runs. On scarce data they are cut short to make up this number.
_HELD_RUNS = 25


def row_keys(rows: Transitions, seed: int) -> Tensor:
    """A pseudo-random int64 for each row that depends only on its content and the seed."""
    keys = torch.full((len(rows),), seed + 1, device=rows.states.device)
    for block in (rows.states, rows.actions, rows.next_states):
        for column in block.T.contiguous().view(torch.int64):
            keys = (keys ^ column) * 0x2545F4914F6CDD1D
            keys ^= keys >> 29
    return keys * 0x369DEA0F31A53F85


def _smallest(keys: Tensor, count: int) -> Tensor:
    return keys.topk(min(count, len(keys)), largest=False).indices


def _draw(rows: Transitions, count: int, seed: int) -> Transitions:
    return rows[_smallest(row_keys(rows, seed), count)]


def _best(rows: Transitions, seed: int) -> Transitions:
    """The non-terminal rows of the highest rewards; ties go by their keys."""
    rewards = rows.rewards.masked_fill(rows.terminals, -torch.inf)
    least = rewards.topk(min(_BEST, len(rows))).values[-1:]
    rows = rows[(rewards >= least) & ~rows.terminals]
    rows = rows[row_keys(rows, seed).argsort(stable=True)]
    return rows[rows.rewards.argsort(descending=True, stable=True)[:_BEST]]


def _heads_of_runs(rows: Transitions, keys: Tensor) -> Tensor:
    """Row indices of stretches of trajectory, shape (runs, length); -1 past a stretch's end."""
    moving = (~rows.terminals).nonzero()[:, 0]
    heads = moving[_smallest(keys[moving], _RUNS)]
    index = heads[:, None] + torch.arange(_RUN_LENGTH, device=heads.device)
    joined = rows.continues() & ~rows.terminals.roll(-1)
    unbroken = joined[index[:, :-1].clamp(max=len(rows) - 1)].cumprod(1).bool()
    index[:, 1:] = torch.where(unbroken, index[:, 1:], -1)
    return index


@record("BehaviourStats")
@dataclass(frozen=True)
class BehaviourStats:
    """How the logging policy fared. The totals are those of `DatasetSummary`.

    Attributes:
        starts: Some first states of episodes, and states just after a set-point changed; (k, d).
    """

    count: int
    episodes: int
    terminals: int
    total_reward: float
    starts: Tensor
    setpoint_changes: int = 0

    def __add__(self, other: "BehaviourStats") -> "BehaviourStats":
        kept = round(_STARTS * self.episodes / max(self.episodes + other.episodes, 1))
        return BehaviourStats(
            self.count + other.count,
            self.episodes + other.episodes,
            self.terminals + other.terminals,
            self.total_reward + other.total_reward,
            torch.cat([self.starts[:kept], other.starts[: _STARTS - kept]]),
            self.setpoint_changes + other.setpoint_changes,
        )


@record("DatasetSummary")
@dataclass(frozen=True)
class DatasetSummary:
    """What one pass learns of the data.

    Attributes:
        seed: Of the row hash.
        count: Transitions seen.
        episodes: Episode starts seen.
        terminals: Terminal transitions seen.
        total_reward: Sum of the rewards.
        low: Minimum of each state column, then of each action column.
        high: Their maximum.
        sample: Up to `SAMPLE_ROWS` non-terminal rows, in random order.
        endings: Some terminal rows.
        starts: Some rows that open an episode, or follow a change of set-point.
        runs: Some stretches of trajectory, end to end, each opening with a ``starts`` flag.
        stretches: Long ones, in logged order; None in a model that release 1 saved.
        setpoint_changes: Seen within episodes.
        best: The rows of the highest rewards, which a sample may miss; None as for ``stretches``.
    """

    seed: int
    count: int
    episodes: int
    terminals: int
    total_reward: float
    low: Tensor
    high: Tensor
    sample: Transitions
    endings: Transitions
    starts: Transitions
    runs: Transitions
    stretches: Transitions | None = None
    setpoint_changes: int = 0
    best: Transitions | None = None

    @classmethod
    def of(cls, rows: Transitions, seed: int, setpoints: tuple[int, ...] = ()) -> Self:
        keys = row_keys(rows, seed)
        moved = (rows.next_states[:, setpoints] != rows.states[:, setpoints]).any(1)
        changed = (moved & rows.continues()).roll(1) & ~moved  # A ramp counts once, at its end.

        def draw(mask: Tensor, count: int) -> Transitions:
            index = mask.nonzero()[:, 0]
            return rows[index[_smallest(keys[index], count)]]

        index = _heads_of_runs(rows, keys)
        runs = rows[index[index >= 0]]
        runs.starts.copy_((index == index[:, :1])[index >= 0])
        ends = [block.aminmax(dim=0) for block in (rows.states, rows.next_states, rows.actions)]
        return cls(
            seed=seed,
            count=len(rows),
            episodes=int(rows.starts.sum()),
            terminals=int(rows.terminals.sum()),
            total_reward=float(rows.rewards.sum()),
            low=torch.cat([ends[0].min.minimum(ends[1].min), ends[2].min]),
            high=torch.cat([ends[0].max.maximum(ends[1].max), ends[2].max]),
            sample=draw(~rows.terminals, SAMPLE_ROWS),
            endings=draw(rows.terminals, _ENDINGS),
            starts=draw(rows.starts | changed, _STARTS),
            runs=runs,
            stretches=keep_stretches(rows, keys),
            setpoint_changes=int(changed.sum()),
            best=_best(rows, seed),
        )

    def merge(self, other: "DatasetSummary") -> "DatasetSummary":
        def draw(name: str, count: int) -> Transitions:
            both = Transitions.concatenate([getattr(self, name), getattr(other, name)])
            return _draw(both, count, self.seed)

        runs = Transitions.concatenate([self.runs, other.runs])
        rank = row_keys(runs[runs.starts], self.seed).argsort(stable=True).argsort()
        rank = rank[runs.starts.cumsum(0) - 1]
        order = rank.argsort(stable=True)
        logged = Transitions.concatenate(
            [s.stretches for s in (self, other) if s.stretches] or [runs[:0]]
        )
        return DatasetSummary(
            seed=self.seed,
            count=self.count + other.count,
            episodes=self.episodes + other.episodes,
            terminals=self.terminals + other.terminals,
            total_reward=self.total_reward + other.total_reward,
            low=self.low.minimum(other.low),
            high=self.high.maximum(other.high),
            sample=draw("sample", SAMPLE_ROWS),
            endings=draw("endings", _ENDINGS),
            starts=draw("starts", _STARTS),
            runs=runs[order[rank[order] < _RUNS]],
            stretches=keep_stretches(logged, row_keys(logged, self.seed)),
            setpoint_changes=self.setpoint_changes + other.setpoint_changes,
            best=_best(
                Transitions.concatenate([s.best or s.sample for s in (self, other)]), self.seed
            ),
        )

    @property
    def behaviour(self) -> BehaviourStats:
        starts = self.starts if len(self.starts) else self.sample[:_STARTS]
        return BehaviourStats(
            self.count,
            self.episodes,
            self.terminals,
            self.total_reward,
            starts.states,
            self.setpoint_changes,
        )

    @property
    def without_runs(self) -> Self:
        """Once a fit has chosen its settings on them: they would double a saved model's size."""
        return replace(self, runs=self.runs[:0])

    def holdout(self) -> Transitions:
        """Runs to validate on, with about a fifth as many rows as the sample."""
        budget = max(1, min(len(self.sample) // 5, _HELD_ROWS))
        position = torch.arange(len(self.runs), device=self.runs.starts.device)
        step = position - (position * self.runs.starts).cummax(0).values
        # Scarce data are better spent on many short runs than on a few long ones.
        return self.runs[step < max(2, budget // _HELD_RUNS)][:budget]

    def without(self, held: Transitions, rows: Transitions | None = None) -> Transitions:
        """The ``rows``, or the sample's, that are not in ``held``; all if that leaves none."""
        rows = self.sample if rows is None else rows
        shared = torch.isin(row_keys(rows, self.seed), row_keys(held, self.seed))
        return rows if shared.all() else rows[~shared]

    @property
    def with_best(self) -> Transitions:
        """The sample, and after it the best rows."""
        return Transitions.concatenate([self.sample, self.best]) if self.best else self.sample

    @property
    def kept(self) -> Transitions:
        """Every non-terminal row that it holds, each once and in random order."""
        rows = Transitions.concatenate([self.with_best, self.stretches or self.sample[:0]])
        rows = rows[~rows.terminals]
        keys, order = row_keys(rows, self.seed).sort(stable=True)
        return rows[order[torch.cat([keys.new_ones(1), keys.diff()]) != 0]]

    def rng(self, stream: int) -> Rng:
        return Rng.of(self.seed, stream, self.low.device)


def summarise(
    source: Source, seed: int, device: torch.device | str, setpoints: tuple[int, ...] = ()
) -> DatasetSummary:
    """Makes the pass."""
    summary = source.reduce(
        partial(DatasetSummary.of, seed=seed, setpoints=setpoints),
        DatasetSummary.merge,
        "surveying",
    )
    return copy_to(summary, device)
