"""The rows that a clone and a referee learn from: all of a log, as far as memory allows."""

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..identification.stretches import keep_stretches
from ..identification.summary import row_keys
from ..identification.windowing import through
from ..numerics.linalg import in_chunks
from ..problem.control_problem import Problem
from ..records import copy_to
from ..signals.transitions import Source, Transitions

# The most rows that are gathered from shards: a budget of memory.
_MOST_ROWS = 1_000_000


def _bounded(seed: int, *parts: Transitions) -> Transitions:
    rows = Transitions.concatenate(parts)
    return keep_stretches(rows, row_keys(rows, seed), _MOST_ROWS)


def logged_rows(problem: Problem[Any], source: Source | None = None) -> Transitions:
    """In logged order, and with the problem's rewards; with no source, those that it keeps."""
    plant, summary = problem.plant, problem.plant.summary
    rows = summary.stretches or Transitions.concatenate([summary.sample, summary.endings])
    source = source and through(plant.window, source)
    if isinstance(source, Transitions):
        rows = source
    elif source is not None:
        bounded = partial(_bounded, summary.seed)
        rows = source.reduce(bounded, bounded, "gathering")
    rows = rows if rows.states.device == plant.device else copy_to(rows, plant.device)
    if problem.spec.as_logged and not problem.spec.requirements.prices_moves:
        return rows

    def rescored(states: Tensor, actions: Tensor, arrivals: Tensor) -> Tensor:
        return problem.objective.reward(states, actions, arrivals, plant.last_actions(states))

    rewards = in_chunks(rescored, rows.states, rows.actions, rows.next_states)
    if (ended := rows.terminals).any():
        rewards[ended] += problem.objective.ending_reward(plant.arrivals(rows[ended]))
    return replace(rows, rewards=rewards)
