"""Learning from a replay buffer that grows."""

import warnings
from collections.abc import Callable

import torch
from d3rlpy.dataset import EpisodeBase, ReplayBufferBase

from ..data.episodes import to_transitions
from ..identification.summary import row_keys
from ..pipeline.learning import extend
from ..pipeline.model import Model
from ..problem.scaling import RewardScaling
from ..records import copy_to
from ..signals.columns import Columns
from ..signals.transitions import Transitions
from .inputs import held_episodes


class BufferCursor:
    """Remembers how far a replay buffer has been read; what it holds at first counts as read.

    Counting the buffer's transitions would not do, since a full FIFO buffer stops growing.
    """

    def __init__(self, buffer: ReplayBufferBase):
        self.buffer = buffer
        self.advance()

    def advance(self) -> None:
        """Marks everything in the buffer as read."""
        episodes = self.buffer.buffer.episodes
        self._episode = episodes[-1] if episodes else None
        self._read = episodes[-1].transition_count if episodes else 0

    def unread_count(self) -> int:
        return sum(episode.transition_count - first for episode, first in self._unread())

    def unread(self, columns: Columns) -> Transitions:
        """The new transitions, oldest first."""
        unread = self._unread()
        return to_transitions([episode for episode, _ in unread], columns)[unread[0][1] :]

    def _unread(self) -> list[tuple[EpisodeBase, int]]:
        """Each episode that has new transitions, with the index of the first of them."""
        found = []
        for episode in reversed(self.buffer.buffer.episodes):
            first = self._read if episode is self._episode else 0
            if episode.transition_count > first:
                found.append((episode, first))
            if episode is self._episode:
                break
        return found[::-1]


class OnlineLearner:
    """Decides when a buffer's new transitions are added to a model, and when it is fitted anew.

    A new fit comes each time the data have doubled, provided that it would forget nothing.

    Args:
        buffer: The buffer to follow.
        model: What has been learned already.
        first_fit: The transitions that the buffer must hold before an unfitted model reads it.
    """

    def __init__(self, buffer: ReplayBufferBase, model: Model | None, first_fit: int = 0):
        self._cursor, self._first_fit = BufferCursor(buffer), first_fit
        # The model's own rows that the buffer lacks, and whether those are all that it lacks.
        self._earlier: Transitions | None = None
        self._is_complete = True
        if model is None:
            return
        summary = model.plant.data.summary
        kept = copy_to(Transitions.concatenate([summary.sample, summary.endings]), "cpu")
        self._earlier = kept
        if buffer.transition_count > 1:
            held = row_keys(to_transitions(held_episodes(buffer), model.columns), 0)
            self._earlier = kept[~torch.isin(row_keys(kept, 0), held)]
        self._is_complete = len(kept) == summary.count or not len(self._earlier)

    def catch_up(
        self,
        model: Model | None,
        tuned_on: int,
        patience: int,
        scaling: RewardScaling | None,
        fit: Callable[[ReplayBufferBase, Transitions | None], Model],
    ) -> Model | None:
        """The model after the buffer's news, once those come to ``patience`` transitions.

        Args:
            model: The present one.
            tuned_on: The transitions on which its choices were made.
            patience: At least 1.
            scaling: Of the rewards.
            fit: Fits anew, on a buffer and any earlier rows.
        """
        cursor, buffer = self._cursor, self._cursor.buffer
        available = buffer.transition_count + len(self._earlier or ())
        if model is None:
            if available < self._first_fit:
                return None
            model = fit(buffer, None)
        elif cursor.unread_count() < patience:
            return model
        elif not model.method.is_incremental:
            if not self._is_complete:
                warnings.warn(
                    "The model keeps only a sample of its data, and Algorithm 1 is fitted again "
                    "without the rest. Start from a buffer that holds them.",
                    stacklevel=2,
                )
            model = fit(buffer, self._earlier)
        elif self._is_complete and available >= 2 * tuned_on:
            model = fit(buffer, self._earlier)
        else:
            model = extend(model, cursor.unread(model.columns), scaling)
        cursor.advance()
        return model
