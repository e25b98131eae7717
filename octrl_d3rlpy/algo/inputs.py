"""What a fit needs from a d3rlpy dataset or an environment."""

import math
import warnings

import numpy as np
from d3rlpy.dataset import (
    BasicTransitionPicker,
    Episode,
    EpisodeBase,
    MixedReplayBuffer,
    ReplayBufferBase,
)
from d3rlpy.types import GymEnv

from ..data.choices import OneHotShards
from ..data.episodes import columns_of, episodes_route, to_transitions
from ..data.findings import DataWarning
from ..data.quality.checks import check
from ..data.quality.roles import with_found_roles
from ..data.rows import next_rows
from ..data.streaming.shards import Shards
from ..problem.rewards.formula import RewardFormula
from ..runtime.levels import Levels
from ..signals.columns import Columns
from ..signals.transitions import Source
from .recipe import Bounds

# The most episodes on whose first, middle and last transition a picker is tried: a budget.
_PICKED_EPISODES = 50


def dataset_columns(dataset: ReplayBufferBase | Shards, may_be_discrete: bool = False) -> Columns:
    """The dataset's columns, if it is of a kind that OCTRL can learn from."""
    if isinstance(dataset, Shards):
        return dataset.columns
    if not isinstance(dataset, ReplayBufferBase):
        raise ValueError(
            f"Expected a d3rlpy dataset, not a {type(dataset).__name__}. Make one with "
            "d3rlpy.dataset.MDPDataset from arrays, or with read_log from a table."
        )
    columns = columns_of(dataset, may_be_discrete)
    columns.require_fittable()
    for buffer in _plain_buffers(dataset):
        _check_picker(buffer, columns)
    return columns


def _plain_buffers(dataset: ReplayBufferBase) -> list[ReplayBufferBase]:
    if not isinstance(dataset, MixedReplayBuffer):
        return [dataset]
    parts = dataset.primary_replay_buffer, dataset.secondary_replay_buffer
    return [buffer for part in parts for buffer in _plain_buffers(part) if buffer.transition_count]


def _check_picker(buffer: ReplayBufferBase, columns: Columns) -> None:
    """A fit reads the episodes' own rows, so a picker that changes them has no effect."""
    if type(buffer.transition_picker) is BasicTransitionPicker:
        return
    episodes = [episode for episode in buffer.episodes if episode.transition_count]
    changed = set()
    for episode in episodes[:: len(episodes) // _PICKED_EPISODES + 1]:
        for row in {0, episode.transition_count // 2, episode.transition_count - 1}:
            picked = buffer.transition_picker(episode, row)
            if np.shape(picked.observation) != (len(columns.state),):
                raise ValueError(
                    "The dataset's transition picker reshapes observations, as frame stacking "
                    "does, but OCTRL reads the episodes' own rows. Put the whole state in each row."
                )
            pairs = {
                "observations": (picked.observation, episode.observations[row]),
                "actions": (picked.action, episode.actions[row]),
            }
            if picked.interval == 1:  # Several steps at once are the same data, summed.
                ends = episode.terminated and row == len(episode) - 1
                pairs["rewards"] = picked.reward, episode.rewards[row]
                pairs["terminals"] = picked.terminal, ends
                if not ends:
                    pairs["next observations"] = (
                        picked.next_observation,
                        episode.observations[row + 1],
                    )
            changed |= {
                name
                for name, (ours, logged) in pairs.items()
                if np.size(ours) != np.size(logged)
                or not np.allclose(ours, logged, atol=0, equal_nan=True)
            }
    if changed:
        warnings.warn(
            f"The dataset's transition picker changes the {' and '.join(sorted(changed))}, but "
            "OCTRL reads the episodes' own rows, so that has no effect. Change the episodes, "
            "or use with_reward for another reward.",
            DataWarning,
            stacklevel=4,
        )


def held_episodes(dataset: ReplayBufferBase) -> list[EpisodeBase]:
    """The episodes, without the start of one that a FIFO buffer has dropped but still lists."""
    episodes: list[EpisodeBase] = []
    for buffer in _plain_buffers(dataset):
        own = list(buffer.episodes)
        if buffer.transition_count and (first := buffer.buffer[0][1]):
            blocks = own[0].observations, own[0].actions, own[0].rewards
            own[0] = Episode(*(block[first:] for block in blocks), own[0].terminated)
        episodes += own
    return episodes


def logged_formula(dataset: ReplayBufferBase | Shards, columns: Columns) -> RewardFormula | None:
    """The formula that gave the rewards, if it is known and holds only states and actions."""
    formula = getattr(dataset, "formula", None)
    if formula is None:
        return None
    if not isinstance(dataset, Shards):
        for episode in dataset.episodes:
            # A terminal row's arrival is not kept, so a reward that needs it cannot be checked.
            count = len(episode) - 1 if formula.uses_next else episode.transition_count
            states = np.asarray(episode.observations)
            rows = np.column_stack([states, episode.actions])[:count]
            exact = formula(
                dict(zip(columns.state + columns.logged_action, rows.T, strict=True)),
                next_rows(states[:-1], states[1:], columns),
            )
            if not np.allclose(exact, episode.rewards[:count].ravel(), rtol=1e-5, atol=0):
                return None  # The rewards were edited, or other episodes were added.
    return RewardFormula(formula.text, formula.term, columns)


def checked_source(
    dataset: ReplayBufferBase | Shards,
    columns: Columns,
    is_first: bool,
    has_memory: bool = False,
    levels: Levels | None = None,
) -> tuple[Source, Columns]:
    """The dataset's transitions after the data check, which shards run by themselves.

    The first data of a fit must explore, and may show roles that the columns do not declare.
    """
    if isinstance(dataset, Shards):
        return OneHotShards(dataset, columns) if columns.choices else dataset, columns
    transitions = to_transitions(episodes := held_episodes(dataset), columns)
    columns = with_found_roles(columns, transitions, has_memory) if is_first else columns
    staged = levels.staged.tolist() if levels else ()
    return check(transitions, columns, is_first, episodes_route(episodes), staged), columns


def continued_columns(new: Columns, old: Columns) -> Columns:
    """The model's columns, if the new data's agree with them or have no names of their own."""
    unnamed = Columns.default(len(old.state), len(old.logged_action))
    unnamed = unnamed.with_choices(old.choices) if old.choices else unnamed
    names = (new.state, new.action)
    same_names = names == (old.state, old.action) or unnamed.state in (new.state, old.state)
    same_angles = new.angles == old.angles or new == unnamed
    same_step = not (new.dt and old.dt) or math.isclose(new.dt, old.dt, rel_tol=1e-3)
    if not (same_names and same_angles and same_step and new.choices == old.choices):
        raise ValueError(
            f"The new data have {new}, but the model has {old}. Read them with the same state, "
            "action, angle and dt."
        )
    return old


def env_bounds(env: GymEnv) -> Bounds:
    """The environment's action bounds, where they are finite."""
    space = env.action_space
    if not hasattr(space, "low") or not hasattr(space, "high"):
        raise ValueError(
            f"OCTRL needs continuous actions (a Box), not {space}. For a Discrete space, use "
            "DiscreteOCTRLConfig."
        )
    low, high = (
        tuple(bound.ravel().tolist()) if np.isfinite(bound).all() else None
        for bound in (space.low, space.high)
    )
    return low, high
