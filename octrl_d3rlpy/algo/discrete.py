"""OCTRL for an action that is one of a few choices, whose order means nothing."""

from typing import Any, NoReturn

import numpy as np
from d3rlpy.constants import ActionSpace
from d3rlpy.dataset import InfiniteBuffer, ReplayBuffer, ReplayBufferBase
from d3rlpy.types import GymEnv

from ..data.choices import distinct_choices, logged_values
from ..data.streaming.shards import Shards
from ..signals.columns import MAX_ACTIONS, Columns
from .discrete_impl import DiscreteOCTRLImpl
from .inputs import dataset_columns
from .octrl import OCTRL
from .recipe import Bounds


class DiscreteOCTRL(OCTRL):
    """`OCTRL` for unordered choices. Make one with ``DiscreteOCTRLConfig().create()``.

    Its methods take and return the log's own numbers: a batch of shape (n,), or one ``int``.

    Examples:
        >>> isinstance(DiscreteOCTRLConfig().create(), OCTRL)
        True
    """

    _impl_class = DiscreteOCTRLImpl

    def get_action_type(self) -> ActionSpace:
        return ActionSpace.DISCRETE

    def predict(self, x: Any) -> Any:
        """Returns the greedy choices, shape (n,), for observations of shape (n, d)."""
        model = self._built.model
        is_one = getattr(x, "shape", None) == (1, self._built.state_size)
        if model and is_one and (action := model.act_on_one(x)) is not None:
            return model.columns.chosen(action)
        return self._ask(self._built.act, x, None)

    def sample_action(self, x: Any) -> Any:
        """Returns the greedy choices, of which a share of ``exploration_noise`` are random."""
        return self._ask(self._built.explore, x, None)

    def _operating_point(self, observation: Any, action: Any) -> NoReturn:
        raise ValueError(
            "A choice cannot be changed by a little, so there is no linear model or step response. "
            "To see what holding one does, use simulate."
        )

    def _env_bounds(self, env: GymEnv) -> Bounds:
        space = env.action_space
        # By name, since Gym and Gymnasium each have the class.
        if type(space).__name__ != "Discrete" or vars(space).get("start"):
            raise ValueError(
                f"DiscreteOCTRL needs a Discrete action space that starts at 0, not {space}. For a "
                "Box, use OCTRLConfig."
            )
        model = self._impl and self._impl.model
        if model and model.columns.choices != tuple(range(vars(space)["n"])):
            raise ValueError(
                f"The model chooses among {model.columns.choices}, but the environment has "
                f"{space}. Number the log's choices as the environment does."
            )
        return None, None

    def _in_memory(self, dataset: ReplayBufferBase | Shards) -> ReplayBufferBase:
        """Marked as discrete, which d3rlpy's loop insists on."""
        buffer = super()._in_memory(dataset)
        if (info := buffer.dataset_info).action_space == ActionSpace.DISCRETE:
            return buffer
        return ReplayBuffer(
            InfiniteBuffer(),
            episodes=buffer.episodes,
            observation_signature=info.observation_signature,
            action_signature=info.action_signature,
            reward_signature=info.reward_signature,
            action_space=ActionSpace.DISCRETE,
            action_size=self.action_size or info.action_size,
        )

    def _dataset_columns(self, dataset: ReplayBufferBase | Shards) -> Columns:
        columns = dataset_columns(dataset, may_be_discrete=True)
        if len(columns.action) != 1:
            raise ValueError(
                f"DiscreteOCTRL needs one action column, of whole numbers, not "
                f"{len(columns.action)}. Number the combinations, or use OCTRLConfig."
            )
        if isinstance(dataset, Shards):
            values = logged_values(dataset)
        else:
            values = np.concatenate([np.ravel(episode.actions) for episode in dataset.episodes])
        logged = distinct_choices(values, columns.action[0])
        offers = (offer for offer in self._offered(dataset) if set(logged) <= set(offer))
        columns = columns.with_choices(next(offers, logged))
        columns.require_fittable()
        return columns

    def _offered(self, dataset: ReplayBufferBase | Shards) -> list[tuple[int, ...]]:
        """What the choices are known to be, though a log may not make them all."""
        offers = [self._impl.columns.choices] if isinstance(self._impl, DiscreteOCTRLImpl) else []
        info = None if isinstance(dataset, Shards) else dataset.dataset_info
        if info and info.action_space == ActionSpace.DISCRETE and info.action_size <= MAX_ACTIONS:
            offers.append(tuple(range(info.action_size)))
        return offers
