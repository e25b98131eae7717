"""Linear state-space models with dead time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag


@dataclass(frozen=True)
class LinearModel:
    """``x' = a x + b v + k e`` and ``y = c x + e``, in deviations from an operating point.

    The inputs v are the actions, then the measured disturbances; ``noise`` is the covariance of e.
    """

    a: NDArray
    b: NDArray
    c: NDArray
    k: NDArray
    noise: NDArray
    output_offset: NDArray
    input_offset: NDArray

    def delayed(self, actions: int, steps: int) -> "LinearModel":
        """The model with its first ``actions`` inputs ``steps`` late, as further states."""
        if not steps:
            return self
        n, extra = len(self.a), actions * steps
        a = block_diag(self.a, np.eye(extra, k=actions))
        b = np.pad(self.b, ((0, extra), (0, 0)))
        a[:n, n : n + actions] = self.b[:, :actions]
        b[:n, :actions], b[-actions:, :actions] = 0, np.eye(actions)
        c, k = np.pad(self.c, ((0, 0), (0, extra))), np.pad(self.k, ((0, extra), (0, 0)))
        return replace(self, a=a, b=b, c=c, k=k)
