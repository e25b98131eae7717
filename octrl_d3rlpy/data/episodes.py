"""Between d3rlpy's episodes and the model's transitions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from d3rlpy.constants import ActionSpace
from d3rlpy.dataset import Episode, EpisodeBase, InfiniteBuffer, ReplayBuffer, ReplayBufferBase
from numpy.typing import ArrayLike

from ..numerics.guards import LARGEST
from ..signals.columns import Columns
from ..signals.formula import Formula
from ..signals.transitions import Transitions
from .places import Places, Route
from .rows import Array, Rows

_TOO_SHORT = (
    "No episode has two rows, so there is no change of state to learn from. The next state is "
    "the next row: flag only the last row of each episode as terminal or timeout."
)


@dataclass(frozen=True)
class EndedEpisode(Episode):
    """A terminated episode with the observation that it ended in, for which d3rlpy has no row."""

    final: Array


@dataclass(frozen=True)
class PlacedEpisode(Episode):
    """An episode that knows its rows and times in the table that it was read from."""

    places: Places


class LogDataset(ReplayBuffer):
    """A d3rlpy dataset of continuous actions that knows what its columns mean.

    Args:
        episodes: In the user's own columns; angles are not embedded.
        columns: Their meaning; by default, numbered columns and no angles.
        formula: That gave the rewards, over the names in ``columns``.
    """

    def __init__(
        self,
        episodes: Sequence[EpisodeBase],
        columns: Columns | None = None,
        formula: Formula | None = None,
    ) -> None:
        state_size, action_size = episode_sizes(episodes)
        self.columns = columns or Columns.default(state_size, action_size)
        self.formula = formula
        if angles := list(self.columns.angles):
            logged = np.concatenate([np.asarray(e.observations)[:, angles] for e in episodes])
            if np.isfinite(logged).all():  # Or else a fit refuses them.
                self.columns = self.columns.with_angle_ranges(logged.min(0), logged.max(0))
        # Stating everything keeps d3rlpy from guessing, and from logging its guesses.
        super().__init__(
            InfiniteBuffer(),
            episodes=episodes,
            observation_signature=episodes[0].observation_signature,
            action_signature=episodes[0].action_signature,
            reward_signature=episodes[0].reward_signature,
            action_space=ActionSpace.CONTINUOUS,
            action_size=action_size,
        )


def columns_of(dataset: ReplayBufferBase, may_be_discrete: bool = False) -> Columns:
    """Returns a dataset's columns as they are logged, refusing images and tuple observations."""
    sizes = episode_sizes(dataset.episodes)
    if dataset.dataset_info.action_space == ActionSpace.DISCRETE and not may_be_discrete:
        raise ValueError(
            "The dataset's actions are marked as discrete: use DiscreteOCTRLConfig in place of "
            "OCTRLConfig. d3rlpy guesses so when episode 0 holds only whole numbers: if they are "
            "really continuous, build the dataset with action_space=d3rlpy.ActionSpace.CONTINUOUS."
        )
    return dataset.columns if isinstance(dataset, LogDataset) else Columns.default(*sizes)


def to_transitions(episodes: Sequence[EpisodeBase], columns: Columns) -> Transitions:
    """Validates episodes, embeds their angles and choices, and pairs their rows, in float64.

    Raises:
        ValueError: For images, tuples, NaN, infinite or overflowing values, and when no episode
            has two rows. The message names the array, episode and row.
    """
    episode_sizes(episodes)
    lengths = np.array([len(episode.actions) for episode in episodes])
    ends = np.cumsum(lengths)
    states = _join(episodes, "observations", lengths, len(columns.state))
    actions = _join(episodes, "actions", lengths, len(columns.logged_action))
    rewards = _join(episodes, "rewards", lengths, 1)
    starts, terminals = np.zeros((2, ends[-1]), dtype=bool)
    filled = lengths > 0
    starts[(ends - lengths)[filled]] = True
    terminals[ends[filled] - 1] = np.array([e.terminated for e in episodes], dtype=bool)[filled]
    rows = Rows(states, actions, rewards[:, 0], terminals, starts)

    _require_finite(rows, columns)
    if lengths.max() < 2:
        raise ValueError(_TOO_SHORT)
    if columns.choices:
        rows = replace(rows, actions=columns.one_hot(actions, "The log's action"))
    return rows.transitions(columns)


def to_episodes(rows: Rows) -> list[Episode]:
    """Cuts flat rows into d3rlpy episodes."""
    edges = np.append(np.flatnonzero(rows.starts), len(rows))
    rewards = rows.rewards[:, None]
    episodes = []
    for a, b in pairwise(edges):
        parts = rows.states[a:b], rows.actions[a:b], rewards[a:b], bool(rows.terminals[b - 1])
        episodes.append(PlacedEpisode(*parts, rows.places[a:b]) if rows.places else Episode(*parts))
    return episodes


def episodes_route(episodes: Sequence[EpisodeBase]) -> Route:
    """The places of the rows of `to_transitions`: in their tables, or else by episode."""

    def places(i: int) -> Places:
        if isinstance(episode := episodes[i], PlacedEpisode):
            return episode.places
        return Places(f"episode {i}", np.arange(len(episode)))

    return Route([max(episode.transition_count, 0) for episode in episodes], places)


def rollout_episode(
    observations: ArrayLike, actions: ArrayLike, rewards: ArrayLike, terminated: bool
) -> Episode:
    """Builds an episode of T transitions from T + 1 observations and T actions and rewards.

    d3rlpy stores as many actions as observations. A terminated episode drops its last observation.
    Any other keeps it, beside a repeated action and a zero reward that no transition uses.
    """
    states, moves = np.asarray(observations, np.float64), np.asarray(actions, np.float64)
    gains = np.asarray(rewards, np.float64).reshape(-1, 1)
    if terminated:
        return Episode(states[:-1], moves, gains, True)
    return Episode(states, np.concatenate([moves, moves[-1:]]), np.vstack([gains, [0.0]]), False)


def recorded_episode(
    observations: Array, actions: Array, rewards: ArrayLike, terminated: bool
) -> Episode:
    """`rollout_episode` for a reader, whose formula may need a terminal step's arrival."""
    episode = rollout_episode(observations, actions, rewards, terminated)
    if not terminated:
        return episode
    return EndedEpisode(
        episode.observations, episode.actions, episode.rewards, True, observations[-1]
    )


def episode_sizes(episodes: Sequence[EpisodeBase]) -> tuple[int, int]:
    """Returns the numbers of state and action columns, refusing images and tuples."""
    if not episodes:  # d3rlpy silently drops a timed-out episode of one row.
        raise ValueError(_TOO_SHORT)
    observations, actions = episodes[0].observations, episodes[0].actions
    if not isinstance(observations, np.ndarray):
        raise ValueError(
            "observations is a tuple of arrays in episode 0, and OCTRL needs one vector a row. "
            "Join the parts with numpy.concatenate(parts, axis=1)."
        )
    if observations.ndim != 2:
        raise ValueError(
            f"observations has shape {observations.shape} in episode 0, and OCTRL needs "
            "(rows, columns). Images are not supported: give the physical state as a vector."
        )
    return observations.shape[1], int(np.prod(actions.shape[1:]))


def _join(episodes: Sequence[EpisodeBase], name: str, lengths: np.ndarray, width: int) -> Array:
    arrays = [getattr(episode, name) for episode in episodes]
    for i, (array, length) in enumerate(zip(arrays, lengths.tolist(), strict=True)):
        if width == 1 and array.shape == (length,):
            arrays[i] = array[:, None]
        elif array.shape != (length, width):
            raise ValueError(
                f"{name} has shape {array.shape} in episode {i}, but ({length}, {width}) was "
                "expected. Give every episode the same columns, and one row for each action."
            )
    try:
        return np.concatenate(arrays, dtype=np.float64)
    except TypeError as error:
        raise ValueError(
            f"{name} must hold real numbers: convert it with astype(float)."
        ) from error


def _require_finite(rows: Rows, columns: Columns) -> None:
    """Refuses NaN, infinite and overflowing values, naming the array, episode, row and column."""
    for name, values, labels in (
        ("observations", rows.states, columns.state),
        ("actions", rows.actions, columns.logged_action),
        ("rewards", rows.rewards[:, None], ()),
    ):
        usable = np.abs(values) <= LARGEST
        if usable.all():
            continue
        row, column = np.argwhere(~usable)[0]
        value = values[row, column]
        firsts = np.append(0, np.flatnonzero(rows.starts[1 : row + 1]) + 1)
        where = f"episode {len(firsts) - 1}, row {row - firsts[-1]}"
        if labels:
            where += f", column {column} ({labels[column]})"
        if np.isfinite(value):
            raise ValueError(
                f"{name} has {value:.3g} in {where}, and values beyond {LARGEST:.0e} overflow. "
                "Rescale the column, or remove the row if the value marks a missing reading."
            )
        raise ValueError(
            f"{name} has {'NaN' if np.isnan(value) else 'infinity'} in {where}. "
            "Repair the row, or remove it and end the episode before it."
        )
