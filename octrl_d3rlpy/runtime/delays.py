"""Dead time: what is on its way to a plant."""

from collections import deque
from typing import Self, TypeVar

import numpy as np

from ..numerics.batches import Array

T = TypeVar("T")


class DelayLine(deque[T]):
    """The values that have not arrived yet, the oldest first."""

    @classmethod
    def holding(cls, value: T, dead_time: int) -> Self:
        """After a long time under one value."""
        return cls([value] * dead_time)

    def push(self, value: T) -> T:
        """Sends a value, and returns the one that arrives in this step."""
        self.append(value)
        return self.popleft()


def delayed(actions: Array, dead_time: int) -> Array:
    """What arrives in each row of a run, time first. Beyond the run, its ends are held."""
    return actions[(np.arange(len(actions)) - dead_time).clip(0, len(actions) - 1)]
